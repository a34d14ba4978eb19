"""The digest of a value or of a function, which is the same in every process.

A pickle's is not: it depends on which objects are shared, on the order of sets, and on file names.
"""

from __future__ import annotations

import dis
import hashlib
import site
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from rvdask.core.imports import imported

#: Code in these folders goes by its name alone. Any other is the user's own, and is read.
_INSTALLED: tuple[str | Path, ...] = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    Path(__file__).parents[1],
)
#: How far references are followed from one object to the next.
_DEEPEST = 100


def content_digest(value: object) -> str:
    """Return the SHA-256 of data by its values and labels, or of a function by all that it uses.

    >>> content_digest([1, 2]) == content_digest([1.0, 2.0]) != content_digest([2, 1])
    True
    """
    return _Walk().digest(value)


class _Walk:
    """A visit to all that a value refers to, in which each object is digested once."""

    def __init__(self) -> None:
        # Each object is held too, so that no other can take its id.
        self._seen: dict[int, tuple[object, str]] = {}

    def digest(self, value: object, depth: int = 0) -> str:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if value is None or isinstance(value, str | int | float | complex | PurePath):
            return _sha256(ascii(value).encode())
        if isinstance(value, bytes | bytearray):
            return _sha256(value)
        if id(value) not in self._seen and depth < _DEEPEST:
            self._seen[id(value)] = value, "itself"
            digests = [self.digest(part, depth + 1) for part in _parts(value)]
            ordered = sorted(digests) if isinstance(value, set | frozenset) else digests
            self._seen[id(value)] = value, _sha256(" ".join(ordered).encode())
        return self._seen.get(id(value), (value, "too deep"))[1]


def _sha256(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


def _parts(value: Any) -> list[Any]:
    """Return the values that make up another."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, np.ndarray):
        return _array_parts(value)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        own = vars(value).items() if _is_own(imported(value.__module__)) else ()
        members = {name: v for name, v in own if name == "__call__" or not name.startswith("__")}
        return [value.__qualname__, members, value.__bases__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Mapping):
        return list(value.items())
    return _object_parts(value)


def _array_parts(array: np.ndarray[Any, Any]) -> list[Any]:
    if isinstance(array, np.ma.MaskedArray):
        return [array.data, np.ma.getmaskarray(array)]
    if array.dtype.kind not in "biuf":
        return [array.shape, array.ravel().tolist()]
    digest = hashlib.sha256()
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    for run in np.nditer(array, flags, op_dtypes=["<f8"], order="C", casting="same_kind"):
        digest.update(np.add(run, 0.0).data)  # Adding zero turns -0.0 into 0.0.
    return [array.shape, digest.hexdigest()]


def _function_parts(function: FunctionType) -> list[Any]:
    """Return a function's code with its defaults, and the variables outside it that it reads."""
    code, outside = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # Its variable has no value yet.
            outside[name] = cell.cell_contents
    if _is_installed(code.co_filename):
        return [function.__module__, function.__qualname__, outside]
    steps = list(_instructions(code))
    named = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    outside |= {name: function.__globals__.get(name) for name in sorted(loaded)}
    used = _without_tallies(outside, code, ("GLOBAL", "DEREF"))
    modules = [each for each in used.values() if isinstance(each, ModuleType) and _is_own(each)]
    members = [vars(module)[name] for module in modules for name in named if name in vars(module)]
    return [code, function.__defaults__, function.__kwdefaults__, used, members]


def _without_tallies(
    variables: Mapping[str, Any], code: CodeType, scopes: tuple[str, ...]
) -> dict[str, Any]:
    """Leave out what some code changes, as in ``n += 1``, ``n[0] += 1`` or ``seen.append(x)``.

    A model that counts its calls is still the same model once it has run. ``scopes`` are the ends
    of the names of the instructions that reach these variables.
    """
    steps, changed = list(_instructions(code)), set()
    for step, second, third in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        is_set = step.opname.startswith("STORE")
        is_appended = second.opcode in dis.hasname and second.argval in ("append", "extend")
        is_counted = second.opname == "LOAD_CONST" and (third.opname, third.arg) == ("COPY", 2)
        if step.opname.endswith(scopes) and (is_set or is_appended or is_counted):
            changed.add(step.argval)
    return {name: value for name, value in variables.items() if name not in changed}


def _object_parts(value: Any) -> list[Any]:
    pandas, xarray = imported("pandas"), imported("xarray")
    if pandas and isinstance(value, pandas.Index):
        return [value.to_numpy()]
    if pandas and isinstance(value, pandas.Series):
        return [value.index, value.to_numpy()]
    if pandas and isinstance(value, pandas.DataFrame):
        return [value.index, value.columns, *(column.to_numpy() for _, column in value.items())]
    if xarray and isinstance(value, xarray.DataArray):
        return [value.dims, value.data, {name: c.data for name, c in value.coords.items()}]
    if isinstance(value, np.random.RandomState | Iterator):  # Every use changes these.
        return [type(value)]
    code = getattr(vars(type(value)).get("__call__"), "__code__", None)
    if code and not _is_installed(code.co_filename) and hasattr(value, "__dict__"):
        return [type(value), _without_tallies(vars(value), code, ("ATTR",))]
    if is_dataclass(value):
        return [type(value), *(getattr(value, each.name, None) for each in fields(value))]
    if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):  # Compiled, or cached.
        return [wrapped]
    try:
        state = value.__reduce_ex__(4)
    except Exception:  # A lock or an open file has no state to give, and each says so its own way.
        return [type(value)]
    return [list(part) if isinstance(part, Iterator) else part for part in state]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of some code, and of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_own(module: ModuleType | None) -> bool:
    """Tell whether a module is the user's. A file that was run as a model is no module at all."""
    if module is None or module.__name__ == "__main__":
        return True
    return not _is_installed(getattr(module, "__file__", None) or "<frozen>")


def _is_installed(file: str) -> bool:
    return file.startswith("<frozen") or any(map(Path(file).is_relative_to, _INSTALLED))
