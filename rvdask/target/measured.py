"""The moments of a user's table, for `rvdask.moments` and for the option ``like``."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.layout import Pieces
from rvdask.core.moments import EnsembleMoments, Moments
from rvdask.core.target import MAX_COMPONENTS
from rvdask.engine.executor import Engine
from rvdask.files.file import File
from rvdask.options import Options
from rvdask.options.execution import IN_THIS_THREAD
from rvdask.options.parsing import check_storage_options
from rvdask.sample.groups import warn_of_pooling
from rvdask.sample.measure import as_table, measure, measure_skew_kurtosis, open_table
from rvdask.sample.opening import open_sample
from rvdask.sample.prices import check_prices
from rvdask.sample.runs import run_lengths
from rvdask.sample.sample import Sample
from rvdask.sample.screening import screen
from rvdask.sample.select import Rows, select_rows
from rvdask.sample.sketch import MeasuredColumn

#: The most values of an ensemble, which is held in memory as its loadings.
_ENSEMBLE_VALUES = 2**28


def moments(options: Options) -> Moments | EnsembleMoments:
    """Return the moments of the option ``input``."""
    check_storage_options(options)
    with Engine(options.execution) as engine:
        sample = open_sample(options.input, options.reading, engine, to_measure=True)
        if sample.grid and len(sample.picked) > MAX_COMPONENTS and not options.has("match"):
            return _ensemble_of(sample, options, engine)
        return _moments_of(_decayed(as_table(sample), options), options, engine)[1]


def measure_ensemble(options: Options) -> EnsembleMoments:
    """Return the moments of ``like``, as those of an ensemble."""
    own = as_input(options.without("ddof") if options.has("batches") else options)
    with Engine(IN_THIS_THREAD) as reader:
        return _ensemble_of(open_sample(own.input, own.reading, reader, "like"), own, reader)


def _ensemble_of(sample: Sample, options: Options, engine: Engine) -> EnsembleMoments:
    """Measure a sample of few rows. Each row but the first gives one factor."""
    count, k = sample.values.shape
    if count > MAX_COMPONENTS or count * k > _ENSEMBLE_VALUES:
        raise InputError(
            f"{sample.source} has {count:,} rows of {k:,} cells: too many cells for a covariance "
            "matrix, and too many rows to take each as a factor. Give fewer of either."
        )
    if not sample.is_screened:
        screen(sample, options.na_values, engine)
    sample = _decayed(sample.described(n=count, batches=None), options)
    rows = select_rows(sample, options.reading, engine, run_lengths(count, count))
    blocks = [block for tile in rows.tiles for block in rows.source.blocks(tile, Pieces())]
    values = np.concatenate([block.values[0] for block in blocks], dtype=np.float64)
    weights = np.concatenate(
        [np.ones(b.span.size) if b.weights is None else b.weights[0] for b in blocks]
    )
    values, weights = values[weights > 0], weights[weights > 0]
    totals = np.cumsum(weights)
    divisor = totals[-1] - options.ddof * (weights @ weights) / totals[-1] if len(totals) else 0
    if len(values) < 2 or divisor <= 0:
        raise InputError(f"{sample.source} has too few rows that count for a covariance.")
    # Welford's updates: each row's distance from the mean of those before it. No choice of
    # LAPACK's enters, and the loadings of a constant cell are exactly zero.
    mean, loadings = values[0].copy(), np.empty((values.shape[1], len(values) - 1))
    for i in range(1, len(values)):
        step, share = values[i] - mean, weights[i] / totals[i]
        loadings[:, i - 1] = step * np.sqrt(share * totals[i - 1] / divisor)
        mean += share * step
    return EnsembleMoments(sample.names, rows.count, mean, loadings, options.ddof, sample.grid)


def _decayed(sample: Sample, options: Options) -> Sample:
    """Apply any ``halflife``, unless the input is a group of a table that has had it applied."""
    if options.halflife is None or isinstance(options.input, Sample):
        return sample
    from rvdask.sample.decay import with_decay  # It needs pandas, which is slow to import.

    return with_decay(sample, options.halflife, options.by)


def _moments_of(
    sample: Sample, options: Options, engine: Engine, is_local: bool = False
) -> tuple[Rows, Moments]:
    rows, summary = measure(sample, options.reading, options.ddof, engine, is_local)
    found = Moments(
        summary.count,
        summary.mean[0],
        summary.cov[0],
        summary.ddof,
        names=sample.names,
        grid=sample.grid,
    )
    if not options.has("match"):
        return rows, found
    skew, kurtosis = measure_skew_kurtosis(rows, summary, engine).T.copy()
    return rows, replace(found, skew=skew, kurtosis=kurtosis)


def measure_like(options: Options, engine: Engine) -> tuple[Labels, Moments, list[MeasuredColumn]]:
    """Return the names, moments and columns of ``like``. Only a store is left to the workers."""
    sample = open_like(options, engine, to_measure=True)
    if options.has("n") and not options.has("columns"):
        warn_of_pooling(sample)
    if not options.has("input"):
        check_prices(sample, are_steps=options.has("times"))
    with _engine_for(options.like, engine) as reader:
        is_local = reader is not engine
        # Batches are averaged, so their ddof=0 must not shrink the distribution as well.
        own_options = as_input(options.without("ddof") if options.has("batches") else options)
        rows, found = _moments_of(sample, own_options, reader, is_local)
    own = enumerate(zip(found.mean.tolist(), np.sqrt(np.diag(found.cov)).tolist(), strict=True))
    return (
        sample.names,
        found,
        [MeasuredColumn(rows, is_local, j, mean, sd) for j, (mean, sd) in own],
    )


def open_like(options: Options, engine: Engine, to_measure: bool = False) -> Sample:
    """Open the option ``like``, with any weights that are meant for it."""
    with _engine_for(options.like, engine) as reader:
        own = as_input(options)
        sample = open_table(own.input, own.reading, reader, "like", to_measure=to_measure)
        return _decayed(sample, own)


def as_input(options: Options) -> Options:
    """Return the options by which ``like`` is read. Where there is an input, weights are its."""
    like = options.like
    if isinstance(like, list | tuple) or getattr(like, "dtype", None) == np.dtype(object):
        from rvdask.sample.frames import as_frame

        like = as_frame("like", like)  # Its rows may hold text, as a frame's do.
    unread = ["names", "weights"] if options.has("input") else ["names"]
    if options.has("input") and options.dim not in getattr(like, "dims", ()):
        unread.append("dim")
    return options.without(*unread).updated(input=like)


def _engine_for(like: object, engine: Engine) -> AbstractContextManager[Engine]:
    if isinstance(like, str) and (File.at(like).is_store or File.at(like).is_recipe):
        return nullcontext(engine)
    return Engine(IN_THIS_THREAD)
