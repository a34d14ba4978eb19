"""The pass that measures a user's sample, for ``like``, `moments` and `correct`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.buffers import scratch
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.layout import Pieces, Span, Tile, Tiling
from rvdask.core.moments import Moments, MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.core.target import LARGEST_SD, SMALLEST_SD, check_size
from rvdask.core.text import counted
from rvdask.engine.executor import Engine
from rvdask.files.file import File
from rvdask.files.formats.common import piece_rows
from rvdask.options import Options
from rvdask.options.parsing import check_storage_options
from rvdask.sample.groups import warn_of_pooling
from rvdask.sample.opening import open_sample
from rvdask.sample.prices import check_prices
from rvdask.sample.reading import run_lengths
from rvdask.sample.sample import Sample, check_shape
from rvdask.sample.screening import Survey, is_costly, may_have_totals
from rvdask.sample.select import Rows, select_rows
from rvdask.sample.sketch import Column
from rvdask.sample.skew_kurtosis import measure_shape
from rvdask.sample.source import Supplied, digest_of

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


def moments(options: Options) -> Moments:
    """Return the moments of the option ``input``."""
    check_storage_options(options)
    with Engine(options) as engine:
        return _moments_of(open_table(options, engine), options, engine)[1]


def _moments_of(
    sample: Sample, options: Options, engine: Engine, is_local: bool = False
) -> tuple[Rows, Moments]:
    rows, summary = measure(sample, options, engine, is_local)
    found = Moments(
        summary.count, summary.mean[0], summary.cov[0], summary.ddof, names=sample.names
    )
    if not options.has("match"):
        return rows, found
    skew, kurtosis = measure_shape(rows, summary, engine).T.copy()
    return rows, replace(found, skew=skew, kurtosis=kurtosis)


def measure_like(options: Options, engine: Engine) -> tuple[Labels, Moments, list[Column]]:
    """Return the names, moments and columns of ``like``. Only a store is left to the workers."""
    sample = open_like(options, engine, to_measure=True)
    if options.has("n") and not options.has("columns"):
        warn_of_pooling(sample)
    if not options.has("input"):
        check_prices(sample, are_steps=options.has("times"))
    with _engine_for(options.like, engine) as reader:
        is_local = reader is not engine
        rows, found = _moments_of(sample, _as_input(options), reader, is_local)
    own = enumerate(zip(found.mean.tolist(), np.sqrt(np.diag(found.cov)).tolist(), strict=True))
    return sample.names, found, [Column(rows, is_local, j, mean, sd) for j, (mean, sd) in own]


def open_like(options: Options, engine: Engine, to_measure: bool = False) -> Sample:
    """Open the option ``like``, with any weights that are meant for it."""
    with _engine_for(options.like, engine) as reader:
        return open_table(_as_input(options), reader, "like", to_measure=to_measure)


def _as_input(options: Options) -> Options:
    """Return the options by which ``like`` is read. Where there is an input, weights are its."""
    like = options.like
    if isinstance(like, list | tuple) or getattr(like, "dtype", None) == np.dtype(object):
        from rvdask.sample.frames import as_frame

        like = as_frame("like", like)  # Its rows may hold text, as a frame's do.
    unread = ("names", "weights", "dim") if options.has("input") else ("names",)
    return options.without(*unread).updated(input=like)


def _engine_for(like: object, engine: Engine) -> AbstractContextManager[Engine]:
    if isinstance(like, str) and (File.at(like).is_store or File.at(like).is_recipe):
        return nullcontext(engine)
    return Engine(Options(scheduler="synchronous", progress=False))


def open_table(
    options: Options, engine: Engine, source: str = "The sample", *, to_measure: bool = True
) -> Sample:
    """Open a sample that has a single covariance matrix, of a size that can be held."""
    sample = open_sample(options, engine, source, to_measure=to_measure)
    if sample.pieces and sample.batches:  # A table's batches matter only to a standard error.
        sample = sample.described(n=sample.values.shape[0], batches=None)
    check_shape(sample.source, sample.shape)
    check_size(len(sample.picked))
    return sample


def measure(
    sample: Sample, options: Options, engine: Engine, is_local: bool = False
) -> tuple[Rows, MomentSummary]:
    """Return a sample's rows, with their digests, and their moments as a stack of one.

    ``is_local`` has one task read it all in this process, where alone it may be within reach.
    """
    lengths = sample.pieces or run_lengths(sample.n, piece_rows(len(sample.labels)))
    rows, ddof = select_rows(sample, options, engine, lengths if is_local else ()), options.ddof
    if rows.count < (least := max(ddof + 1, 2 if is_local else 1)):
        raise InputError(
            f"{sample.source} has {counted(rows.count, 'complete row')}, too few for "
            f"a covariance with ddof={ddof}. Give at least {least}."
        )
    is_screened = sample.schema.job or isinstance(options.input, Sample) or not is_costly(sample)
    survey = partial(Survey.of, range(len(sample.picked)), may_have_totals(sample))
    found = engine.reduce(
        partial(_measure_tile, rows.source, ddof, None if is_screened else survey),
        Tiling(1, rows.count, 1, rows.count) if is_local else rows.tiles,
        title=engine.next_pass("measure"),
        size=rows.source.layout.nbytes,
        input_graph=rows.input_graph,
        result_values=len(sample.picked) ** 2 // 2,
    )
    _check(found, rows.source)
    if found.survey:
        found.survey.check(sample, options.na_values)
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
    digest = digest_of(replace(block, values=values))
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
    for j in np.flatnonzero(~(variances <= LARGEST_SD**2)).tolist():
        raise InputError(
            f"{name}: column {labels[j]!r} is too large to be squared. Change its units."
        )
    least = np.minimum(variances, np.diag(moments.comoment[0]))
    for j in np.flatnonzero(found.varies & (least < SMALLEST_SD**2)).tolist():
        raise InputError(
            f"{name}: column {labels[j]!r} has an sd below {SMALLEST_SD:g}, too small to be "
            "squared. Change its units."
        )
