"""A sample beside its reference: its moments, their errors, and its outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rvdask.core.arrays import Indices, correlations
from rvdask.core.guarantee import MeanGuarantee, MomentGuarantee
from rvdask.core.moments import MomentSummary
from rvdask.model.reference import Reference
from rvdask.model.reference.whitening import Whitener
from rvdask.reports.ecdf import Ecdf
from rvdask.reports.moment_errors import Defects, tilt, usual_range
from rvdask.reports.statistics import TAIL, Evidence, Scanner
from rvdask.reports.variables import Figures

_WORST_ROWS = 20


@dataclass(frozen=True)
class Outliers:
    """The rows beyond a radius, and the impossible ones, whose distance is infinite."""

    count: int
    expected: float
    radius: float | None
    rows: list[int]
    distances: list[float]
    tilt: float | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """The figures that follow from a scan, each worked out when it is first asked for."""

    scanner: Scanner
    evidence: Evidence
    ecdf: Ecdf

    @property
    def reference(self) -> Reference:
        return self.scanner.reference

    @cached_property
    def moments(self) -> MomentSummary:
        return self.evidence.moments

    @property
    def effective_count(self) -> float:
        """The rows, or as many equal ones as would be as precise as these weighted ones (Kish)."""
        return self.moments.effective_count

    @cached_property
    def variables(self) -> dict[str, Figures]:
        """Each variable's figures: those of its target, and those that the sample has."""
        assert self.evidence.profile is not None
        achieved = Figures.achieved(self.moments, self.evidence.profile)
        return {"target": Figures.wanted(self.reference), "achieved": achieved}

    @cached_property
    def defects(self) -> Defects:
        reference, moments = self.reference, self.moments
        whitener = reference.whitener
        if self.reference.stated_mean is not None:
            whitener = replace(whitener, mean=self.reference.stated_mean)
        return Defects.of(moments.mean, moments.cov, reference.cov, whitener, self.effective_count)

    @cached_property
    def before(self) -> Defects | None:
        """The defects of the rows before their correction, where those are known."""
        if not (rows := self.reference.before):
            return None
        target, whitener = self.reference.cov, self.reference.whitener
        if rows.is_standard:
            target = np.eye(len(target))
            whitener = Whitener.of(np.zeros(len(target)), target, 0.5)
        return Defects.of(rows.mean, rows.cov, target, whitener, self.reference.count)

    @property
    def eigenvalue_range(self) -> tuple[float, float] | None:
        """Where a random sample's eigenvalues mostly lie. It is known only for normal rows."""
        if not self.reference.is_normal:
            return None
        return usual_range(len(self.defects.eigenvalues), self.free_count)

    @cached_property
    def exact_mean(self) -> bool:
        return self._is_guaranteed(MeanGuarantee) or self.reference.matches(self.defects.mean_error)

    @cached_property
    def exact_cov(self) -> bool:
        return self._is_guaranteed(MomentGuarantee) or self.reference.matches(
            self.defects.cov_error
        )

    @property
    def exact_part(self) -> str:
        """What is exact of a covariance that is not exact as a whole, if anything is."""
        return self.reference.exact_part if self.meets_guarantee else ""

    @cached_property
    def outliers(self) -> Outliers:
        evidence, count = self.evidence, self.moments.count
        inner, beyond = evidence.inner, evidence.outer
        measured = len(self.reference.joint) > 0
        has_axes = beyond and inner and inner.weight**2 > (inner.ddof + 1) * inner.weight_squares
        return Outliers(
            count=round(float(count * beyond.weight / self.moments.weight)) if beyond else 0,
            expected=TAIL * count if measured else 0.0,
            radius=math.sqrt(self.scanner.squared_radius) if measured else None,
            rows=[int(row) for row in evidence.far[:_WORST_ROWS, 1]],
            distances=np.sqrt(evidence.far[:_WORST_ROWS, 0]).tolist(),
            tilt=tilt(self.moments.cov, inner.cov, count) if has_axes and inner else None,
        )

    @property
    def most_squares(self) -> float:
        """The most variables whose sum of squares still follows chi-square.

        An exact covariance narrows that sum's spread, until with k + 1 rows it has none. Up to
        this many, the CDF moves by under a quarter of one over the root of n.
        """
        return 2 * math.sqrt(self.free_count) if self.exact_cov else math.inf

    @cached_property
    def meets_guarantee(self) -> bool:
        guarantee = self.reference.guarantee
        return guarantee is not None and guarantee.met_by(self.guarantee_error)

    @cached_property
    def guarantee_error(self) -> float:
        assert self.reference.guarantee is not None
        return float(self.reference.guarantee.error(self.evidence.guaranteed).item())

    def _is_guaranteed(self, kind: type[MeanGuarantee]) -> bool:
        return self.meets_guarantee and isinstance(self.reference.guarantee, kind)

    @property
    def free_count(self) -> float:
        """The independent rows for tests that ignore signs, in which a mirrored pair is one."""
        count = self.effective_count / (1 + self.reference.paired)
        return max(count - self.reference.lost_degrees, min(count, 2))

    def names_of(self, components: Indices, members: tuple[int, ...]) -> tuple[str, ...]:
        """Name the variables at some places in ``components``."""
        return tuple(self.reference.names[components[member]] for member in members)

    def describe_moment(self, places: tuple[int, ...]) -> tuple[str, str]:
        """Name a mean, or an entry of the covariance, and put its value beside the target's."""
        i, j, names = places[0], places[-1], self.reference.names
        if i != j:
            found, wanted = (correlations(of.cov)[1][i, j] for of in (self.moments, self.reference))
            return f"correlation of {names[i]} and {names[j]}", beside_target(found, wanted)
        found, wanted = self.variables["achieved"], self.variables["target"]
        if len(places) == 1:
            return f"mean of {names[i]}", beside_target(found.mean[i], wanted.mean[i])
        return f"variance of {names[i]}", f"sd {beside_target(found.sd[i], wanted.sd[i])}"


def beside_target(found: float, wanted: float) -> str:
    """Return a figure and any target, with the digits that tell them apart.

    >>> beside_target(0.12341, 0.686), beside_target(100.00012, 100)
    ('0.1234 for a target of 0.686', '100.0001 for a target of 100')
    """
    if math.isnan(wanted):
        return f"{found:.3g}"
    digits = next((d for d in range(4, 17) if f"{found:.{d}g}" != f"{wanted:.{d}g}"), 4)
    return f"{found:.{digits}g} for a target of {wanted:.{digits}g}"
