"""The text of a recipe: a job, its fitted parameters and a few of its rows, under a digest."""

from __future__ import annotations

import base64
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import DamagedError
from rvdask.core.job import Job
from rvdask.core.target import MAX_COMPONENTS
from rvdask.core.version import library_versions
from rvdask.files.destination import whole_file
from rvdask.files.file import File
from rvdask.files.store.record import ForeignError
from rvdask.options import OPTIONS, in_groups

FORMAT = 1
#: What is raised by values of the wrong type or shape, as an edited recipe may hold.
MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    MemoryError,
    RecursionError,
    TypeError,
    ValueError,
)
_MARK, _DIGEST = "rvdask_recipe", "sha256"
#: The bytes at the start that must hold the mark, so that another file is never read whole.
_HEAD_BYTES = 256
#: The size of the largest array that is written as numbers, for people to read.
_LISTED_VALUES = 64
#: The options that say where a job runs, reads or writes.
_PLACES = {"input", "out", "overwrite", "storage_options", *in_groups("Execution")}


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed to draw a sample again.

    Attributes
    ----------
    parameters
        Those of the fitted transform, or None where each batch is fitted as it is drawn.
    raw
        The statistics of the rows before they were transformed, if the fit measured them.
    max_error
        None if the sample was not measured.
    probes
        A few of the sample's values, by which a reader knows that it draws the same ones.
    """

    job: Job
    parameters: dict[str, Array] | None
    raw: dict[str, Array]
    max_error: float | None
    probes: Array

    def __post_init__(self) -> None:
        arrays = [self.probes, *(self.parameters or {}).values(), *self.raw.values()]
        is_numeric = all(isinstance(array, np.ndarray) for array in arrays)
        if not (is_numeric and isinstance(self.max_error, float | None)):
            raise TypeError("A recipe's fit, probes and error are numbers.")

    def encode(self) -> bytes:
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        body = _to_json({_MARK: FORMAT, "versions": library_versions(), **parts})
        return f"{_lines(body | {_DIGEST: _digest(body)})}\n".encode()

    @classmethod
    def decode(cls, content: bytes, file: File) -> Recipe:
        """Undo `encode`, or refuse text that it did not write."""
        try:
            body = json.loads(content)
            if (version := body[_MARK]) > FORMAT:
                raise ForeignError(
                    f"{file} is a recipe of format {version}, and this rvdask reads up to format "
                    f"{FORMAT}. Upgrade rvdask."
                )
            if body.pop(_DIGEST) != _digest(body):
                raise damaged(file, "it was edited or corrupted, and no longer matches its digest")
            _check_job(body["job"], file)
            return cls(**{part.name: _from_json(body[part.name]) for part in fields(cls)})
        except ForeignError:
            raise
        except MALFORMED:
            raise damaged(file, "it is cut short, or is not a recipe's JSON") from None

    @classmethod
    def read(cls, file: File) -> Recipe:
        with file.open() as stream:
            head = stream.read(_HEAD_BYTES)
            if _MARK.encode() not in head.replace(b"\0", b""):  # It may have been saved as UTF-16.
                raise DamagedError(
                    f"{file} is not a recipe, or has lost its start. Check the path, or run its "
                    "job again with overwrite."
                )
            return cls.decode(head + stream.read(), file)

    def write(self, file: File, overwrite: bool) -> None:
        with whole_file(file, overwrite) as stream:
            stream.write(self.encode())


def _check_job(job: Mapping[str, Any], file: File) -> None:
    """Refuse a job that is more than data, so that opening a recipe reaches nothing else."""
    if not isinstance(job["command"], str) or "chunk_rows" not in job:
        raise damaged(file, "its job is incomplete")
    groups = job.get("groups", {})
    forbidden = [*_PLACES.intersection(job), *_named_files(job)]
    if not (isinstance(groups, dict) and all(isinstance(own, dict) for own in groups.values())):
        forbidden.append("groups")  # Text could hide a path.
    if forbidden:
        raise damaged(
            file, f"its job sets {forbidden[0]} as no recipe may, since a recipe is only data"
        )
    if unknown := job.keys() - {"command", "cells", *OPTIONS}:
        raise ForeignError(
            f"{file} has the option {min(unknown)!r}, unknown to this rvdask. Upgrade it."
        )


def _named_files(value: object) -> Iterator[str]:
    """Yield the options, at any depth, whose text would be taken for a file's name."""
    if isinstance(value, list):
        for entry in value:
            yield from _named_files(entry)
    for name, entry in value.items() if isinstance(value, dict) else ():
        if isinstance(entry, str) and name in OPTIONS and OPTIONS[name].kind.path:
            yield name
        yield from _named_files(entry)


def damaged(file: File, cause: str) -> DamagedError:
    """Return the error for a recipe that is not as it was written."""
    return DamagedError(
        f"{file} is damaged: {cause}. Restore it from a copy, or run its job again with overwrite."
    )


def _digest(body: Mapping[str, object]) -> str:
    """Return the digest of the values, which line endings and indentation do not change."""
    return hashlib.sha256(json.dumps(body, separators=(",", ":")).encode()).hexdigest()


def _lines(value: object, depth: int = 0) -> str:
    """Return JSON with a line for each entry of the two outermost objects."""
    if depth == 2 or not isinstance(value, dict) or not value:
        return json.dumps(value)
    indent = "  " * depth
    lines = (f"{indent}  {json.dumps(k)}: {_lines(v, depth + 1)}" for k, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _to_json(value: Any) -> Any:
    """Return a value as JSON holds it, with an object for each array of numbers."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return _array_to_json(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _to_json(entry) for name, entry in value.items()}
    return list(map(_to_json, value)) if isinstance(value, list | tuple) else value


def _array_to_json(array: NDArray[Any]) -> dict[str, object]:
    values: object
    if array.size <= _LISTED_VALUES and np.isfinite(array).all():
        values = array.ravel().tolist()
    else:
        values = base64.b64encode(array.astype(array.dtype.newbyteorder("<")).tobytes()).decode()
    return {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}


def _from_json(value: Any) -> Any:
    """Undo `_to_json`."""
    if isinstance(value, dict):
        if list(value) == ["dtype", "shape", "values"] and isinstance(value["dtype"], str):
            return _array_from_json(np.dtype(value["dtype"]), value["shape"], value["values"])
        return {name: _from_json(entry) for name, entry in value.items()}
    return list(map(_from_json, value)) if isinstance(value, list) else value


def _array_from_json(dtype: np.dtype[Any], shape: list[int], values: Any) -> NDArray[Any]:
    if dtype != np.float64 and dtype.kind not in "iub":
        raise TypeError(dtype)
    if 0 in shape and max(shape) > MAX_COMPONENTS:  # A few bytes would stand for a vast list.
        raise ValueError(shape)
    if isinstance(values, str):
        values = np.frombuffer(base64.b64decode(values), dtype.newbyteorder("<"), math.prod(shape))
    return np.array(values, dtype).reshape(shape)
