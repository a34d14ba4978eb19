"""Probability vectors, and transition matrices whose rows are independent ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np

from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.job import Job
from rvdask.core.layout import Axes
from rvdask.models.base import Model, layout_of, streams_of
from rvdask.models.probabilities.around import scatter_about
from rvdask.models.probabilities.guarantee import ProbabilityGuarantee
from rvdask.models.probabilities.named import named_distribution
from rvdask.models.probabilities.states import MATRICES, VECTORS, Form, StateDistribution
from rvdask.options import Options, in_groups, required
from rvdask.samplers.source import Source
from rvdask.transforms.simplex import Reweight, Unchanged

if TYPE_CHECKING:
    from rvdask.distributions.reference import Reference
    from rvdask.engine.executor import Engine
    from rvdask.models.recorded import RecordedJob


@dataclass(frozen=True, eq=False)
class ProbabilityVectors(Model):
    """Draws on the simplex, reweighted if their mean is to be exact."""

    distribution: StateDistribution

    form: ClassVar[Form] = VECTORS
    command = "simplex"
    title = "probabilities"
    reads = (*in_groups("Probabilities"), "exact")
    guarantee_type = ProbabilityGuarantee

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        n, form = required("n", options.n, "n=1000"), cls.form
        if options.has("around"):
            distribution = scatter_about(options, form, n)
        else:
            distribution = named_distribution(options, form)
        row_shape = (len(distribution.names),) * len(form.dims)
        layout = layout_of(options, row_shape, dense=form is VECTORS)
        return cls(layout, streams_of(options), distribution)

    @classmethod
    def recorded_axes(cls, job: Job) -> Axes:
        return dict.fromkeys(cls.form.dims, tuple(cast("list[str]", job["states"])))

    @classmethod
    def reference(cls, recorded: RecordedJob) -> Reference:
        from rvdask.distributions.reference.marginals import simplex_moments, simplex_reference
        from rvdask.distributions.simplex.component import component_law
        from rvdask.models.recorded import ONLY_A_DIGEST

        job, places, states = recorded.job, recorded.places, len(recorded.job["states"])
        if any(isinstance(value, dict) for value in job.values()):
            target = replace(recorded.stated(), guarantee=None, remarks=(ONLY_A_DIGEST,))
            return simplex_reference(target, states, "of a law that is not known")
        components = [component_law(job, place) for place in places]
        target = recorded.reference(*simplex_moments(components, places, states))
        guarantee = ProbabilityGuarantee(mean=target.mean, tolerance=recorded.tolerance)
        remark = "Each entry is tested against its own marginal, and each vector's sum against 1."
        target = replace(target, guarantee=target.guarantee and guarantee, remarks=(remark,))
        tabulated = job["law"] in ("normal", "triangular", "piecewise")
        return simplex_reference(target, states, job["law"], components, tabulated)

    @property
    def axes(self) -> Axes:
        return dict.fromkeys(self.form.dims, self.distribution.names)

    @property
    def source(self) -> Source:
        return self.distribution.source

    @cached_property
    def transform(self) -> Reweight | Unchanged:
        vectors = self.guarantee.mean.reshape(-1, self.layout.row_shape[-1])
        return Reweight(vectors) if self.distribution.exact else Unchanged()

    @cached_property
    def guarantee(self) -> ProbabilityGuarantee:
        mean = np.broadcast_to(self.distribution.mean, self.layout.row_shape).copy()
        # Rounding to float32 moves no probability, and so no mean, by more than this.
        rounding = 2.0**-25 if self.layout.dtype == "float32" else 0.0
        tolerance = BASE_TOLERANCE + rounding if self.distribution.exact else None
        return ProbabilityGuarantee(mean=mean, tolerance=tolerance)

    @property
    def settings(self) -> Job:
        return {"states": self.distribution.names, **self.distribution.settings}


class TransitionMatrices(ProbabilityVectors):
    """A probability vector for each state that a chain may leave."""

    form = MATRICES
    command = "markov"
