"""What a report holds a sample of four moments to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.power_sums import SKEW_AND_KURTOSIS
from rvdask.kinds.four_moments.guarantee import FourMomentGuarantee
from rvdask.model.examined import Examined
from rvdask.model.reference import AnyDistribution, Reference


def four_moment_reference(examined: Examined) -> Reference:
    """Return a job's moments. It states no distribution, so a report holds it to none."""
    free = np.full(len(examined.places), np.nan)
    skew, kurtosis = (
        free if (part := examined.part(name)) is None else part for name in SKEW_AND_KURTOSIS
    )
    found = AnyDistribution.on(examined.stated(), skew=skew, kurtosis=kurtosis).testing_moments()
    remark = "The skewness and kurtosis are not tested, since they need not be exact in these rows."
    if isinstance(found.guarantee, MomentGuarantee):
        exact = FourMomentGuarantee.extending(
            found.guarantee, skew_kurt=np.column_stack([skew, kurtosis])
        )
        found = replace(found, guarantee=exact)
        remark = (
            "The skewness and kurtosis are checked too, and must be within 1e-10 of the target."
        )
    return replace(found, remarks=(*found.remarks, remark))
