"""A store's record of its own job, and the state that a location is in."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.core.errors import InputError, StoreError
from rvdask.core.grid import Grid
from rvdask.core.layout import Layout, Sizing, Tiling
from rvdask.core.moments import MomentSummary
from rvdask.files.store import encoding
from rvdask.files.store.backend import PARTIAL, RECORDS, Backend, RefusedError
from rvdask.files.store.encoding import GUARD, METADATA, Document

#: The formats that are read. The last is written: it adds ``summary_size``, and columns that
#: differ between batches.
FORMATS = (1, 2)
SAMPLES = "samples"
RECEIPTS = f"{RECORDS}/receipts"
#: The prefixes of the arrays that hold the fitted parameters, and the raw rows' statistics.
MAP_ARRAY, RAW_ARRAY = f"{RECORDS}/map_", f"{RECORDS}/raw_"


@dataclass(frozen=True)
class Record:
    """All that is needed to read, verify or resume a store. It is the attributes of ``_rvdask``.

    Attributes
    ----------
    job
        The command and its resolved options, as JSON text.
    job_arrays
        The options that were arrays.
    identity
        A digest of the job and its fitted map, which every receipt repeats.
    task_shape
        The batches and the rows that one receipt covers.
    states
        The length of each probability vector, if the rows are made of those.
    summary_size
        The length of the summary in a receipt, if it is not `moments_size`.
    arrays
        The metadata of every array but the receipts.
    digests
        The digest of each chunk of every array but the samples and the receipts.
    columns
        The arrays along ``sample`` that are kept beside the values, by the labels that they had.
    weights, weight_scale
        The label of the column that weighs the rows, and the power of two that it was
        multiplied by to keep its squares in range.
    order
        The order that the input's columns had.
    """

    job: str
    job_arrays: list[str]
    identity: str
    task_shape: list[int]
    ddof: int
    tolerance: float | None
    states: int | None
    arrays: dict[str, Document] = field(default_factory=dict)
    digests: dict[str, list[int]] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    weights: str | None = None
    weight_scale: float = 1.0
    order: list[str] = field(default_factory=list)
    summary_size: int | None = None

    @cached_property
    def options(self) -> dict[str, Any]:
        """The job, with its large arrays as digests."""
        return dict(json.loads(self.job))

    @property
    def moments_size(self) -> int:
        """The length of a summary of the mean and, except for probabilities, the covariance."""
        return MomentSummary.packed_size(self.layout.width, has_cov=not self.states)

    @cached_property
    def grid(self) -> Grid | None:
        """The grid that the variables lie on."""
        return Grid.of_job(self.options)

    @cached_property
    def stored_grid(self) -> Grid | None:
        """That grid, if the samples are stored in its shape."""
        return stored_grid(self.options)

    @property
    def dims(self) -> tuple[str, ...]:
        """Those of the samples as they are read, which on a grid are flat."""
        dims = tuple(self.arrays[SAMPLES]["dimension_names"])
        if grid := self.stored_grid:
            return (*dims[: dims.index(grid.row)], "sample", "component")
        return dims

    @cached_property
    def layout(self) -> Layout:
        samples = self.arrays[SAMPLES]
        shape, lead = samples["shape"], self.dims.index("sample") + 1
        chunk_rows = int(np.prod(encoding.chunk_shape_of(samples)[:lead]))
        batches = shape[0] if lead == 2 else None
        n, row_shape, dtype = shape[lead - 1], tuple(shape[lead:]), samples["data_type"]
        if self.stored_grid:
            row_shape = (int(self.stored_grid.kept.sum()),)
        size = self.summary_size
        sizing = None if size is None else Sizing.light(math.prod(row_shape), size)
        return Layout(n, row_shape, batches, dtype, chunk_rows, sizing)

    @cached_property
    def tasks(self) -> Tiling:
        return Tiling(self.layout.batches or 1, self.layout.n, *self.task_shape)

    def document(self) -> Document:
        """Return the metadata of ``_rvdask``."""
        text = json.dumps({f.name: getattr(self, f.name) for f in fields(self)}, allow_nan=False)
        return encoding.group_document({"record": text, "sha256": _sha256(text)})


def stored_grid(job: Mapping[str, Any] | None) -> Grid | None:
    """Return a job's grid if that is one array, whose dims and coordinates a store can name."""
    if (grid := Grid.of_job(job)) is None:
        return None
    names = {grid.row, *grid.sizes, *grid.coords}
    if grid.is_vector and not grid.is_masked:  # Its one dim may be the store's own.
        names -= {"component"} & set(grid.sizes)
    ours = r"samples|batch|factor|component\w*|transform|offset|(target|sample)_\w+|_rvdask"
    is_free = all(re.fullmatch(rf"(?!({ours})$)\w+", name, re.ASCII | re.I) for name in names)
    return grid if len(grid.fields) == 1 and is_free else None


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


@dataclass(frozen=True)
class StoreState:
    """What one of our stores, or an empty place, holds.

    ``record`` is None where no job has begun, or where its record is lost. ``members`` names
    the top-level arrays that are ours to remove. ``moving`` says that the store is a committed
    replacement, whose files are not all in place yet.
    """

    finished: bool = False
    record: Record | None = None
    members: tuple[str, ...] = ()
    root: Document = field(default_factory=dict)
    moving: bool = False


