"""What a report holds some of a factor model's variables to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvdask.core.job import is_digest
from rvdask.core.labels import Labels, align, is_numbering
from rvdask.core.target import make_target
from rvdask.kinds.factors.guarantee import FactorGuarantee
from rvdask.kinds.factors.reading import resolve_factors
from rvdask.kinds.factors.target import FactorTarget, exposures, part_of
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import Elliptical
from rvdask.options import Options


def recorded_factors(examined: Examined) -> Elliptical:
    """Return the job's distribution. Of its guarantee, the means and variances are checked."""
    parts = [examined.job[name] for name in ("mean", "loadings", "specific_sd", "factor_cov")]
    if any(map(is_digest, parts)):
        return replace(examined.elliptical(), guarantee=None, remarks=(ONLY_A_DIGEST,))
    mean, loadings, specific_sd, factor_cov = (np.asarray(part, np.float64) for part in parts)
    factors = make_target(np.zeros(len(factor_cov)), factor_cov)
    whole = FactorTarget(tuple(examined.job["names"]), mean, loadings, specific_sd, factors)
    return _reference(examined, part_of(whole, examined.places))


def given_factors(examined: Examined, options: Options, given: str) -> Elliptical:
    """Return the distribution that a report's own options state."""
    options.refuse("cov", "corr", "like", "rank_corr", because="to a factor model")
    whole = resolve_factors(options.without("columns"))
    places = examined_places(examined, options, whole.names)
    return replace(_reference(examined, part_of(whole, places)), origin=f"as given ({given})")


def examined_places(examined: Examined, options: Options, names: Labels) -> Sequence[int]:
    """Return where the variables that are examined lie among those that the options state."""
    k, places = len(names), examined.places
    is_unlabelled = is_numbering(names) or examined.names == tuple(f"x{i}" for i in places)
    # The last variable is always among those examined, unless columns picks some.
    if options.has("columns") or not (is_unlabelled and places and places[-1] == k - 1):
        places = align(names, k, examined.names, "loadings", "the sample", subset=True)
    return places


def _reference(examined: Examined, target: FactorTarget) -> Elliptical:
    guarantee = FactorGuarantee(
        mean=target.mean,
        sd=target.sd,
        exposures=exposures(target),
        tolerance=examined.tolerance,
        ddof=examined.ddof,
    )
    return Elliptical.on(
        examined.reference(target.mean, target.cov),
        df=examined.job.get("df"),
        guarantee=None if examined.tolerance is None else guarantee,
        exact_part="exact in its variances",
    )
