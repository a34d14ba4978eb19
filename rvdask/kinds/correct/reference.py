"""What a table is held to if its values were swapped or reordered, and no store says how nearly."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array, correlations, outer, spearman_of_latent
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.moments import MomentSummary
from rvdask.kinds.correct.guarantee import AllowanceGuarantee, rank_table
from rvdask.kinds.correct.order import SortedColumns
from rvdask.kinds.correct.swaps import Goal
from rvdask.model.examined import Examined
from rvdask.model.reference import AnyDistribution, Reference
from rvdask.options import Options
from rvdask.sampling.streams import Streams

#: The most values that are loaded into memory to find their gaps and ranks.
MOST_VALUES = 2**22
NO_RANKS = "The rank correlations are not checked here. To check them, report on a store."
_REMARK = (
    "The sample meets all that was given as nearly as its values allow, so it is taken to be "
    "corrected or reordered. To test its distribution, name one with marginals (--marginals)."
)


@dataclass(frozen=True, eq=False)
class _Attainable:
    """How near a sample's values can come to some correlations.

    Attributes
    ----------
    is_met
        Whether they are that near.
    gaps
        The spacing of each variable's repeated values, in its sd.
    """

    guarantee: AllowanceGuarantee
    is_met: bool
    gaps: Array


def as_given(
    examined: Examined, given: Reference, moments: MomentSummary, options: Options
) -> Reference | None:
    """Return the reference of just the parts that were given, if the sample meets them all."""
    ranked = options.has("rank_corr")
    n, sd, corr = moments.count, correlations(moments.cov)[0], correlations(given.cov)[1]
    if ranked:  # Without marginals, they were read as those of a normal distribution.
        corr = spearman_of_latent(corr)
    reach = _attainable(examined, given, moments, corr, ranked) if given.sd.all() else None
    if reach is None or not reach.is_met:
        return None
    has_mean = options.has("mean", "like") or bool(given.mean.any())
    has_sd = options.has("sd", "cov", "like") or not np.allclose(given.sd, 1)
    mean_miss = has_mean * np.abs(moments.mean - given.mean) / given.sd - reach.gaps / n
    sd_miss = has_sd * np.abs(sd / given.sd - 1) - reach.gaps**2 / n
    if not given.matches(max(mean_miss.max(), sd_miss.max())):
        return None
    return AnyDistribution.on(
        given,
        mean=given.mean if has_mean else moments.mean,
        cov=correlations(reach.guarantee.cov)[1] * outer(given.sd if has_sd else sd),
        origin=given.origin.partition(", with ")[0],
        guarantee=reach.guarantee,
        has_mean=has_mean,
        has_sd=has_sd,
        has_corr=not ranked,
        remarks=(*given.remarks, _REMARK),
    )


def as_recorded(
    examined: Examined, reference: Reference, moments: MomentSummary
) -> Reference | None:
    """Return the reference of a file that records its reordering, with what that guaranteed."""
    job, places = examined.job, list(examined.places)
    ranked = "rank_corr" in job
    if isinstance(corr := job["rank_corr" if ranked else "corr"], dict):  # It is only a digest.
        return None
    corr = np.array(corr, float)[np.ix_(places, places)]
    if not (reach := _attainable(examined, reference, moments, corr, ranked)):
        return None
    remarks = tuple(remark for remark in reference.remarks if remark != NO_RANKS)
    found = replace(reference, guarantee=reach.guarantee, expectation=None, remarks=remarks)
    if ranked:
        return replace(
            found, origin="the recorded rank_corr, and otherwise the sample's own moments"
        )
    return found


def _attainable(
    examined: Examined, reference: Reference, moments: MomentSummary, corr: Array, ranked: bool
) -> _Attainable | None:
    n, k, (sd, found) = moments.count, len(corr), correlations(moments.cov)
    if k < 2 or not sd.all():
        return None
    gaps, ranks = np.zeros(k), []
    if ranked or not reference.matches(float(np.abs(found - corr).max())):
        if n * k > MOST_VALUES or examined.is_weighted:
            return None
        columns = SortedColumns.of(examined.load(), reference.names, ranked, Streams(0))
        gaps, found = columns.gaps * np.sqrt(n), columns.correlations(columns.order)
        goal, divisor = columns.goal(reference.names, corr, ranked), n - moments.ddof
        if ranked:
            ranks = [rank_table(*columns.distinct(j), divisor, reference.dtype) for j in range(k)]
    else:
        goal = Goal.of(reference.names, corr, ranked, n, gaps, 0.0)
    exact = MomentGuarantee(
        mean=moments.mean,
        cov=moments.cov if ranked else corr * outer(sd),
        tolerance=reference.negligible,
        ddof=moments.ddof,
    )
    is_met = reference.matches(float((np.abs(goal.excess(found)) - goal.allowances).max()))
    return _Attainable(AllowanceGuarantee.within(exact, goal, range(k), ranks), is_met, gaps)
