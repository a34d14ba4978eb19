"""A sample divided by the labels in one of its columns, so that each group is a sample too."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError, warn
from rvdask.core.groups import COUNTED_ROWS, Interleaved, members_of
from rvdask.core.labels import hint_among, row_name
from rvdask.core.layout import BLOCK_VALUES
from rvdask.core.schema import Schema
from rvdask.files.missing import codes_of, first_missing, numeric_codes
from rvdask.files.store.column_types import EMPTY
from rvdask.files.store.encoding import checksum
from rvdask.options.reading import Reading
from rvdask.options.values import MAX_GROUPS, label_text
from rvdask.sample.runs import Reader, RowMask, across_runs, floats, rows_of
from rvdask.sample.sample import Sample
from rvdask.sample.select import natural_runs
from rvdask.sample.spool import MEMORY_CELLS, Spool

#: The rows that show whether a column holds labels, and the most labels that they may have.
_HEAD_ROWS, _FEW_LABELS = 1000, 20


@dataclass(frozen=True, eq=False)
class Partition:
    """The groups of a sample, by label, in the order in which they first appear.

    Attributes
    ----------
    mask
        Which of the sample's rows are in any group.
    digest
        The fingerprint of those rows' values and weights.
    """

    groups: Mapping[str, Sample]
    arrangement: Interleaved
    mask: RowMask
    digest: int


class _RowWriter:
    """Rows that are put into a spool as they come, in pieces of about a block."""

    def __init__(self, spool: Spool, kind: str) -> None:
        self._spool, self._kind = spool, kind
        self._waiting: list[NDArray[Any]] = []
        self._cells = 0
        self.lengths: list[int] = []

    def add(self, rows: NDArray[Any], least_cells: int) -> None:
        self._waiting.append(rows)
        self._cells += rows.size
        if self._cells >= least_cells:
            self._put()

    def close(self) -> Callable[[range], NDArray[Any]]:
        """Return what reads any run of the rows."""
        if self._waiting:
            self._put()
        starts = list(accumulate(self.lengths, initial=0))
        return partial(across_runs, partial(self._spool.get, self._kind), starts)

    def _put(self) -> None:
        rows = np.concatenate(self._waiting)
        self._waiting, self._cells = [], 0
        for piece in np.array_split(rows, min(-(-rows.size // BLOCK_VALUES), len(rows))):
            self._spool.put(self._kind, len(self.lengths), piece, piece.size)
            self.lengths.append(len(piece))


def partition(sample: Sample, by: str, reading: Reading) -> Partition:
    """Read a sample once, and set each group's rows aside. A large one's go to a folder."""
    if not sample.has_column(by):
        hint = hint_among(by, [*sample.extras, *sample.labels])
        raise InputError(f"by names {by!r}, which {sample.source} lacks.{hint}")
    sample = replace(sample, picked=[j for j in sample.picked if sample.labels[j] != by])
    spool, coder = Spool(reading.out), _Coder(sample, by, reading)
    writers: dict[int, _RowWriter] = {}
    code_writer, bits, digest = _RowWriter(spool, "codes"), {}, 0
    lengths = natural_runs(sample, sample.values.shape[0])
    for i, start in enumerate(accumulate(lengths[:-1], initial=0)):
        stop_if_cancelled()
        rows = range(start, start + lengths[i])
        values, labels = _read(sample, by, rows)
        kept = coder.kept(values, labels, start)
        if not kept.all():
            bits[i], values, labels = np.packbits(kept), values[kept], labels[kept]
        if not len(values):
            continue
        codes = coder.codes(labels)
        code_writer.add(codes, BLOCK_VALUES)
        digest = checksum(np.ascontiguousarray(values, np.float64).ravel().view(np.uint8), digest)
        for group, where in members_of(codes):
            writer = writers.setdefault(group, _RowWriter(spool, f"group{group}"))
            writer.add(values[where], min(BLOCK_VALUES, MEMORY_CELLS // len(coder.numbers)))
    mask = RowMask(lengths, bits)
    if not writers:
        raise InputError(f"{sample.source} has no complete row.")
    mask.note_dropped(sample.source)
    read_codes, readers = code_writer.close(), {i: writer.close() for i, writer in writers.items()}
    batches = None if mask.dropped else sample.batches
    folder = str(spool.folder) if spool.folder else None
    groups = {
        label: replace(_group(sample, readers[i], writers[i].lengths, batches), folder=folder)
        for label, i in coder.numbers.items()
    }
    before = _counts_before(read_codes, mask.places[-1], len(groups))
    return Partition(groups, Interleaved(read_codes, before), mask, digest)


class _Coder:
    """Numbers the labels as they appear, and judges the rows that lack a label or a value."""

    def __init__(self, sample: Sample, by: str, reading: Reading) -> None:
        self._sample, self._by, self._dropna = sample, by, reading.dropna
        codes = reading.na_values
        numbers = map(label_text, numeric_codes(codes, by))
        self._missing = {"", EMPTY, *codes_of(codes, by), *numbers}
        self.numbers: dict[str, int] = {}

    def kept(self, values: NDArray[Any], labels: NDArray[Any], first_row: int) -> NDArray[np.bool_]:
        sample, (places, texts) = self._sample, distinct_labels(labels)
        is_labelled = np.array([text not in self._missing for text in texts])[places]
        if self._dropna:
            return np.asarray(is_labelled & np.isfinite(values).all(axis=1))
        names = (*sample.names, sample.weights)
        if missing := first_missing(values, sample.source, names, first_row):
            raise InputError(missing)
        if not is_labelled.all():
            i = int(is_labelled.argmin())
            raise InputError(
                f"{sample.source}: {row_name(first_row + i)} has no label in {self._by!r}. Give "
                "it one, or leave such rows out with dropna."
            )
        return np.asarray(is_labelled)

    def codes(self, labels: NDArray[Any]) -> NDArray[np.int16]:
        places, texts = distinct_labels(labels)
        numbers = [self.numbers.setdefault(text, len(self.numbers)) for text in texts]
        if len(self.numbers) > MAX_GROUPS:
            raise InputError(
                f"{self._by!r} in {self._sample.source} has over {MAX_GROUPS:,} different values, "
                "which is the limit for groups. For by, name a column that has fewer."
            )
        return np.array(numbers, np.int16)[places]


def distinct_labels(labels: NDArray[Any]) -> tuple[NDArray[np.intp], list[str]]:
    """Return where each label is among the distinct ones, and those. A missing one is empty."""
    import pandas as pd

    places, distinct = pd.factorize(labels, use_na_sentinel=False)
    return places, ["" if pd.isna(label) else label_text(label) for label in distinct]


def _read(sample: Sample, by: str, rows: range) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return some rows' variables, followed by any weight, and their labels."""
    cells = rows_of(sample.values, rows)

    def column(label: str) -> NDArray[Any]:
        if label in sample.extras:
            return rows_of(sample.extras[label], rows)
        return cells[:, sample.labels.index(label)]

    values = floats(cells[:, list(sample.picked)])
    if sample.weights is not None:
        values = np.column_stack([values, floats(column(sample.weights))])
    return values, np.asarray(column(by))


