"""The kinds of value that options take, as Python objects or as the text of a flag."""

from __future__ import annotations

import ast
import codecs
import datetime
import json
import math
import numbers
import os
import re
import sys
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Any

from rvdask.core.errors import InputError, suggestion

MAX_COUNT = 2**53
MAX_GROUPS = 1000
#: A seed that rvdask picks stays below this, so that JSON and spreadsheets keep all its digits.
FRESH_SEEDS = 10**15
TOO_LONG = "a whole number of over 308 digits, which no option can use"


@dataclass(frozen=True)
class Kind:
    """How a value is checked, and what docstrings and ``--help`` call it.

    ``path`` marks the kinds whose text may be a path, to be resolved against a job file.
    """

    parse: Callable[[str, Any], Any]
    python: str
    metavar: str
    path: bool = False


def check_integers(name: str, value: Any) -> None:
    """Refuse an integer past the range of floats, at any depth. Python cannot even print some."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{name} holds {TOO_LONG}.")
    parts = [*value, *value.values()] if isinstance(value, dict) else value
    if isinstance(parts, list | tuple) and set(map(type, parts)) != {float}:
        for part in parts:
            check_integers(name, part)


def json_integer(source: str, digits: str) -> int:
    """Read an integer for `json.loads`, or refuse it as `check_integers` would."""
    if math.isinf(float(digits)):
        raise InputError(f"{source} holds {TOO_LONG}.")
    return int(digits)


def _json(name: str, text: str) -> Any:
    """Return the value that some JSON holds, or the text itself if it is not JSON."""
    try:
        return json.loads(text, parse_int=partial(json_integer, name))
    except (json.JSONDecodeError, RecursionError):
        return text


def _refusal(name: str, wanted: str, value: Any, hint: str = "") -> InputError:
    return InputError(f"{name} must be {wanted}, not {value!r:.80}.{hint}")


def _is_bool(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == "bool"


def _decimal(value: Any) -> Decimal | None:
    """Read a finite number exactly, so that 1e15 + 1 is not rounded on its way in."""
    if _is_bool(value) or not isinstance(value, str | numbers.Real):
        return None
    try:
        number = Decimal(value if isinstance(value, int | float) else str(value))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def _whole(least: int, most: int) -> Kind:
    def parse(name: str, value: Any) -> int:
        check_integers(name, value)
        number = _decimal(value)
        if number is None or number != number.to_integral_value() or number < least:
            raise _refusal(name, f"a whole number, {least} or more", value)
        if number > most:
            raise _refusal(name, f"at most {most:,}", value)
        return int(number)

    return Kind(parse, "int", "N")


def _seed(name: str, value: Any) -> int:
    if hasattr(value, "bit_generator"):  # A Generator, which is known without importing NumPy.
        return int(value.integers(FRESH_SEEDS))
    return int(_whole(0, 2**128 - 1).parse(name, value))


def _number(name: str, value: Any) -> float:
    number = _decimal(value)
    if number is None or math.isinf(float(number)):
        raise _refusal(name, "a finite number", value)
    return float(number)


def _fraction(name: str, value: Any) -> float:
    if not 0 <= (number := _number(name, value)) <= 0.999:
        raise _refusal(name, "a number from 0 to 0.999", value)
    return number


def _four(name: str, value: Any) -> int:
    if _decimal(value) != 4:
        raise _refusal(name, "4", value, " The mean and covariance are matched without it.")
    return 4


def _switch(name: str, value: Any) -> bool:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if not _is_bool(value):
        raise _refusal(name, "true or false", value)
    return bool(value)


def choice(*choices: str) -> Kind:
    """Return the kind that is one of a few words."""

    def parse(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            wanted = f"one of {', '.join(choices)}"
            raise _refusal(name, wanted, value, suggestion(str(value), choices))
        return value

    return Kind(parse, "{" + ", ".join(map(repr, choices)) + "}", "|".join(choices))


_FLOATS = choice("float64", "float32")


def _dtype(name: str, value: Any) -> Any:
    spelled = "float64" if value is float else getattr(value, "__name__", str(value))
    return _FLOATS.parse(name, spelled)


def _text(name: str, value: Any) -> str:
    if isinstance(value, datetime.date):  # TOML reads an unquoted date as one.
        return value.isoformat()
    if _is_bool(value) or not isinstance(value, str | numbers.Integral) or value == "":
        raise _refusal(name, "text that is not empty", value)
    if not str(value).isprintable():
        raise _refusal(name, "printable text", value)
    return str(value)


def _encoding(name: str, value: Any) -> str:
    """Return an encoding's one official name."""
    try:
        "".encode(value)
    except (LookupError, TypeError, ValueError):
        raise _refusal(name, "an encoding of text, such as cp1252 or utf-16", value) from None
    return codecs.lookup(value).name