class ForeignError(InputError, StoreError):
    """A location holds something that rvdask did not write."""


class TooNewError(ForeignError):
    """A store is of a format that this version does not know."""


def inspect(backend: Backend) -> StoreState:
    """Find out what a location holds, changing nothing."""
    names = [name for name in _top_names(backend) if not name.endswith(PARTIAL)]
    root = backend.metadata() if names else {}
    version, guard = encoding.attributes_in(root).get("rvdask_format"), root.get(GUARD, {})
    unfinished = StoreState(members=_members(guard.get("members", ())), root=root)
    if RECORDS in names and GUARD not in root and _is_rewritten(backend, root):
        raise ForeignError(
            f"{backend} is not an rvdask store, but a copy that another program wrote. rvdask "
            "reads it and never changes it, even with overwrite. Use another path."
        )
    if version is None or RECORDS not in names:
        if GUARD in root:
            return unfinished
        if RECORDS in names and (record := _parse_record(backend, backend.metadata(RECORDS))):
            return _without_root(backend, record, root)
        if all(_holds_nothing(backend, name) for name in names):
            return StoreState()
        raise ForeignError(
            f"{backend} is not an rvdask store, and is not empty (it holds {min(names)!r}). "
            "rvdask never touches such a folder, even with overwrite. Use another path."
        )
    if version not in FORMATS:
        raise _too_new(backend, f"format {version!r}")
    if "staged" in guard:
        return _committed(backend, unfinished)
    record = _parse_record(backend, backend.metadata(RECORDS))
    if GUARD not in root:
        return StoreState(True, record, _members(record.arrays if record else _listed(root)), root)
    has_begun = record is not None and record.identity == guard.get("identity")
    return replace(unfinished, record=record) if has_begun else unfinished


def _is_rewritten(backend: Backend, root: Document) -> bool:
    """Tell whether even the receipts were written by zarr-python, as in a copy of a DataTree.

    It gives every array a field that ours lack. The root's listing spares most stores the request.
    """
    listed = encoding.listed_nodes(root)
    if RECEIPTS in listed and "storage_transformers" not in listed[RECEIPTS]:
        return False
    return "storage_transformers" in backend.metadata(RECEIPTS)


def _top_names(backend: Backend) -> list[str]:
    """List a location. Where files can be read but not listed, look for a store's own."""
    keys = {METADATA: METADATA, RECORDS: f"{RECORDS}/{METADATA}"}
    found = (name for name, key in keys.items() if backend.read(key, 1) is not None)
    try:
        return backend.names() or list(found)
    except RefusedError:
        if names := list(found):
            return names
        raise


def _too_new(backend: Backend, what: str) -> TooNewError:
    return TooNewError(
        f"{backend} has {what}, and this rvdask reads up to format {FORMATS[-1]}. Upgrade rvdask."
    )


def _without_root(backend: Backend, record: Record, root: Document) -> StoreState:
    """Judge a store whose root is lost, or has lost our attributes, as when xarray appends."""
    finished = (
        root.get("node_type") == "group"
        and "max_error" in record.arrays[SAMPLES]["attributes"]
        and encoding.has_same_values(backend.metadata(SAMPLES), record.arrays[SAMPLES])
    )
    return StoreState(finished, record, _members(record.arrays), root if finished else {})


def _committed(backend: Backend, unfinished: StoreState) -> StoreState:
    """Return the sample that has replaced the old one, unless it has since been removed."""
    record = _parse_record(backend, encoding.load(backend.read_moving(f"{RECORDS}/{METADATA}")))
    root = encoding.load(backend.read_moving(METADATA))
    if record is None or not root or GUARD in root:
        return unfinished
    return StoreState(True, record, unfinished.members, root, moving=True)


def _listed(root: Document) -> list[str]:
    """Return the arrays that a root lists and that are encoded as ours are, unlike a user's."""
    listed = encoding.listed_nodes(root)
    return [name for name, node in listed.items() if {"name": "crc32c"} in node.get("codecs", ())]


def _holds_nothing(backend: Backend, name: str) -> bool:
    """Tell whether an entry is just a claim, or an empty group or folder that a reader made."""
    if name == RECORDS:
        return METADATA not in backend.names(RECORDS)
    if name == SAMPLES:
        inside = (f"{SAMPLES}/{entry}" for entry in backend.names(SAMPLES))
        return backend.read(SAMPLES, 1) is None and all(_holds_nothing(backend, k) for k in inside)
    document = encoding.load(backend.read(name)) if name.endswith(METADATA) else {}
    return document.get("node_type") == "group" and not document.get("attributes")


def _members(arrays: Iterable[str]) -> tuple[str, ...]:
    """Keep only names that are not paths: these come from a file, and will be deleted."""
    return tuple(name for name in arrays if re.fullmatch(r"\w+", name) and name != RECORDS)


def _parse_record(backend: Backend, document: Document) -> Record | None:
    """Return the record in the metadata of ``_rvdask``, or None if it is lost or changed."""
    attributes = encoding.attributes_in(document)
    text = attributes.get("record", "")
    if attributes.get("sha256") != _sha256(text):
        return None
    values = json.loads(text)
    # The root states the format, but xarray drops its attributes when it appends a variable.
    if values.keys() - {known.name for known in fields(Record)}:
        raise _too_new(backend, "a later format")
    return Record(**values)