def _group(
    sample: Sample, read: Callable[[range], NDArray[Any]], runs: list[int], batches: int | None
) -> Sample:
    count, k = sum(runs), len(sample.picked)
    axes = sample.axes if k == sample.values.shape[1] else {"component": sample.names}
    dtype = sample.values.dtype if sample.values.dtype.kind == "f" else np.float64
    values = Reader(partial(_columns, read, slice(k)), (count, k), dtype)
    weights = Reader(partial(_columns, read, k), (count,), np.float64)
    extras = {} if sample.weights is None else {sample.weights: weights}
    schema = Schema(axes, count // (batches or 1), batches, weights=sample.weights)
    return Sample(
        sample.source, values, schema, range(k), extras, runs=runs, is_file=sample.is_file
    )


def _columns(read: Callable[[range], NDArray[Any]], which: int | slice, rows: range) -> Any:
    return read(rows)[:, which]


def _counts_before(
    codes: Callable[[range], NDArray[Any]], count: int, groups: int
) -> NDArray[np.int64]:
    runs = (range(count)[at : at + COUNTED_ROWS] for at in range(0, count, COUNTED_ROWS))
    counts = [np.bincount(codes(run), minlength=groups) for run in runs]
    return np.cumsum([np.zeros(groups, np.int64), *counts], axis=0)


def warn_of_pooling(sample: Sample) -> None:
    """Warn of a table whose rows seem to be labelled by group, when those labels are dropped."""
    head = range(min(sample.n, _HEAD_ROWS))
    # The first rows of a long table that is sorted by group may all have one label.
    few = range(1 if sample.n > len(head) else 2, min(len(head) // 5, _FEW_LABELS) + 1)
    for label, column in sample.extras.items():
        is_text = column.dtype.kind in "Ob"
        if is_text and len({*distinct_labels(rows_of(column, head))[1]} - {""}) in few:
            warn(
                f"{sample.source}: the column {label!r} is dropped, and its groups are pooled into "
                f"one target. To keep them, give by={label!r} (--by). To pool them without this "
                "warning, give columns."
            )
            return
