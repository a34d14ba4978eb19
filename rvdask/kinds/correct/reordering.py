"""The model of ``correct(method="reorder")``: each column keeps its values, in another order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvdask.core.arrays import Array, are_whole, correlations, outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, note
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.job import Job, recorded_edition
from rvdask.core.layout import Axes, Pieces, Tile
from rvdask.core.moments import MomentSummary
from rvdask.core.target import Target, make_target
from rvdask.core.transform import Parameters, Unchanged
from rvdask.engine.executor import Engine
from rvdask.files.store.extra_columns import ExtraColumns
from rvdask.kinds.correct.guarantee import AllowanceGuarantee, rank_table
from rvdask.kinds.correct.order import SortedColumns, reordered
from rvdask.kinds.correct.reference import NO_RANKS, as_recorded
from rvdask.kinds.correct.swaps import Goal, arranged
from rvdask.kinds.correct.target import ON_TARGET
from rvdask.kinds.correct.types import check_whole_numbers, dtypes_of
from rvdask.model import Model
from rvdask.model.supplied import SuppliedInput
from rvdask.options import Options, in_groups
from rvdask.sample.measure import measure, open_table
from rvdask.sample.runs import RowMask
from rvdask.sample.sample import Sample
from rvdask.sample.select import Rows
from rvdask.sample.source import Supplied
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams
from rvdask.target.parts import Parts, complete
from rvdask.target.resolve import read_parts

if TYPE_CHECKING:
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference

#: Sorting needs the sample in memory, about ten times over. Swapping is slow with many columns.
MAX_VALUES, MAX_COLUMNS = 20_000_000, 200
_EXACT_RANKS = "meets its variances and rank correlations"
_OWN_OPTIONS = ("corr", "rank_corr", "method", "k", "names", "ddof", "repair", "fixed", "edition")


@dataclass(frozen=True, eq=False)
class _InMemory(Source):
    """Rows that are in memory."""

    rows: Array

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        out[0] = self.rows[block.rows.start : block.rows.stop]


@dataclass(frozen=True, eq=False)
class Reordering(Model):
    """A user's columns, each in the order that gives them the target's correlations.

    Attributes
    ----------
    values, error
        The rows in their new order, and the largest error of their correlations.
    target
        The sample's own means and sds, with the correlations that are asked for. Where those are
        of ranks, it has the Pearson correlations that came with them.
    """

    input: SuppliedInput
    moments: MomentSummary
    values: Array
    error: float
    target: Target
    goal: Goal
    ranks: list[Array]
    edition: str

    command = "correct"
    title = "method='reorder', which keeps every value and sets only correlations"
    reads = (*_OWN_OPTIONS, *in_groups("Tables"))
    is_table = True
    has_distribution = False
    guarantee_type = AllowanceGuarantee
    report_remarks = (
        "A reordering keeps its input's values. Its correlations are held to the recorded "
        "tolerance.",
    )

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        """Read the sample, and find its order."""
        _check_options(options)
        sample = _reorderable(open_table(options.input, options.reading, engine), options)
        parts, ranked = _read_target(options, engine, sample), options.has("rank_corr")
        rows, moments = measure(sample, options.reading, options.ddof, engine)
        values, names, streams = _loaded(rows, engine), parts.names, Streams(0)
        _check_kept(values, names, options)

        columns = SortedColumns.of(values, names, ranked, streams)
        goal = columns.goal(names, _completed(parts, columns), ranked)
        misses = np.abs(goal.excess(columns.correlations(columns.order))).max(axis=0)
        kept = [] if options.edition == "first" else np.flatnonzero(misses <= ON_TARGET).tolist()
        order, error = reordered(columns, goal, streams, kept)
        values = arranged(columns.values, order)
        corr = np.corrcoef(values, rowvar=False) if ranked else goal.corr
        target = make_target(moments.mean[0], corr * outer(correlations(moments.cov[0])[0]), names)
        ranks = [
            rank_table(*columns.distinct(j), rows.count - options.ddof, options.dtype)
            for j in range(len(names) if ranked else 0)
        ]

        supplied = SuppliedInput.of(
            sample, rows.mask, names, options, digests=rows.source.digests, tiles=rows.tiles
        )
        layout = replace(rows.source.layout, dtype=options.dtype, chunk_rows=options.chunk_rows)
        return cls(
            layout, None, supplied, moments, values, error, target, goal, ranks, options.edition
        )

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        is_ranked = "rank_corr" in examined.job
        if not examined.store:
            found = replace(examined.stated(), guarantee=None)
            return replace(found, remarks=(NO_RANKS,)) if is_ranked else found.testing_moments()
        found = super().reference(examined)
        if is_ranked:
            found = replace(found, has_corr=False, exact_part=_EXACT_RANKS)
        return found

    @classmethod
    def revised_reference(
        cls, examined: Examined, reference: Reference, moments: MomentSummary, options: Options
    ) -> Reference | None:
        return as_recorded(examined, reference, moments) if examined.is_file else None

    @classmethod
    def prepared_input(cls, sample: Sample, options: Options) -> Sample:
        return _reorderable(sample, options)

    @property
    def axes(self) -> Axes:
        return {"component": self.target.names}

    @property
    def source(self) -> Source:
        return _InMemory(self.values)

    @property
    def transform(self) -> Unchanged:
        return Unchanged()

    @cached_property
    def guarantee(self) -> AllowanceGuarantee:
        values, ddof = self.values, self.moments.ddof
        bounds = np.array([values.min(axis=0), values.max(axis=0)])
        exact = MomentGuarantee.of(
            self.target, ddof=ddof, dtype=self.layout.dtype, exact=True, bounds=bounds
        )
        whole = np.asarray(are_whole(values).all(axis=0))
        places = range(len(whole))
        return AllowanceGuarantee.within(replace(exact, whole=whole), self.goal, places, self.ranks)

    @property
    def settings(self) -> Job:
        return self.input.description | {
            "names": self.goal.names,
            "rank_corr" if self.goal.ranked else "corr": self.goal.corr,
            "ddof": self.moments.ddof,
            "method": "reorder",
            "edition": recorded_edition(self.edition),
        }

    @property
    def extra_columns(self) -> ExtraColumns:
        return self.input.extra

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        return {"corr_error": self.error}

    def restore(self, result: Any) -> Any:
        note(f"The largest error of a correlation is {self.error:.2g}.")
        return self.input.restore(result)


def _reorderable(sample: Sample, options: Options) -> Sample:
    """Return a sample whose result keeps its dtypes, or refuse one that is too large."""
    _check_size(sample)
    dtypes = dtypes_of(options.input)

    def restore(result: Any, mask: RowMask) -> Any:
        restored = sample.restore(result, mask)
        if not isinstance(dtypes, dict):
            return restored if dtypes is None else restored.astype(dtypes)
        for label, dtype in dtypes.items():
            if restored[label].dtype != dtype:
                restored[label] = restored[label].astype(dtype)
        return restored

    return replace(sample, restore=restore)


def _check_options(options: Options) -> None:
    if options.method != "reorder":
        raise InputError(
            "rank_corr needs method='reorder' (--method reorder), since a linear map does not set "
            "rank correlations. Give that, or give corr."
        )
    if options.has("corr") == options.has("rank_corr"):
        raise InputError("method='reorder' needs corr or rank_corr. Give one of them.")


def _check_size(sample: Sample) -> None:
    if sample.weights is not None:
        raise InputError(
            f"{sample.source} has the weights {sample.weights!r}, which would not follow its "
            "values as each column is reordered. Use another method."
        )
    n, k = sample.n, len(sample.picked)
    if not 2 <= k <= MAX_COLUMNS:
        raise InputError(
            f"method='reorder' takes 2 to {MAX_COLUMNS} variables, and {sample.source} has {k:,}. "
            "Choose them with columns."
        )
    if n * k > MAX_VALUES:
        raise InputError(
            f"method='reorder' holds the sample in memory, and its limit is {MAX_VALUES:,} values. "
            f"{sample.source} has {n * k:,}. Reorder at most {MAX_VALUES // k:,} rows at a time, "
            "or use the default method, which changes the values and takes any size."
        )


def _read_target(options: Options, engine: Engine, sample: Sample) -> Parts:
    """Return the correlations alone, and refuse an invalid matrix before the sample is read."""
    if options.has("rank_corr"):  # It is read and repaired as any correlation matrix is.
        options = options.without("rank_corr").updated(corr=options.rank_corr)
    parts = read_parts(options, engine, sample.names)
    if parts.mean is not None or parts.sd is not None:
        note("Reordering keeps the sample's means and sds, so the table's are not used.")
    parts = replace(parts, mean=None, sd=None, cov=None)
    if parts.stated is None:
        complete(parts)
    return parts


def _completed(parts: Parts, columns: SortedColumns) -> Array:
    """Return the target's correlations, with the sample's own for any pair that it leaves out."""
    assert parts.corr is not None
    if parts.stated is not None:
        corr = np.where(parts.stated, parts.corr, columns.correlations(columns.order))
        np.fill_diagonal(corr, 1.0)
        parts = replace(parts, corr=corr)
    return complete(parts).cov


def _loaded(rows: Rows, engine: Engine) -> Array:
    task, size = partial(_tile, rows.source), rows.source.layout.nbytes
    title = engine.next_pass("read")
    return np.concatenate(
        list(engine.stream(task, rows.tiles, title=title, size=size, input_graph=rows.input_graph))
    )


def _tile(source: Supplied, tile: Tile, pieces: Pieces) -> Array:
    blocks = [block.values[0] for block in source.blocks(tile, pieces)]
    return np.concatenate(blocks, dtype=np.float64)


def _check_kept(values: Array, names: tuple[str, ...], options: Options) -> None:
    """Refuse values that would not come back as they were."""
    dtype = options.dtype
    with np.errstate(over="ignore"):
        is_rounded = (values.astype(dtype, copy=False) != values).any(axis=0)
    if is_rounded.any():
        name = names[is_rounded.argmax()]
        raise InputError(f"{dtype} cannot hold the values of {name!r}. Leave dtype out.")
    check_whole_numbers(values, names, options.input)
