"""The pass that measures a user's sample, for ``like``, `moments` and `correct`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.buffers import scratch
from rvdask.core.errors import InputError
from rvdask.core.layout import Pieces, Span, Tile, Tiling
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.power_sums import four_moments, power_sums
from rvdask.core.summary import merge_all
from rvdask.core.target import LARGEST_SD, MAX_COMPONENTS, SMALLEST_SD, check_size
from rvdask.core.text import counted
from rvdask.engine.executor import Engine
from rvdask.files.formats.common import piece_rows
from rvdask.options.reading import Reading
from rvdask.sample.opening import open_sample
from rvdask.sample.runs import run_lengths
from rvdask.sample.sample import Sample, check_shape
from rvdask.sample.screening import Survey, may_have_totals
from rvdask.sample.select import Rows, select_rows
from rvdask.sample.source import Supplied, block_digest

_Surveyor = Callable[[Array], Survey] | None


@dataclass(frozen=True, eq=False)
class BlockSummary:
    """What some rows hold. ``missing`` describes the first value that is not finite.

    ``varies`` tells the columns that are not constant, which their variances cannot if the
    squares underflow.
    """

    moments: MomentSummary
    digest: bytes
    missing: str | None
    varies: Mask
    survey: Survey | None

    @np.errstate(all="ignore")
    def merge(self, other: BlockSummary) -> BlockSummary:
        a, b, varies = self.moments, other.moments, self.varies | other.varies
        if a.weight and b.weight:
            varies |= a.mean[0] != b.mean[0]
        missing = self.missing or other.missing
        survey = self.survey and other.survey and self.survey.merge(other.survey)
        return BlockSummary(a.merge(b), self.digest + other.digest, missing, varies, survey)


def open_table(
    data: object,
    reading: Reading,
    engine: Engine,
    source: str = "The sample",
    *,
    to_measure: bool = True,
) -> Sample:
    """Open a sample that has a single covariance matrix, of a size that can be held."""
    return as_table(open_sample(data, reading, engine, source, to_measure=to_measure))


def as_table(sample: Sample) -> Sample:
    """Return an open sample as one table, unless its covariance matrix would be too large."""
    if sample.pieces and sample.batches:  # A table's batches matter only to a standard error.
        sample = sample.described(n=sample.values.shape[0], batches=None)
    check_shape(sample.source, sample.shape)
    if sample.grid and len(sample.picked) > MAX_COMPONENTS:
        raise InputError(
            f"{sample.source} has {len(sample.picked):,} cells, and this job needs their "
            f"covariance matrix, which is limited to {MAX_COMPONENTS:,}. Select fewer. To draw "
            "more rows like an ensemble, give it to generate as like, with at most mean, sd and df."
        )
    check_size(len(sample.picked))
    return sample


def measure(
    sample: Sample, reading: Reading, ddof: int, engine: Engine, is_local: bool = False
) -> tuple[Rows, MomentSummary]:
    """Return a sample's rows, with their digests, and their moments as a stack of one.

    ``is_local`` has one task read it all, because only this process may be able to reach it.
    """
    lengths = sample.pieces or run_lengths(sample.n, piece_rows(len(sample.labels)))
    rows = select_rows(sample, reading, engine, lengths if is_local else ())
    if rows.count < (least := max(ddof + 1, 2 if is_local else 1)):
        raise InputError(
            f"{sample.source} has {counted(rows.count, 'complete row')}, too few for "
            f"a covariance with ddof={ddof}. Give at least {least}."
        )
    survey = partial(Survey.of, range(len(sample.picked)), may_have_totals(sample))
    found = engine.reduce(
        partial(_measure_tile, rows.source, ddof, None if sample.is_screened else survey),
        Tiling(1, rows.count, 1, rows.count) if is_local else rows.tiles,
        title=engine.next_pass("measure"),
        size=rows.source.layout.nbytes,
        input_graph=rows.input_graph,
        result_values=len(sample.picked) ** 2 // 2,
    )
    _check(found, rows.source)
    if found.survey:
        found.survey.check(sample, reading.na_values)
    return replace(rows, source=replace(rows.source, digests=found.digest)), found.moments


def _measure_tile(
    source: Supplied, ddof: int, survey: _Surveyor, tile: Tile, pieces: Pieces
) -> BlockSummary:
    source = source.with_pieces(pieces)
    spans = source.layout.blocks.over(tile)
    return merge_all(_measure_block(source, span, ddof, survey) for span in spans)


@np.errstate(all="ignore")  # What is not finite is refused by name, later.
def _measure_block(source: Supplied, span: Span, ddof: int, survey: _Surveyor) -> BlockSummary:
    block = source.cut(span)
    values = scratch("raw", 8 * block.values.size).view(np.float64).reshape(block.values.shape)
    values[...] = block.values
    rows, weights = values[0], block.weights
    moments = summarise(values, ddof, weights, rows[:64].mean(axis=0))
    missing = None if np.isfinite(moments.mean).all() else source.missing(span)
    varies = np.diag(moments.comoment[0]) > 0
    if not varies.all():
        flat = (rows if weights is None else rows[weights[0] > 0])[:, ~varies]
        varies[~varies] = (flat != flat[:1]).any(axis=0)
    digest = block_digest(replace(block, values=values))
    return BlockSummary(moments, digest, missing, varies, survey(rows) if survey else None)


def _check(found: BlockSummary, source: Supplied) -> None:
    if found.missing:
        raise InputError(found.missing)
    moments, name, labels = found.moments, source.name, source.labels
    # Past ddof=1 the divisor is a difference, which must keep enough of its digits.
    least = 1e-2 * (moments.ddof - 1) * moments.weight_squares if source.is_weighted else 0.0
    if not moments.weight or moments.divisor * moments.weight <= max(least, SMALLEST_SD):
        raise InputError(
            f"The weights are all zero, or rest on too few rows for a covariance with "
            f"ddof={moments.ddof}. Spread them over more rows."
        )
    variances = np.diag(moments.cov[0])
    if len(large := np.flatnonzero(~(variances <= LARGEST_SD**2))):
        raise InputError(
            f"{name}: column {labels[large[0]]!r} is too large to be squared. Change its units."
        )
    least = np.minimum(variances, np.diag(moments.comoment[0]))
    if len(small := np.flatnonzero(found.varies & (least < SMALLEST_SD**2))):
        raise InputError(
            f"{name}: column {labels[small[0]]!r} has an sd below {SMALLEST_SD:g}, too small to "
            "be squared. Change its units."
        )


@dataclass(frozen=True, eq=False)
class _Sums:
    powers: Array

    def merge(self, other: _Sums) -> _Sums:
        return _Sums(self.powers + other.powers)


def measure_skew_kurtosis(rows: Rows, moments: MomentSummary, engine: Engine) -> Array:
    """Return each column's skewness and kurtosis, shaped (k, 2). A constant's are NaN."""
    found = engine.reduce(
        partial(_sum_tile, rows.source, moments.mean[0], np.sqrt(np.diag(moments.cov[0]))),
        rows.tiles,
        title=engine.next_pass("measure"),
        size=rows.source.layout.nbytes,
        input_graph=rows.input_graph,
    )
    return four_moments(found.powers[0])[2]


def _sum_tile(source: Supplied, mean: Array, sd: Array, tile: Tile, pieces: Pieces) -> _Sums:
    return merge_all(
        _Sums(power_sums(np.asarray(block.values, np.float64), mean, sd, block.weights))
        for block in source.blocks(tile, pieces)
    )