def _names(name: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        value = [part.strip() for part in value.split(",")]
    elif isinstance(value, numbers.Integral) and not _is_bool(value):
        value = [value]
    if not isinstance(value, Iterable) or isinstance(value, set | frozenset):
        raise _refusal(name, "a list of names, or text with commas between them", value)
    names = tuple(map(str, value))
    if not names or "" in names:
        raise _refusal(name, "a list of names, none of them empty", list(names))
    seen: set[str] = set()
    for entry in names:
        if entry in seen:
            raise InputError(f"{name} holds {entry!r} twice. Give each once.")
        seen.add(entry)
    return names


def _selection(name: str, value: Any) -> bool | tuple[bool, ...] | dict[str, bool]:
    """Read a switch for all variables, one for each in order or by name, or the names of some."""
    if hasattr(value, "items") and all(_is_flag(flag) for _, flag in value.items()):
        return {str(key): _flag(flag) for key, flag in value.items()}
    if isinstance(value, Mapping):
        raise _refusal(name, "true or false for each name", value)
    if _is_flag(value):
        return _flag(value)
    entries = value.split(",") if isinstance(value, str) else value
    if isinstance(entries, Iterable) and all(map(_is_flag, entries := list(entries))):
        return tuple(map(_flag, entries)) or False
    return dict.fromkeys(_names(name, value if isinstance(value, str) else entries), True)


def _is_flag(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "false", "yes", "no", "1", "0")


def _flag(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "yes", "1")


def _codes(name: str, value: Any) -> tuple[str, ...]:
    """Return codes as text, in one spelling and one order, so that equal jobs are seen to be."""
    if isinstance(value, str):
        value = filter(str.strip, value.split(","))
    codes = set()
    for code in value if isinstance(value, Iterable) else [value]:
        if _is_bool(code) or not isinstance(code, str | numbers.Real):
            raise _refusal(name, "numbers or words, in a list or by column", code)
        number = _decimal(code)
        codes.add(str(code).strip() if number is None else repr(float(number)))
    return tuple(sorted(codes))


def _na_values(name: str, value: Any) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        value = _json(name, value)
        if isinstance(value, str):
            raise _refusal(name, 'a list, or JSON such as {"age": [99]}', value)
    if isinstance(value, Mapping):
        return {str(column): _codes(name, value[column]) for column in sorted(value, key=str)}
    return _codes(name, value)


def _states(name: str, value: Any) -> int | tuple[str, ...]:
    if isinstance(value, numbers.Real) or _decimal(value) is not None:
        return int(COUNT.parse(name, value))
    return _names(name, value)


def _data(name: str, value: Any) -> Any:
    """Pass on an array, inline text or a path: `rvdask.files` reads them all."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _numbers_or_mapping(name: str, value: Any) -> Any:
    """Pass on `_data`, but read text in braces as a mapping, in Python, JSON or TOML.

    >>> _numbers_or_mapping("corr", '{("a", "b"): 0.5}'), _numbers_or_mapping("mean", "{a = 1}")
    ({('a', 'b'): 0.5}, {'a': 1})
    """
    if not isinstance(value, str) or not re.fullmatch(r"\s*\{.*[:=].*\}\s*", value):
        return _data(name, value)
    for read in (ast.literal_eval, lambda text: tomllib.loads(f"value = {text}")["value"]):
        with suppress(SyntaxError, TypeError, ValueError, RecursionError):
            return read(value.strip())
    raise _refusal(name, "a table such as {a = 1}, or for pairs {a = {b = 0.5}}", value)


def _vector(name: str, value: Any) -> Any:
    """Pass on `_data`, but read text that names its numbers as a mapping.

    >>> _vector("mean", "equity=-0.1, 5,rate=3e-2")
    {'equity': -0.1, '5,rate': 0.03}
    """
    entry = r"([^=;/\\]+)=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:[,;]|$)"
    if name == "weights" or not isinstance(value, str) or not re.fullmatch(f"({entry})+", value):
        return _numbers_or_mapping(name, value)
    entries = re.findall(entry, value)
    if len(named := {label.strip(): float(number) for label, number in entries}) < len(entries):
        raise InputError(f"{name} names a variable twice, in {value!r}. Give each one value.")
    return named


def named_function(value: Any) -> tuple[str, str] | None:
    """Return the file and the name in ``FILE.py:NAME``, or None for any other value.

    >>> named_function("models/beam.py:deflection"), named_function("1,2")
    (('models/beam.py', 'deflection'), None)
    """
    found = re.fullmatch(r"(.*\.py)(?::(\w*))?", value) if isinstance(value, str) else None
    return (found[1], found[2] or "") if found else None


def _numbers(each: Callable[[str, Any], float]) -> Callable[[str, Any], tuple[float, ...]]:
    def parse(name: str, value: Any) -> tuple[float, ...]:
        if isinstance(value, str):
            value = value.split(",")
        is_many = isinstance(value, Iterable) and getattr(value, "ndim", None) != 0
        return tuple(dict.fromkeys(each(name, part) for part in (value if is_many else [value])))

    return parse


def _positive(name: str, value: object) -> float:
    if (number := _number(name, value)) <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    return number


def _level(name: str, value: Any) -> float:
    if not 0 < (level := _number(name, value)) < 1:
        raise _refusal(name, "a probability between 0 and 1, such as 0.99", value)
    return level


def _path(name: str, value: Any) -> str:
    path = _data(name, value)
    if not isinstance(path, str) or not path.strip() or "\0" in path:
        raise _refusal(name, "a path or a URL", value)
    return path


def _settings(name: str, value: Any) -> dict[str, Any]:
    settings = _json(name, value) if isinstance(value, str) else value
    if not isinstance(settings, Mapping):  # The value is not shown: it may hold a secret.
        raise InputError(f'{name} must be a mapping, or JSON such as {{"endpoint_url": "..."}}.')
    return dict(settings)


def label_text(label: Any) -> str:
    """Return a group's label as text, in which a whole number is the same in any type.

    >>> label_text(2.0), label_text(0.5), label_text(True)
    ('2', '0.5', 'True')
    """
    is_whole = isinstance(label, numbers.Real) and not _is_bool(label) and float(label).is_integer()
    return str(int(label) if is_whole else label)


def _by_label(name: str, pairs: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for label, value in pairs:
        if (text := label_text(label)) in found or not text:
            raise InputError(f"{name} has the label {text!r}. Give each group one of its own.")
        found[text] = value
    if not 0 < len(found) <= MAX_GROUPS:
        raise InputError(f"{name} has {len(found):,} groups. Give from 1 to {MAX_GROUPS:,}.")
    return found


def rows_by_group(value: Any) -> dict[str, Any] | None:
    """Read an ``n`` that is a mapping, or text such as ``a=10,b=20``. Any other gives None."""
    if isinstance(value, str) and "=" in value:
        parts = (part.rpartition("=") for part in value.split(","))
        return _by_label("n", ((label.strip(), count.strip()) for label, _, count in parts))
    return _by_label("n", value.items()) if hasattr(value, "items") else None


def _groups(name: str, value: Any) -> dict[str, Any]:
    """Return each group's options by its label, for `parsing.parse` to read."""
    value = _json(name, value) if isinstance(value, str) else value
    if not isinstance(value, Mapping) or not all(isinstance(v, Mapping) for v in value.values()):
        wanted = 'a mapping from labels to options, such as {"control": {}, "treated": {"mean": 1}}'
        raise _refusal(name, wanted, value)
    return _by_label(name, value.items())


def _conditions(name: str, value: Any) -> dict[str, float]:
    """Read a mapping or a Series of numbers, or text such as ``a=1,b=2``."""
    if isinstance(value, str):
        pairs = [tuple(map(str.strip, part.rsplit("=", 1))) for part in value.split(",")]
    else:
        pairs = list(value.items()) if hasattr(value, "items") else []
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise _refusal(name, "a mapping from names to values, or text such as a=1,b=2", value)
    names = _names(name, [key for key, _ in pairs])
    return {key: _number(f"{name} {key!r}", v) for key, (_, v) in zip(names, pairs, strict=True)}


COUNT = _whole(1, MAX_COUNT)
DDOF = _whole(0, MAX_COUNT)
SEED = Kind(_seed, "int or numpy.random.Generator", "N")
NUMBER = Kind(_number, "float", "X")
POSITIVE = Kind(_positive, "float", "X")
NUMBERS = Kind(_numbers(_number), "float or sequence of float", "X,Y,...")
LEVEL = Kind(_level, "float", "P")
LEVELS = Kind(_numbers(_level), "float or sequence of float", "P,Q,...")
FRACTION = Kind(_fraction, "float", "X")
FOUR = Kind(_four, "{4}", "4")
SWITCH = Kind(_switch, "bool", "")
SELECTION = Kind(_selection, "bool, or sequence of str or of bool", "[A,B,...]")
DTYPE = Kind(_dtype, _FLOATS.python, _FLOATS.metavar)
TEXT = Kind(_text, "str", "TEXT")
ENCODING = Kind(_encoding, "str", "NAME")
NAMES = Kind(_names, "sequence of str", "A,B,...")
NA_VALUES = Kind(_na_values, "scalar, sequence, or mapping by column", "X,Y,...")
STATES = Kind(_states, "int or sequence of str", "N|A,B,...")
PATH = Kind(_path, "path or URL", "PATH", path=True)
LOCAL_PATH = Kind(_path, "path", "PATH", path=True)
SETTINGS = Kind(_settings, "mapping", "JSON")
GROUPS = Kind(_groups, "mapping of label to mapping of options", "JSON")
CONDITIONS = Kind(_conditions, "mapping of str to float", "A=X,B=Y,...")
RECORDED = Kind(_data, "list", "JSON")
VECTOR = Kind(_vector, "array_like, path or inline text", "VECTOR", path=True)
MATRIX = Kind(_numbers_or_mapping, "array_like, path or inline text", "MATRIX", path=True)
MASK = Kind(_data, "array_like of bool, or sequence of str", "NAMES|FILE", path=True)
TABLE = Kind(_data, "table or path", "FILE", path=True)
MARGINALS = Kind(_data, "sequence or mapping of distributions, or path", "FILE", path=True)
FUNCTION = Kind(_vector, "function, array_like or path", "FILE.py:NAME|VECTOR", path=True)
SCHEDULER = Kind(_data, "str, path, distributed.Client or cluster", "WHERE")
