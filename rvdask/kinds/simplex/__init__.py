"""Probability vectors, and transition matrices whose rows are independent ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np

from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.job import Job
from rvdask.core.labels import Labels
from rvdask.core.layout import Axes, Sizing
from rvdask.core.transform import Unchanged
from rvdask.kinds.simplex.around import scatter_about
from rvdask.kinds.simplex.guarantee import ProbabilityGuarantee
from rvdask.kinds.simplex.laws.base import SimplexDistribution
from rvdask.kinds.simplex.reading import MATRICES, PARAMETERS, VECTORS, Form, named_distribution
from rvdask.kinds.simplex.transform import Reweight
from rvdask.model import Model, layout_of, streams_of
from rvdask.options import Options, in_groups, required

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference


@dataclass(frozen=True, eq=False)
class ProbabilityVectors(Model):
    """Draws on the simplex, reweighted if their mean is to be exact."""

    names: Labels
    distribution: SimplexDistribution
    #: None where no mean was given, so that none can be exact.
    exact: bool | None

    form: ClassVar[Form] = VECTORS
    command = "simplex"
    title = "probabilities"
    reads = (*in_groups("Probabilities"), "exact")
    refuses: ClassVar[Mapping[str, str]] = {
        f"{name}+around": "with around, whose scatter is set by concentration"
        for name in (*PARAMETERS, "nonzeros")
    }
    guarantee_type = ProbabilityGuarantee

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        options.refuse("batches", because=f"to {cls.title}")  # An edited recipe may have them.
        n, form = required("n", options.n, "n=1000"), cls.form
        if options.has("around"):
            (names, distribution), exact = scatter_about(options, form, n), options.exact
        else:
            (names, distribution), exact = named_distribution(options, form), None
        sizing = None if form is VECTORS else Sizing.light(len(names) ** 2)
        layout = layout_of(options, (len(names),) * len(form.dims), sizing)
        return cls(layout, streams_of(options), names, distribution, exact)

    @classmethod
    def recorded_axes(cls, job: Job) -> Axes:
        return dict.fromkeys(cls.form.dims, tuple(cast("list[str]", job["states"])))

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        from rvdask.kinds.simplex.reference import recorded_simplex  # It loads SciPy.

        return recorded_simplex(examined)

    @property
    def axes(self) -> Axes:
        return dict.fromkeys(self.form.dims, self.names)

    @property
    def source(self) -> SimplexDistribution:
        return self.distribution

    @cached_property
    def transform(self) -> Reweight | Unchanged:
        vectors = self.guarantee.mean.reshape(-1, self.layout.row_shape[-1])
        return Reweight(vectors) if self.exact else Unchanged()

    @cached_property
    def guarantee(self) -> ProbabilityGuarantee:
        mean = np.broadcast_to(self.distribution.mean, self.layout.row_shape).copy()
        # Rounding to float32 moves no probability, and so no mean, by more than this.
        rounding = 2.0**-25 if self.layout.dtype == "float32" else 0.0
        tolerance = BASE_TOLERANCE + rounding if self.exact else None
        return ProbabilityGuarantee(mean=mean, tolerance=tolerance)

    @property
    def settings(self) -> Job:
        return {"states": self.names, **self.distribution.settings, "exact": self.exact}


class TransitionMatrices(ProbabilityVectors):
    """A probability vector for each state that a chain may leave."""

    form = MATRICES
    command = "markov"
