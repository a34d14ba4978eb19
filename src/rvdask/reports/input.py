"""The sample that a report is on: where its rows are, and what its job says of them."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.layout import Axes, Layout, Pieces, Tile, Tiling
from rvdask.core.target import LARGEST_SD, MAX_COMPONENTS
from rvdask.core.text import redacted
from rvdask.distributions.reference.rows import RowBatch
from rvdask.engine.dask_input import Runs, is_dask
from rvdask.engine.executor import Engine
from rvdask.engine.graphs import Feed
from rvdask.io.labels import Labels, is_numbering, pick, row_name
from rvdask.io.paths import File
from rvdask.models import model_type, stored_guarantee
from rvdask.options import Options
from rvdask.reports.battery import spread_evenly
from rvdask.samples.cleaning import cleaned
from rvdask.samples.measure import opened
from rvdask.samples.table import Request
from rvdask.store.locate import absolute, locate
from rvdask.store.reader import StoreReader, finished_store
from rvdask.store.record import SAMPLES, ForeignError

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
        Where ``names`` are in that job's rows.
    tolerance
        What that job promised, if it was exact and these are all the rows of a batch.
    """

    source: str
    names: Labels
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
    store: StoreReader | None = None
    remarks: tuple[str, ...] = ()


def subject_of(options: Options, engine: Engine) -> ReportSample:
    """Open the option ``input``. None of its rows is read, unless it must be parsed."""
    given = options.input
    if not isinstance(given, str):
        return _in_memory(given, options, engine)
    if store := _store_at(absolute(given), options):
        engine.check(store.is_visible, str(store.backend))
        subject = _stored(store, options)
    else:
        subject = _table(options, engine)
    return replace(subject, source=redacted(given))


def _store_at(path: str, options: Options) -> StoreReader | None:
    if File.at(path).is_store:
        with suppress(ForeignError):
            return finished_store(locate(path, options.storage_options))
    return None


def _stored(store: StoreReader, options: Options) -> ReportSample:
    layout, tiles, job, guarantee = (
        store.record.layout,
        store.record.tasks,
        store.job(),
        stored_guarantee(store),
    )
    if isinstance(guarantee, MomentGuarantee):
        job |= {"mean": guarantee.mean, "cov": guarantee.cov}
    taken, remarks = _batches(layout.batches, layout.n, job)
    if taken == 1:
        tiles = Tiling(1, layout.n, 1, tiles.row_step)
    names, places, chosen = _entries(store.axes(), job, options)
    return ReportSample(
        source=str(store.backend),
        names=names,
        count=taken * layout.n,
        dtype=layout.dtype,
        tiles=tiles,
        read=partial(_stored_rows, store),
        columns=None if places == list(range(layout.width)) else places,
        weighted=store.record.weights is not None,
        job=job,
        places=places,
        tolerance=guarantee.tolerance,
        store=store,
        remarks=remarks + chosen,
    )


def _stored_rows(store: StoreReader, tile: Tile, _: Pieces) -> Iterator[RowBatch]:
    layout = store.record.layout
    for span in (chunk & tile for chunk in layout.chunks.over(tile)):
        first = span.batches.start * layout.n + span.rows.start
        weights = store.weights(span)
        values = store.rows(span).reshape(span.size, -1)
        yield RowBatch(first, values, None if weights is None else weights.ravel())


def _batches(batches: int | None, n: int, job: Job) -> tuple[int, tuple[str, ...]]:
    """Return how many batches are read, and say so."""
    if not batches or batches == 1:
        return 1, ()
    if job.get("exact"):
        return 1, (
            f"This is batch 0 of {batches:,}. Exact batches are not pooled, since together they "
            "are no random sample. report(x[i]) shows another, and verify checks them all.",
        )
    return batches, (f"The {batches:,} batches are pooled: row r of batch b is b x {n} + r.",)


def _entries(axes: Axes, job: Job, options: Options) -> tuple[Labels, list[int], tuple[str, ...]]:
    """Return the names and the places of the entries of a row that are examined, and a remark."""
    shape = [len(labels) for labels in axes.values()]
    places: Sequence[int] = range(math.prod(shape))
    remarks: tuple[str, ...] = ()
    joiner = " to " if next(iter(axes)).startswith("from_") else ", "

    def name(place: int) -> str:
        where = zip(axes.values(), np.unravel_index(place, shape), strict=True)
        return joiner.join(str(labels[i]) for labels, i in where)

    if options.columns:
        places = pick(list(map(name, places)), options.columns, "the sample")
    elif not model_type(job["command"], job).is_table and len(places) > MOST_ENTRIES:
        remarks = (f"{MOST_ENTRIES} of the {len(places):,} entries are examined, evenly spread.",)
        places = spread_evenly(places, MOST_ENTRIES)
    return tuple(map(name, places)), list(places), remarks


