"""Job files: a command and its options, in TOML. A store or a recipe serves as one too."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rvdask.core.errors import InputError, suggestion
from rvdask.options import OPTIONS, values
from rvdask.options.parsing import kind_of

MAX_BYTES = 64 * 2**20
_JSON = re.compile(r"\s*[\[{]\s*[{\"]")
#: What TOML makes of "data\new.csv".
_ESCAPED_PATH = re.compile(r"[^,;]*[\b\t\n\f\r][^,;]*\.(?i:[a-z]{3,7})")
_BACKSLASHES = " Write a path with backslashes in 'single quotes'."


def load(job: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job's keys and values, not yet parsed.

    An override of None removes an option. One such as ``marginals.a.mean`` sets a table's entry.
    """
    from rvdask.core.job import with_old_defaults
    from rvdask.files.file import File

    location = values.PATH.parse("job", job)
    path = Path(location).expanduser()
    if "://" in location or path.is_dir() or File(location).is_recipe:
        given = with_old_defaults(_recorded(location, overrides.get("storage_options")))
        _refuse_code(given, location)
        if {"n", "batches"} & set(overrides):  # The chunks were cut to fit the old size.
            del given["chunk_rows"]
    else:
        folder = path.absolute().parent
        given = {name: _anchored(name, value, folder) for name, value in _read(path).items()}
    for name, value in overrides.items():
        given = _with_entry(given, name.split("."), value)
    return {name: value for name, value in given.items() if value is not None}


def _with_entry(
    table: Mapping[str, Any], keys: list[str], value: Any, depth: int = 0
) -> dict[str, Any]:
    """Return a table with the entry that some nested keys lead to, or without it for None."""
    key = keys[depth]
    if depth + 1 < len(keys):
        if depth == 1 and key not in table and keys[0] in ("marginals", "groups"):
            raise InputError(  # A slip would otherwise add a variable or a group.
                f"{'.'.join(keys)} cannot be set, since the job's {keys[0]} lack {key!r}."
                + (suggestion(key, table) or f" Set all of {keys[0]}.{key}.")
            )
        if not isinstance(inner := table.get(key, {}), Mapping):
            outer = ".".join(keys[: depth + 1])
            raise InputError(
                f"{'.'.join(keys)} cannot be set, since the job does not give {outer} as a table. "
                f"Set all of {outer}."
            )
        value = _with_entry(inner, keys, value, depth + 1)
    return {name: entry for name, entry in {**table, key: value}.items() if entry is not None}


def _refuse_code(recorded: Mapping[str, Any], location: str) -> None:
    """Refuse a record that names a function, as none that rvdask wrote does."""
    for name in recorded.keys() & OPTIONS.keys():
        if OPTIONS[name].kind is values.FUNCTION:
            raise InputError(
                f"The job in {location} holds {name}, which rvdask never records. Code is run only "
                "from a job file or a call of your own."
            )


def _read(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES >> 20} MiB, too large for a job file.")
        text = _text(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    try:
        return read_toml(text, str(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, error)}") from None


def read_toml(text: str, source: str) -> dict[str, Any]:
    """Parse TOML, whose integers must be usable ones."""
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python's own limit on the digits of an integer.
        raise InputError(f"{source} holds {values.TOO_LONG}.") from None
    values.check_integers(source, table)
    return table


def _text(content: bytes, path: Path) -> str:
    """Decode a job as editors save it, or as it is copied from a page with its code fence."""
    try:
        text = content.decode("utf-8-sig")
    except UnicodeError:
        raise InputError(
            f"{path} is not text in UTF-8, the encoding of every TOML file. Save it as UTF-8."
        ) from None
    return re.sub(r"(?m)^```\w*$", "", re.sub(r"\r\n?", "\n", text))


def _hint(text: str, error: Exception) -> str:
    """Name the usual causes of a line that TOML refuses."""
    if not (place := re.search(r"line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    if odd := re.search("[\xa0\u2018\u2019\u201c\u201d\u201e\u2212]", line):
        return f" That line holds a {unicodedata.name(odd[0]).lower()}: type a plain one."
    if "\\" in line:
        return _BACKSLASHES
    return " Text and paths go in quotes, and true and false in lower case."


def _anchored(name: str, value: Any, folder: Path) -> Any:
    """Resolve a path against the job file's folder, and leave inline text and names alone."""
    if name == "groups" and isinstance(value, dict):
        return {label: _anchored_group(own, folder) for label, own in value.items()}
    known = name in OPTIONS or name == "input"
    if not (known and isinstance(value, str) and value.strip()) or "://" in value:
        return value
    if kind_of(name).path and _ESCAPED_PATH.fullmatch(value):
        raise InputError(f"{name} is {value!r}, with a control character.{_BACKSLASHES}")
    if not _is_path(name, value, folder):
        return value
    return str(folder / Path(value).expanduser()) + ("/" if value.endswith("/") else "")


def _anchored_group(own: Any, folder: Path) -> Any:
    if not isinstance(own, dict):  # It is refused where it is parsed.
        return own
    return {name: _anchored(name, value, folder) for name, value in own.items()}


def _is_path(name: str, text: str, folder: Path) -> bool:
    from rvdask.files.inputs import is_file_name, is_inline  # Which imports NumPy.

    kind = kind_of(name)
    if kind is values.SCHEDULER:
        return text.endswith(".json") or "/" in text
    if kind is values.MASK or name == "weights":
        return is_file_name(text, folder)
    if kind is values.MARGINALS:
        return not _JSON.match(text) and is_file_name(text, folder)
    if kind in (values.VECTOR, values.MATRIX, values.FUNCTION):
        return not is_inline(text, folder) and isinstance(kind.parse(name, text), str)
    return kind.path


def _recorded(location: str, storage_options: Any) -> dict[str, Any]:
    """Return the job that wrote a store or a recipe, with that place as its ``out``."""
    from rvdask.core.job import stated_options
    from rvdask.files.file import File
    from rvdask.files.recipe import Recipe
    from rvdask.files.store.locate import absolute, locate
    from rvdask.files.store.reader import StoreReader
    from rvdask.files.store.record import inspect

    settings = values.SETTINGS.parse("storage_options", storage_options or {})
    if (file := File(absolute(location), None, settings)).is_recipe:
        return Recipe.read(file).job | {"out": file.path}
    backend = locate(location, settings)
    job = stated_options(StoreReader.of(backend, inspect(backend)).job())
    return job | {"out": backend.location}
