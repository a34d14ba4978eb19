"""The sample that a report is on: where its rows are, and what its job says of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rvdask.core.arrays import Array, correlations, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import LOOSEST_TOLERANCE, tolerance_for
from rvdask.core.labels import is_numbering, pick, places_by_name, row_name
from rvdask.core.layout import Pieces, Tile
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.recorded_job import REACHED, RecordedJob
from rvdask.core.summary import merge_all
from rvdask.core.target import LARGEST_SD, check_size
from rvdask.core.text import redacted
from rvdask.engine.executor import Engine
from rvdask.kinds import judging_model, model_of
from rvdask.model.examined import Examined
from rvdask.model.reference.rows import RowBatch
from rvdask.options import Options, in_groups
from rvdask.reports.battery import spread_evenly
from rvdask.reports.statistics import merge_each
from rvdask.sample.sample import Sample
from rvdask.sample.screening import Survey, may_have_totals
from rvdask.sample.select import Rows, rows_as_stored
from rvdask.sample.source import Supplied

#: The most entries that are examined of a row that is not a table's.
MOST_ENTRIES = 256
#: A spreadsheet that saves a workbook again keeps 15 digits.
_SPREADSHEET_ROUNDING = 5e-15
#: About how many values a task's result holds, for planning how results are merged.
_SCAN_VALUES = 2**20

Part = TypeVar("Part")


class _Screening(NamedTuple):
    survey_of: Callable[[Array], Survey]
    check: Callable[[Survey], None]


@dataclass(eq=False)
class Passes:
    """Runs a report's passes over its rows.

    Attributes
    ----------
    columns
        Where the examined entries are in the rows that are read, or None if they are all of them.
    remarks
        What was left out.
    screening
        The check for missing-value codes and totals, until the first pass has made it.
    """

    source: str
    rows: Rows
    columns: list[int] | None
    remarks: tuple[str, ...]
    engine: Engine
    screening: _Screening | None

    def run(
        self,
        purpose: str,
        examine: Callable[[Iterable[RowBatch]], Part],
        merge: Callable[[Sequence[Any]], Any] = merge_each,
    ) -> Part:
        """Examine all the rows, and merge what each task found."""
        if self.screening is None:
            return self._reduce(purpose, examine, merge)
        (survey_of, check), self.screening = self.screening, None
        surveyed = partial(_surveyed, survey_of, examine)
        found, survey = self._reduce(purpose, surveyed, partial(_merge_surveyed, merge))
        check(survey)
        return found

    def _reduce(
        self,
        purpose: str,
        examine: Callable[[Iterable[RowBatch]], Part],
        merge: Callable[[Sequence[Any]], Any],
    ) -> Part:
        return self.engine.reduce(
            partial(_examine_tile, self.rows.source, examine),
            self.rows.tiles,
            title=self.engine.next_pass(purpose),
            size=8 * self.rows.count * self.rows.source.layout.width,
            input_graph=self.rows.input_graph,
            merge=merge,
            result_values=_SCAN_VALUES,
        )

    def moments(self, ddof: int) -> MomentSummary:
        return self.run("measure", partial(_moments, self.columns, ddof), merge_all)

    def average(self, function: Callable[[Array], Array]) -> Array:
        return self.run("measure", partial(_total, function), sum) / self.rows.count

    def values(self) -> Array:
        return self.run("read", partial(_values, self.columns), np.concatenate)


def prepare(sample: Sample, options: Options, engine: Engine) -> tuple[Examined, Passes]:
    """Choose what to examine of the option ``input``, which was opened as ``sample``."""
    job = _whole_job(sample)
    source = redacted(options.input) if isinstance(options.input, str) else "the sample"
    sample, remarks = _batches(sample)
    if not options.has("columns"):
        sample, chosen = _entries(sample, job, options)
        source, remarks = f"part of {source}" if chosen else source, remarks + chosen
    check_size(len(sample.picked))
    # Whether a probability vector is possible depends on the entries that are not examined too.
    is_whole_row = bool(job) and not model_of(job).is_table
    read = replace(sample, picked=range(sample.values.shape[1])) if is_whole_row else sample
    rows = rows_as_stored(read, options.reading, engine)
    if rows.mask.dropped:
        remarks += ("The row numbers do not count the rows that were left out.",)
    places = _places_in_job(sample, job) if job else list(sample.picked)
    if places is None:
        remarks += ("The target recorded in the array is about other variables, and is not used.",)
        job = RecordedJob({})
    columns = list(sample.picked) if len(read.picked) > len(sample.picked) else None
    passes = Passes(source, rows, columns, remarks, engine, _screening(read, options))

    ddof = options.ddof if options.has("ddof") or job.ddof is None else job.ddof
    if rows.count < (least := max(ddof + 1, 2)):
        raise InputError(f"A report needs at least {least} rows, and {source} has {rows.count}.")
    dtype = "float32" if job.get("dtype") == "float32" else sample.values.dtype.name
    dtype = dtype if dtype in ("float16", "float32") else "float64"
    measure, is_file = cache(partial(passes.moments, ddof)), bool(job) and sample.is_file
    schema = replace(sample.schema, n=rows.count, batches=None, job=job or None)
    if is_file and job.is_exact:
        schema = replace(schema, tolerance=_after_rounding(measure(), dtype))
    elif not (sample.store or rows.count == job.n):
        schema = replace(schema, tolerance=None)
    examined = Examined(
        schema=schema,
        names=sample.names,
        places=places or (),
        dtype=dtype,
        ddof=ddof,
        store=sample.store,
        measure=measure,
        load=passes.values,
        average=passes.average,
        is_file=is_file,
        is_weighted=rows.source.is_weighted,
    )
    return examined, passes


def _screening(sample: Sample, options: Options) -> _Screening | None:
    if sample.is_screened:
        return None
    return _Screening(
        partial(Survey.of, range(len(sample.picked)), may_have_totals(sample)),
        partial(Survey.check, sample=sample, na_values=options.na_values),
    )


def _whole_job(sample: Sample) -> RecordedJob:
    """Return the job with every array that can be had. A store adds the target that it reached."""
    store, recorded = sample.store, sample.schema.job
    if recorded is None:
        return RecordedJob({})
    job, find = (store.job(), store.get) if store else (recorded.with_arrays(), recorded.arrays.get)
    reached = {option: find(name) for option, name in REACHED.items()}
    if reached["cov"] is None:
        return RecordedJob(job)
    return RecordedJob({**job, **{option: np.asarray(array) for option, array in reached.items()}})


def _after_rounding(moments: MomentSummary, dtype: str) -> float:
    """Return the tolerance of an exact sample's file, which a spreadsheet may have saved again."""
    mean, sd = moments.mean, correlations(moments.cov)[0]
    resaved = 2 * _SPREADSHEET_ROUNDING * float((np.abs(mean) * reciprocal(sd)).max())
    return min(tolerance_for(mean, sd, dtype) + resaved, LOOSEST_TOLERANCE)


