"""The sample that a report is on: where its rows are, and what its job says of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.layout import Axes, Pieces, Tile, Tiling
from rvdask.core.target import LARGEST_SD, check_size
from rvdask.core.text import redacted
from rvdask.distributions.reference.rows import RowBatch
from rvdask.engine.executor import Engine
from rvdask.io.labels import Labels, is_numbering, pick, row_name
from rvdask.models import model_of
from rvdask.options import Options
from rvdask.reports.battery import spread_evenly
from rvdask.samples.sample import Sample
from rvdask.samples.select import rows_as_stored
from rvdask.samples.source import Supplied
from rvdask.store.saved import SavedSample

if TYPE_CHECKING:
    from rvdask.engine.graphs import Feed

#: Of a row that is not a table's and has more entries, so many are examined.
MOST_ENTRIES = 256

Job = dict[str, Any]


@dataclass(frozen=True, eq=False)
class ReportSample:
    """A sample as rows, a tile at a time.

    Attributes
    ----------
    columns
        Where ``names`` are in the rows that ``read`` gives, or None if they are all of them.
    job
        The job that made it, if that is known. An array that is known only by its digest is a
        dict.
    places
        Where ``names`` are in that job's rows or, without a job, in the sample's own.
    tolerance
        What that job guaranteed, if it was exact and these are all the rows of a batch.
    may_be_exact
        Whether that job was exact, or is not known.
    is_file
        Whether a file records that job, and so should hold all its rows as they were written.
    """

    source: str
    names: Labels
    axes: Axes
    count: int
    dtype: str
    tiles: Tiling
    read: Callable[[Tile, Pieces], Iterator[RowBatch]]
    feed: Feed | None = None
    columns: list[int] | None = None
    weighted: bool = False
    job: Job = field(default_factory=dict)
    places: Sequence[int] = ()
    tolerance: float | None = None
    may_be_exact: bool = True
    is_file: bool = False
    store: SavedSample | None = None
    remarks: tuple[str, ...] = ()


def report_sample(sample: Sample, options: Options, engine: Engine) -> ReportSample:
    """Prepare the option ``input``, which was opened as ``sample``. None of its rows is read."""
    job = sample.origin.job() if sample.origin else {}
    sample, remarks = _batches(sample)
    if not options.has("columns"):
        sample, chosen = _entries(sample, job, options)
        remarks += chosen
    check_size(len(sample.picked))
    # Whether a probability vector is possible depends on the entries that are not examined too.
    is_whole_row = bool(job) and not model_of(job).is_table
    read = replace(sample, picked=range(sample.values.shape[1])) if is_whole_row else sample
    rows = rows_as_stored(read, options, engine)
    if rows.mask.dropped:
        remarks += ("The row numbers do not count the rows that were left out.",)
    places = _places(sample, job) if job else list(sample.picked)
    if places is None:
        remarks += ("The target recorded in the array is about other variables, and is not used.",)
        job = {}
    is_whole_batch = sample.store or rows.count == job.get("n")
    dtype = "float32" if job.get("dtype") == "float32" else sample.values.dtype.name
    return ReportSample(
        source=redacted(options.input) if isinstance(options.input, str) else "the sample",
        names=sample.names,
        axes=sample.axes,
        count=rows.count,
        dtype=dtype if dtype in ("float16", "float32") else "float64",
        tiles=rows.tiles,
        read=partial(_read, rows.source),
        feed=rows.feed,
        columns=list(sample.picked) if len(read.picked) > len(sample.picked) else None,
        weighted=rows.source.is_weighted,
        job=job,
        places=places or (),
        tolerance=sample.origin.tolerance if sample.origin and is_whole_batch else None,
        may_be_exact=sample.origin.is_exact if sample.origin and job else True,
        is_file=bool(job and sample.origin and sample.origin.is_file),
        store=sample.store,
        remarks=remarks,
    )


def _batches(sample: Sample) -> tuple[Sample, tuple[str, ...]]:
    """Keep the batches that are read, and say which."""
    batches, n = sample.batches or 1, sample.n
    if batches == 1:
        return sample, ()
    if sample.origin and sample.origin.is_exact:
        return replace(sample, batches=1), (
            f"This is batch 0 of {batches:,}. Exact batches are not pooled, since together they "
            "are not a random sample. report(x[i]) shows another, and verify checks them all.",
        )
    return sample, (f"The {batches:,} batches are pooled. Row r of batch b is {n} b + r.",)


def _entries(sample: Sample, job: Job, options: Options) -> tuple[Sample, tuple[str, ...]]:
    """Keep the columns that `correct` moved, or some of a wide row's, and say so."""
    moved, width = job.get("columns"), len(sample.picked)
    if moved and not sample.store and set(moved) <= set(sample.labels):
        return replace(sample, picked=pick(sample.labels, moved, sample.source)), ()
    model = model_of(job)
    if model.is_table and model.given_model(options.specified).is_table:
        return sample, ()
    picked = model.examined_entries(sample.axes) or spread_evenly(sample.picked, MOST_ENTRIES)
    remark = f"{len(picked)} of the {width:,} entries are examined, evenly spread."
    return replace(sample, picked=picked), (remark,) * (len(picked) < width)


def _places(sample: Sample, job: Job) -> list[int] | None:
    """Return where the variables are among the job's: by name or, if unnamed, by position."""
    if sample.store or model_of(job).knows_rows(job, sample.axes):
        return list(sample.picked)
    names, place = sample.names, {name: j for j, name in enumerate(job.get("names", ()))}
    if all(name in place for name in names):
        return [place[name] for name in names]
    return list(range(len(names))) if len(names) == len(place) and is_numbering(names) else None


def _read(source: Supplied, tile: Tile, pieces: Pieces) -> Iterator[RowBatch]:
    """Yield a tile's rows, whose squares must be finite."""
    for block in source.blocks(tile, pieces, source.layout.chunks):
        first, values = block.span.flat(source.layout.n).start, block.values
        values = values.reshape(block.span.size, -1)
        if max(-float(values.min()), float(values.max())) > LARGEST_SD:
            i, j = np.argwhere(np.abs(values) > LARGEST_SD)[0].tolist()
            raise InputError(
                f"{source.name}: {row_name(first + i)}, column {source.labels[j]!r}, is too large "
                "to be squared. Change its units."
            )
        yield RowBatch(first, values, None if block.weights is None else block.weights.ravel())
