"""Job files: a command and its options, in TOML. A store's own record serves as one too."""

from __future__ import annotations

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rvdask.core.errors import DamagedError, InputError
from rvdask.jobs import values
from rvdask.jobs.options import OPTIONS, kind_of

MAX_BYTES = 64 * 2**20
_COMMAND = values.choice("generate", "correct", "simplex", "markov")
_FILE_NAME = re.compile(r"\.[A-Za-z][A-Za-z0-9]*(#.*)?$")


def load(job: Any, overrides: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a job's command and options. An override of None removes an option."""
    location = values.PATH.parse("job", job)
    path = Path(location).expanduser()
    if "://" in location or path.is_dir():
        given = _recorded(location, overrides.get("storage_options"))
    else:
        folder = path.absolute().parent
        given = {name: _anchored(name, value, folder) for name, value in _read(path).items()}
    given = {name: value for name, value in (given | dict(overrides)).items() if value is not None}
    return _COMMAND.parse("command", given.pop("command", "generate")), given


def _read(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES >> 20} MiB, too large for a job file.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    try:
        return tomllib.loads(_decoded(content))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        hint = " Write a path with backslashes in 'single quotes'." if b"\\" in content else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def _decoded(content: bytes) -> str:
    """Decode text as editors save it, those of Windows included."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def _anchored(name: str, value: Any, folder: Path) -> Any:
    """Resolve a path against the job file's folder, and leave inline text and names alone."""
    if not isinstance(value, str) or "://" in value or (name not in OPTIONS and name != "input"):
        return value
    kind, path = kind_of(name), folder / Path(value).expanduser()
    if kind is values.SCHEDULER:
        is_path = value.endswith(".json") or "/" in value
    elif kind in (values.PATH, values.TABLE, values.MARGINALS):
        is_path = bool(value.strip())
    else:
        is_path = kind.path and bool(_FILE_NAME.search(value) or _is_file(path))
        is_path &= not re.search(r"\d\.[eE]\d+$", value)  # Such as 1.e5.
    return str(path) if is_path else value


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # Inline text can be too long for a name.
        return False


def _recorded(location: str, storage_options: Any) -> dict[str, Any]:
    """Return the job that wrote a store, aimed at that store."""
    from rvdask.store.locate import locate
    from rvdask.store.reader import Stored, why_unreadable
    from rvdask.store.record import inspect

    backend = locate(location, values.SETTINGS.parse("storage_options", storage_options or {}))
    found = inspect(backend)
    if found.record is None:
        raise DamagedError(why_unreadable(backend, found))
    job = Stored(backend, found.record).job()
    job.pop("input_digest", None)
    return job | {"out": backend.location}