def _batches(sample: Sample) -> tuple[Sample, tuple[str, ...]]:
    """Keep the batches that are read, and say which."""
    batches, n = sample.batches or 1, sample.n
    if batches == 1:
        return sample, ()
    if sample.schema.job and sample.schema.job.is_exact:
        return sample.described(batches=1), (
            f"This is batch 0 of {batches:,}. Exact batches are not pooled, since together they "
            "are not a random sample. report(x[i]) shows another, and verify checks them all.",
        )
    return sample, (f"The {batches:,} batches are pooled. Row r of batch b is {n} b + r.",)


def _entries(sample: Sample, job: RecordedJob, options: Options) -> tuple[Sample, tuple[str, ...]]:
    """Keep the columns that `correct` moved, or some of a wide row's, and say so."""
    moved, width = job.get("columns"), len(sample.picked)
    if moved and not sample.store and set(moved) <= set(sample.labels):
        return replace(sample, picked=pick(sample.labels, moved, sample.source)), ()
    model = model_of(job)
    has_target = options.has(*in_groups("Target", "Distributions"))
    is_wide_grid = sample.grid is not None and width > MOST_ENTRIES and not (job or has_target)
    if model.is_table and judging_model(model, options.specified).is_table and not is_wide_grid:
        return sample, ()
    picked = model.examined_entries(sample.axes) or spread_evenly(sample.picked, MOST_ENTRIES)
    remark = f"{len(picked)} of the {width:,} entries are examined, evenly spread."
    return replace(sample, picked=picked), (remark,) if len(picked) < width else ()


def _places_in_job(sample: Sample, job: RecordedJob) -> list[int] | None:
    """Return where the variables are among the job's: by name or, if unnamed, by position."""
    if sample.store or model_of(job).knows_rows(dict(job), sample.axes):
        return list(sample.picked)
    names = sample.names
    is_unnamed = len(names) == len(job.names) and is_numbering(names)
    return places_by_name(names, job.names) or (list(range(len(names))) if is_unnamed else None)


def _moments(columns: list[int] | None, ddof: int, slabs: Iterable[RowBatch]) -> MomentSummary:
    return merge_all(summarise(slab.picked(columns), ddof, slab.weights) for slab in slabs)


def _total(function: Callable[[Array], Array], slabs: Iterable[RowBatch]) -> Array:
    return np.asarray(sum(function(slab.picked(None)).sum(axis=0) for slab in slabs))


def _values(columns: list[int] | None, slabs: Iterable[RowBatch]) -> Array:
    return np.concatenate([slab.picked(columns).copy() for slab in slabs])


def _surveyed(
    survey_of: Callable[[Array], Survey],
    examine: Callable[[Iterable[RowBatch]], Part],
    slabs: Iterable[RowBatch],
) -> tuple[Part, Survey]:
    """Examine some rows, and survey each slab as it goes by."""
    surveys = []

    def watched() -> Iterator[RowBatch]:
        for slab in slabs:
            surveys.append(survey_of(slab.values))
            yield slab

    return examine(watched()), reduce(Survey.merge, surveys)


def _merge_surveyed(
    merge: Callable[[Sequence[Part]], Part], results: Sequence[tuple[Part, Survey]]
) -> tuple[Part, Survey]:
    parts, surveys = zip(*results, strict=True)
    return merge(parts), reduce(Survey.merge, surveys)


def _examine_tile(
    source: Supplied, examine: Callable[[Iterable[RowBatch]], Part], tile: Tile, pieces: Pieces
) -> Part:
    return examine(slab for run in _read(source, tile, pieces) for slab in run.slabs())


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
