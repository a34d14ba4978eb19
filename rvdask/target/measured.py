"""The moments of a user's table, for `rvdask.moments` and for the option ``like``."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from rvdask.core.labels import Labels
from rvdask.core.moments import Moments
from rvdask.engine.executor import Engine
from rvdask.files.file import File
from rvdask.options import Options
from rvdask.options.execution import IN_THIS_THREAD
from rvdask.options.parsing import check_storage_options
from rvdask.sample.groups import warn_of_pooling
from rvdask.sample.measure import measure, measure_skew_kurtosis, open_table
from rvdask.sample.prices import check_prices
from rvdask.sample.sample import Sample
from rvdask.sample.select import Rows
from rvdask.sample.sketch import MeasuredColumn


def moments(options: Options) -> Moments:
    """Return the moments of the option ``input``."""
    check_storage_options(options)
    with Engine(options.execution) as engine:
        sample = _decayed(open_table(options.input, options.reading, engine), options)
        return _moments_of(sample, options, engine)[1]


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
        summary.count, summary.mean[0], summary.cov[0], summary.ddof, names=sample.names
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
        own_options = _as_input(options.without("ddof") if options.has("batches") else options)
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
        own = _as_input(options)
        sample = open_table(own.input, own.reading, reader, "like", to_measure=to_measure)
        return _decayed(sample, own)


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
    return Engine(IN_THIS_THREAD)
