"""Whether a sample that records no job has the correlations that `correct` would give it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rvdask.core.arrays import Array, correlations, outer
from rvdask.core.guarantee import MomentGuarantee
from rvdask.distributions.reference import AnyDistribution, Reference
from rvdask.models.allowances import AllowanceGuarantee, rank_table
from rvdask.options import Options
from rvdask.reports.verdict import Judgement
from rvdask.samplers.streams import Streams
from rvdask.transforms.reorder import SortedColumns
from rvdask.transforms.swaps import CLOSEST, Goal

#: The gaps between values, and their ranks, are found in memory for at most so many.
MOST_VALUES = 2**22
_REMARK = (
    "The sample meets all that was given as nearly as its values allow, so it is taken to be "
    "corrected or reordered. To test its distribution, name one with marginals (--marginals)."
)


def if_rearranged(
    judged: Judgement, options: Options, load: Callable[[], Array]
) -> Reference | None:
    """Return the reference of just the parts that were given, if the sample meets them all.

    Whole numbers and reordered values can do so only to within a step.
    """
    given, moments, ranked = judged.reference, judged.moments, options.has("rank_corr")
    n, k, (sd, found) = moments.count, len(given.names), correlations(moments.cov)
    if k < 2 or not sd.all() or not given.sd.all():
        return None
    # Without marginals, rank correlations were read as those of a normal distribution.
    corr = correlations(given.cov)[1]
    corr = np.arcsin(corr / 2) * (6 / np.pi) if ranked else corr
    gaps, ranks, least = np.zeros(k), [], 0.0
    if ranked or not given.matches(float(np.abs(found - corr).max())):
        if n * k > MOST_VALUES or judged.scanner.weighted:
            return None
        columns = SortedColumns.of(load(), given.names, ranked, Streams(0))
        gaps, found = columns.gaps * np.sqrt(n), columns.correlations(columns.order)
        least, divisor = max(CLOSEST, 1 / n), n - moments.ddof
        ranks = [rank_table(*columns.distinct(j), divisor, given.dtype) for j in range(k * ranked)]
    goal = Goal.of(given.names, corr, ranked, n, gaps, least)
    has_mean = options.has("mean", "like") or bool(given.mean.any())
    has_sd = options.has("sd", "cov", "like") or not np.allclose(given.sd, 1)
    misses = (
        np.abs(goal.excess(found)) - goal.allowances,
        has_mean * np.abs(moments.mean - given.mean) / given.sd - gaps / n,
        has_sd * np.abs(sd / given.sd - 1) - gaps**2 / n,
    )
    if not given.matches(max(float(miss.max()) for miss in misses)):
        return None
    cov = moments.cov if ranked else corr * outer(sd)
    rounding = 2 * (1e-9 + 2 * given.rounding)
    exact = MomentGuarantee(mean=moments.mean, cov=cov, tolerance=rounding, ddof=moments.ddof)
    return AnyDistribution.on(
        given,
        mean=given.mean if has_mean else moments.mean,
        cov=correlations(cov)[1] * outer(given.sd if has_sd else sd),
        origin=given.origin.partition(", with ")[0],
        guarantee=AllowanceGuarantee.within(exact, goal, range(k), ranks),
        has_mean=has_mean,
        has_sd=has_sd,
        has_corr=not ranked,
        remarks=(*given.remarks, _REMARK),
    )