def _in_memory(sample: Any, options: Options, engine: Engine) -> ReportSample:
    job = _job_of(sample)
    if job and SAMPLES in getattr(sample, "data_vars", ()):  # A store, as xarray opens it.
        if "target_cov" in sample.data_vars:
            job |= {"mean": sample.target_mean.values, "cov": sample.target_cov.values}
        sample = sample[SAMPLES]
    tolerance = sample.attrs.get("tolerance") if job else None
    if job and (subject := _whole_rows(sample, job, options)):
        return replace(subject, tolerance=tolerance if subject.count == job["n"] else None)
    remarks: tuple[str, ...] = ()
    if len(getattr(sample, "shape", ())) == 3 and sample.size:
        taken, remarks = _batches(len(sample), sample.shape[1], job)
        sample = _pooled(sample[:taken])
    corrected = _as_corrected(sample, job) if job.get("command") == "correct" else {}
    unstated = {name: value for name, value in corrected.items() if not options.has(name)}
    subject = _table(options.updated(input=sample, **unstated), engine)
    remarks += subject.remarks
    subject = replace(subject, remarks=remarks)
    if not job:
        return subject
    if (places := _places(subject.names, job.get("names", ()))) is None:
        unused = "The job in its attributes is about other components, and is not used."
        return replace(subject, remarks=(*remarks, unused))
    return replace(
        subject,
        dtype=job["dtype"] if job["dtype"] == "float32" else subject.dtype,
        job=job,
        places=places,
        tolerance=tolerance if subject.count == job.get("n") else None,
    )


def _job_of(sample: Any) -> Job:
    """Return the job that an xarray result carries, or nothing."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        job = json.loads(sample.attrs["rvdask_job"])
        if hasattr(sample, "coords") and {"command", "dtype"} <= job.keys():
            return dict(job)
    return {}


def _pooled(batches: Any) -> Any:
    """Return batches as one table, with their components' labels if they have any."""
    if not hasattr(batches, "coords"):
        return batches.reshape(-1, batches.shape[-1])
    last = batches.dims[-1]
    labels = {"component": batches[last].values} if last in batches.coords else None
    return type(batches)(_pooled(batches.data), labels, ("sample", "component"))


def _as_corrected(array: Any, job: Job) -> dict[str, Any]:
    """Return the options that pick the columns which `correct` moved, and their weights."""
    weights = job.get("weights", "weights")
    labels = {*map(str, array.coords), *map(str, getattr(array, "data_vars", ()))}
    labels.update(
        str(label) for index in array.indexes.values() for label in index[:MAX_COMPONENTS]
    )
    moved = {"columns": tuple(job["columns"])} if {*job.get("columns", [""])} <= labels else {}
    return moved | ({"weights": weights} if weights in labels else {})


def _places(names: Labels, known: Sequence[str]) -> list[int] | None:
    """Return where some components are among a job's: by name or, if unnamed, by position."""
    place = {name: j for j, name in enumerate(known)}
    if all(name in place for name in names):
        return [place[name] for name in names]
    return list(range(len(names))) if len(names) == len(known) and is_numbering(names) else None


def _whole_rows(array: Any, job: Job, options: Options) -> ReportSample | None:
    """Open a result that is not a table, unless it has lost entries or has no rows."""
    model = model_type(job["command"], job)
    axes = None if model.is_table else model.recorded_axes(job)
    if not axes or tuple(array.dims) != ("sample", *axes) or not array.size:
        return None
    if any(dim not in array.coords or tuple(array[dim].values) != axes[dim] for dim in axes):
        return None
    layout = Layout(len(array), array.shape[1:], dense=len(axes) == 1)
    values = array.data.reshape(layout.n, -1)
    runs = Runs.of(values, values.chunks[0] if is_dask(values) else [layout.n])
    names, places, remarks = _entries(axes, job, options)
    labels = names if len(names) == layout.width else None
    return ReportSample(
        source="the sample",
        names=names,
        count=layout.n,
        dtype="float32" if "float32" in (job["dtype"], array.dtype) else "float64",
        tiles=layout.leaves,
        read=partial(_fed_rows, "The sample", labels, None),
        feed=runs.feed(layout.blocks),
        columns=places,
        job=job,
        places=places,
        remarks=remarks,
    )


def _table(options: Options, engine: Engine) -> ReportSample:
    table = opened(options, engine)
    rows = cleaned(table, Request(options, engine))
    layout, dtype = Layout(max(rows.count, 1), (len(table.names),)), np.dtype(table.values.dtype)
    dropped = ("Rows are numbered without those that were left out.",) * bool(rows.kept.dropped)
    return ReportSample(
        source="the sample",
        names=table.names,
        count=rows.count,
        dtype=dtype.name if dtype.name in ("float16", "float32") else "float64",
        tiles=layout.leaves,
        read=partial(_fed_rows, table.source, table.names, rows.weight_scale),
        feed=rows.runs.feed(layout.blocks),
        weighted=rows.weight_scale is not None,
        remarks=dropped,
    )


def _fed_rows(
    source: str, labels: Labels | None, weight_scale: float | None, tile: Tile, pieces: Pieces
) -> Iterator[RowBatch]:
    """Yield a tile's rows, which must be finite. With a scale, the last column is their weights."""
    parts = list(pieces.parts(tile.rows))
    values, weights = np.concatenate(parts) if parts[1:] else parts[0], None
    if weight_scale is not None:
        values, weights = values[:, :-1], values[:, -1].astype(np.float64) * weight_scale
    if not -LARGEST_SD <= float(values.min()) <= float(values.max()) <= LARGEST_SD:
        i, j = np.argwhere(~(np.abs(values.astype(np.float64)) <= LARGEST_SD))[0].tolist()
        where = f"{source}: {row_name(tile.rows[i])}, column {labels[j] if labels else j!r},"
        if np.isfinite(values[i, j]):
            raise InputError(f"{where} is too large to be squared. Change its units.")
        raise InputError(
            f"{where} is not a finite number. Put one there, or leave such rows out with dropna."
        )
    yield RowBatch(tile.rows.start, values, weights)
