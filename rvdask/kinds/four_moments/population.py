"""Variables with a skewness and a kurtosis, as what is drawn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.core.job import Job
from rvdask.core.power_sums import SKEW_AND_KURTOSIS
from rvdask.core.target import Target
from rvdask.model.population import Population


@dataclass(frozen=True, eq=False, kw_only=True)
class FourMomentPopulation(Population[Target]):
    """Variables of which a skewness or a kurtosis is given, beside the mean and covariance."""

    @property
    def title(self) -> str:
        return "Four moments"

    @property
    def settings(self) -> Job:
        return super().settings | four_moment_settings(self.target)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | four_moment_settings(self.target)


def four_moment_settings(target: Target) -> Job:
    """Return a job's skewness and kurtosis. JSON has no NaN, so a free one is None."""
    job: Job = {}
    for name in SKEW_AND_KURTOSIS:
        if (values := getattr(target, name)) is not None:
            job[name] = [None if np.isnan(value) else value for value in values.tolist()]
    return job
