"""An exact sample with discrete marginals: their counts are fixed, and their values swapped."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.arrays import outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.guarantee import Guarantee, MomentGuarantee
from rvdask.core.layout import Layout
from rvdask.core.recorded_job import REACHED
from rvdask.core.target import Target, make_target, sd_of
from rvdask.core.transform import Parameters
from rvdask.kinds.correct.allowances import AllowanceGuarantee, rank_table
from rvdask.kinds.marginals import GaussianCopula
from rvdask.kinds.marginals.discrete.columns import DiscreteColumns
from rvdask.kinds.marginals.discrete.transform import DiscreteTransform
from rvdask.kinds.marginals.population import CopulaPopulation
from rvdask.kinds.normal.affine import Affine
from rvdask.kinds.normal.sampling import Sampling
from rvdask.options import Options
from rvdask.sampling.streams import Streams

if TYPE_CHECKING:
    from rvdask.kinds.marginals.copula import Copula
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference

_REMARK = (
    "A discrete variable's mean and sd are held to the nearest that whole counts allow, and its "
    "correlations with other discrete variables to the recorded tolerance."
)


@dataclass(frozen=True, eq=False)
class DiscreteCopula(GaussianCopula):
    """A copula whose discrete columns have fixed counts, beside any exact continuous ones."""

    @classmethod
    def with_guarantee(cls, found: Reference, examined: Examined) -> Reference:
        """Return the reference of an exact job's copula, with what that job guaranteed."""
        guarantee: Guarantee[Any] | None = None
        if examined.store:
            guarantee = cls.stored_guarantee(examined.store)
        elif all("fingerprint" not in marginal for marginal in examined.job["marginals"]):
            model = GaussianCopula.from_job(
                {n: v for n, v in examined.job.items() if n not in REACHED}
            )
            guarantee = model.guarantee if model else None
        part = found.guarantee and examined.guaranteed(guarantee).guarantee
        if found.expectation and found.expectation.is_implied:  # Swaps do not keep a copula.
            found = found.testing_moments()
        return replace(found, guarantee=part, remarks=(*found.remarks, _REMARK))

    @classmethod
    def if_exact(cls, found: Reference, copula: Copula, examined: Examined) -> Reference:
        """Return a copula's reference, with what an exact job of so many rows would guarantee."""
        k, options = len(copula.names), Options(ddof=examined.ddof)
        with suppress(InputError):  # No exact sample has these rows.
            layout = Layout(examined.count, (k,), None, examined.dtype)
            sampling = Sampling.of(options, layout.n, copula.names, k)
            population = CopulaPopulation(target=copula.target(), copula=copula)
            model = cls(layout, Streams(0), population, sampling)
            return replace(found, guarantee=model.guarantee, is_promised=False)
        return found

    @cached_property
    @one_blas_thread()
    def columns(self) -> DiscreteColumns:
        assert self.streams is not None
        copula, ddof = self.copula, self.sampling.ddof
        return DiscreteColumns.of(copula, copula.discrete, self.layout, self.streams, ddof)

    @cached_property
    def reached(self) -> Target:
        """The target, with the means and sds that the counts have."""
        mean, sd, places = self.target.mean.copy(), sd_of(self.target).copy(), self.copula.discrete
        mean[places] = [each.mean for each in self.columns.counts]
        sd[places] = [each.sd(self.sampling.ddof) for each in self.columns.counts]
        return make_target(mean, self.copula.pearson * outer(sd), self.target.names)

    @cached_property
    @one_blas_thread()
    def transform(self) -> DiscreteTransform:
        copula, sampling = self.copula, self.sampling
        # A t's own moments hang on its farthest rows, and are no guide to the ranks of the others.
        latent = Affine(copula.latent_target(), sampling.rotation, sampling.ddof, copula.df is None)
        return DiscreteTransform.of(copula, latent, self.columns, self.reached)

    @cached_property
    def guarantee(self) -> AllowanceGuarantee:
        columns, places = self.columns, self.copula.discrete
        ddof, dtype = self.sampling.ddof, self.layout.dtype
        bounds = self.copula.bounds(dtype)
        bounds[:, places] = np.transpose([each.values[[0, -1]] for each in columns.counts])
        whole = np.array([marginal.is_whole for marginal in self.copula.marginals])
        exact = MomentGuarantee.of(self.reached, ddof=ddof, dtype=dtype, exact=True, bounds=bounds)
        ranks = [
            rank_table(each.values, scores, self.layout.n - ddof, dtype)
            for each, scores in zip(columns.counts, columns.scores, strict=True)
        ]
        return AllowanceGuarantee.within(replace(exact, whole=whole), columns.goal, places, ranks)

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return the largest errors of the discrete columns, in the target's sd."""
        places = self.copula.discrete
        sd = sd_of(self.target)[places]
        errors = {
            "mean_error": float((np.abs(self.reached.mean - self.target.mean)[places] / sd).max()),
            "sd_error": float(np.abs(sd_of(self.reached)[places] / sd - 1).max()),
            "corr_error": self.transform.error(parameters),
        }
        return {name: error for name, error in errors.items() if error is not None}
