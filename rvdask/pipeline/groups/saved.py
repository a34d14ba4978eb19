"""One group of a store or a recipe, as the saved sample that its own job would have made."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.groups import Arrangement, Interleaved, Stacked, prefix
from rvdask.core.job import JOB_ARRAY, Job, job_text
from rvdask.core.layout import Span, Tiling
from rvdask.core.recorded_job import job_of_group
from rvdask.files.store.encoding import array_document
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.files.store.record import MAP_ARRAY, RAW_ARRAY, SAMPLES, Record
from rvdask.files.store.saved import SavedSample
from rvdask.pipeline.groups.guarantee import COUNTS, TOLERANCES, stored_name
from rvdask.sample.groups import distinct_labels


@dataclass(frozen=True, eq=False)
class SavedGroup(SavedSample):
    """The rows and the arrays of the group ``number`` of a ``whole`` sample."""

    record: Record
    whole: SavedSample
    arrangement: Arrangement
    number: int
    own_job: Job

    def __str__(self) -> str:
        return str(self.whole)

    @property
    def array_names(self) -> list[str]:
        start, names = prefix(self.number), self.whole.array_names
        return [*self.record.dims[self.record.dims.index("sample") + 1 :]] + [
            name.replace(start, "", 1) for name in names if "/" in name and start in name
        ]

    @property
    def units(self) -> Tiling:
        return self.record.layout.chunks

    def is_visible(self) -> bool:
        return self.whole.is_visible()

    def array(self, name: str) -> NDArray[Any]:
        return self.whole.array(self._stored_name(name))

    def get(self, name: str) -> NDArray[Any] | None:
        return self.whole.get(self._stored_name(name))

    def job(self) -> Job:
        return dict(self.own_job)

    def rows(self, span: Span, *_: object) -> NDArray[Any]:
        return self._own_rows(self.whole.rows, span)

    def extra_columns(self) -> ExtraColumns:
        """Return the group's weights, if it has any."""
        label = self.record.weights
        if label is None:
            return ExtraColumns()
        column = self.whole.extra_columns().columns[label]
        own = replace(column, read=partial(self._own_rows, column.at))
        return ExtraColumns({label: own}, label, self.record.weight_scale)

    def _own_rows(self, read: Callable[[Span], NDArray[Any]], span: Span) -> NDArray[Any]:
        rows, where = self.arrangement.rows_of(self.number, span.rows)
        return read(Span(span.batches, rows))[:, where]

    def _stored_name(self, name: str) -> str:
        for kind in (JOB_ARRAY, MAP_ARRAY, RAW_ARRAY):
            if name.startswith(kind):
                return kind + prefix(self.number) + name.removeprefix(kind)
        return name if name in self.record.dims else stored_name(self.number, name)


def saved_groups(whole: SavedSample) -> dict[str, SavedGroup]:
    """Return each group of a store or a recipe, by label."""
    job: dict[str, Any] = whole.job()
    jobs = {label: job_of_group(job, label) for label in job["groups"]}
    arrangement: Arrangement
    if (before := whole.get(COUNTS)) is None:
        arrangement = Stacked([own["n"] for own in jobs.values()])
    else:
        numbers = {label: i for i, label in enumerate(jobs)}
        labels = whole.extra_columns().columns[job["by"]]
        arrangement = Interleaved(partial(_codes, labels, numbers), before)
    tolerances: Array = whole.array(TOLERANCES)
    groups = {}
    for i, (label, own) in enumerate(jobs.items()):
        record = _record(whole.record, own, arrangement, i, float(tolerances[i]))
        groups[label] = SavedGroup(record, whole, arrangement, i, own)
    return groups


def _codes(labels: ExtraColumn, numbers: dict[str, int], rows: range) -> NDArray[np.int16]:
    places, texts = distinct_labels(labels.rows(rows))
    return np.array([numbers[text] for text in texts], np.int16)[places]


def _record(whole: Record, job: Job, arrangement: Arrangement, i: int, tolerance: float) -> Record:
    """Return a group's record, whose chunks each lie in about one of the whole sample's."""
    n, chunks = arrangement.counts[i], whole.layout.chunks
    share = n / chunks.n if isinstance(arrangement, Interleaved) else 1
    rows = min(math.ceil(chunks.row_step * share), n)
    layout = replace(whole.layout, n=n, chunk_rows=chunks.batch_step * rows)
    samples = array_document(layout.shape, layout.chunk_shape, np.dtype(layout.dtype), whole.dims)
    return replace(
        whole,
        job=job_text(job),
        task_shape=[layout.tasks.batch_step, layout.tasks.row_step],
        tolerance=None if math.isnan(tolerance) else tolerance,
        arrays={SAMPLES: samples},
        order=[],
    )
