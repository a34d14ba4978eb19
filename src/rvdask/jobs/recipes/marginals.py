"""The Shape options of `generate`: marginals joined by a copula, and the multivariate t."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn
from rvdask.core.promise import promise_of
from rvdask.core.target import Target
from rvdask.files.labels import listed
from rvdask.jobs.options import Options
from rvdask.jobs.running.recipe import Goal
from rvdask.maps.rotations import rotation_for
from rvdask.samplers.source import Source
from rvdask.samplers.student import Student

if TYPE_CHECKING:
    from rvdask.maps.marginals.copula import Copula


@one_blas_thread()
def goal(options: Options, *, exact: bool) -> Goal:
    """Return the map and the promise of a job that has ``marginals`` or ``rank_corr``."""
    # These load scipy.stats, which a job with only df does without.
    from rvdask.jobs.targets.shapes import resolve
    from rvdask.maps.marginals.mapping import map_of

    copula, job = resolve(options)
    if exact and (unbounded := _without_variance(copula)):
        raise InputError(
            f"The marginal of {listed(unbounded)} has no finite variance, so there is none for a "
            "sample to match. Use a law with a lighter tail, or exact=False (--no-exact)."
        )
    wanted = _target(copula)
    ddof, dtype, method = (options.value(name) for name in ("ddof", "dtype", "method"))
    job |= {"ddof": ddof, "method": method or "symmetric", "exact": exact}
    bounds = copula.bounds(dtype)
    promise = promise_of(
        wanted, ddof=ddof, dtype=dtype, exact=exact,
        bounds=bounds if np.isfinite(bounds).any() else None,
    )  # fmt: skip
    rotation = rotation_for(job["method"], options.value("sampler") != "random")
    mapping = map_of(copula, wanted, rotation, ddof, exact, dtype)
    rank = wanted.rank if copula.is_normal else len(wanted.names)
    return Goal(job, wanted.names, rank, mapping, promise)


def target(options: Options) -> Target:
    """Return the mean and covariance that ``marginals`` and the other options imply."""
    from rvdask.jobs.targets.shapes import resolve

    return _target(resolve(options)[0])


def student(source: Source, options: Options, *, exact: bool) -> Source:
    """Turn raw N(0, I) rows into the multivariate t's, with unit covariance."""
    df = options["df"]
    if df <= 2:
        raise InputError(
            f"df must be above 2, not {df:g}, since only then has the t a covariance. For heavier "
            "tails, give t marginals with exact=False (--no-exact)."
        )
    if exact and df <= 4:
        warn(
            f"With df={df:g} the t has no fourth moment, so a sample's covariance settles slowly "
            "and the exact correction is large and erratic, at any n. Use a df above 4, or "
            "exact=False (--no-exact)."
        )
    return Student(source, df, options.value("antithetic"))


def _without_variance(copula: Copula) -> list[str]:
    return [
        name for name, law in zip(copula.names, copula.laws, strict=True) if not law.has_variance
    ]


def _target(copula: Copula) -> Target:
    if unbounded := _without_variance(copula):
        warn(
            f"The marginal of {listed(unbounded)} has no finite variance. In the recorded target, "
            "the normal law with its median and its interquartile range stands in for it."
        )
    return copula.target()
