"""From the evidence of a scan to tests, outliers and a verdict."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from rvdask.core.arrays import correlations, reciprocal
from rvdask.core.guarantee import MeanGuarantee, MomentGuarantee
from rvdask.core.moments import MomentSummary
from rvdask.model.reference import Check, Reference
from rvdask.model.reference.whitening import Whitener
from rvdask.reports import battery
from rvdask.reports.battery import Finding, spread_evenly
from rvdask.reports.ecdf import Sketch
from rvdask.reports.maps import Maps
from rvdask.reports.moment_errors import Defects, eigenvalues_of, tilt, usual_range
from rvdask.reports.statistics import TAIL, Evidence, Scanner
from rvdask.reports.variables import Figures

#: The chance that a valid sample is flagged, over all of its tests together.
LEVEL = 0.001
#: The most variables for which every correlation is listed. All are tested in any case.
MOST_LISTED = 20
#: A report shows up to 12 variables, and picks 8 of any more.
_MOST_SHOWN, _PICKED = 12, 8
_WORST_ROWS = 20
_AS_NORMAL = " It was tested as a normal sample, because no target was given."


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
class Judgement:
    """All that a report says, each part worked out when it is first asked for."""

    source: str
    scanner: Scanner
    evidence: Evidence
    sketch: Sketch
    #: The groups of the sample, which share the chance of a false flag.
    groups: int = 1
    #: Whether a target was given or recorded.
    has_target: bool = True
    #: The sample's grid, if it has one.
    maps: Maps | None = None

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
        return usual_range(len(self.defects.eigenvalues), self._free_count)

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
        return self.reference.exact_part if self._meets_guarantee else ""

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

    @cached_property
    def tests(self) -> list[Finding]:
        return [*self._means(), *self._correlations(), *self._distances()]

    @cached_property
    def checks(self) -> list[Check]:
        joint, weighted = len(self.scanner.tested) > 0, self.scanner.weighted
        single, products = len(self.reference.single) > 0, self.evidence.products is not None
        free_variances = not self.exact_cov or self.reference.stated_sd is not None
        has_cov = self.reference.has_corr and bool(np.all(self.reference.has_sd))
        wanted = (
            (self._count_check, joint),
            (self._farthest_check, joint and not weighted),  # A light row may lie anywhere.
            (self._centre_check, joint and not self.exact_mean),
            (self._spectrum_check, joint and not self.exact_cov),
            (self._bulk_check, self.scanner.can_refit and self.exact_cov and has_cov),
            (self._variance_check, single and free_variances and not weighted),
            (self._moment_check, products and not (self.exact_mean and self.exact_cov)),
        )
        checks, whole = [make() for make, applies in wanted if applies], self.evidence.whole
        return checks + (self.reference.whole_checks(whole, self._free_count) if whole else [])

    @cached_property
    def trials(self) -> int:
        """How many tests the verdict allows for, the correlations that are not listed included."""
        listed = sum(not test.forced and test.kind != "correlation" for test in self.tests)
        pairs = 0 if self.exact_cov else math.comb(len(self.scanner.tested), 2)
        return listed + pairs + len(self.checks)

    @property
    def threshold(self) -> float:
        """The p-value below which one test flags the sample (Bonferroni)."""
        return LEVEL / max(self.trials, 1) / self.groups

    @cached_property
    def failures(self) -> list[Finding]:
        """The tests that flag the sample, worst first."""
        failed = [test for test in self.tests if test.pvalue < self.threshold]
        return sorted(failed, key=lambda test: (test.pvalue, -abs(test.statistic)))

    @cached_property
    def problems(self) -> list[str]:
        """A phrase for each way in which the sample is not valid."""
        problems = []
        if impossible := self.evidence.impossible:
            rows = "1 row is" if impossible == 1 else f"{impossible:,} rows are"
            problems.append(f"{rows} impossible under the target")
        if self._breaks_promise:
            problems.append(f"the moments are not exact (error {self._guarantee_error:.2g})")
        if self.failures:
            worst, count = self.failures[0], len(self.failures)
            problems.append(
                f"{count:,} of {self.trials:,} tests {'fail' if count > 1 else 'fails'} "
                f"(worst: {worst}, p {written(worst.pvalue, equals='= ')})"
            )
        problems += [check.problem for check in self.checks if check.pvalue < self.threshold]
        return list(dict.fromkeys(problems))

    @property
    def verdict(self) -> str:
        return self._conclusion if self.has_target else self._conclusion + _AS_NORMAL

    @cached_property
    def shown(self) -> list[int]:
        """The variables of the first table and of the plots.

        Of many, these are the scatter plot's two, those at fault, and others that vary.
        """
        sd = self.reference.sd
        if len(sd) <= _MOST_SHOWN:
            return list(range(len(sd)))
        picked = list(dict.fromkeys([*self.scanner.plotted, *self._at_fault()]))[:_PICKED]
        others = np.setdiff1d(np.flatnonzero(sd), picked).tolist()
        return sorted(picked + spread_evenly(others, _PICKED - len(picked)))

    def _at_fault(self) -> Iterator[int]:
        """Yield the variables that flag the sample, starting with those that the verdict names."""
        place = self.reference.names.index
        checks = [check for check in self.checks if check.pvalue < self.threshold]
        tested = [test.components for test in self.failures if len(test.components) <= 3]
        yield from self._largest_error or ()
        for names in [*tested[:1], *(check.components for check in checks)]:
            yield from map(place, names)
        if self.evidence.impossible or any(check.name == "farthest" for check in checks):
            yield self._wildest
        for names in sorted(tested, key=len):
            yield from map(place, names)

    @property
    def _wildest(self) -> int:
        """The variable that is furthest out of its bounds or, if none is, from its mean."""
        reference, found = self.reference, self.variables["achieved"]
        lower, upper = reference.support
        excess = np.maximum(lower - found.min, found.max - upper)
        reach = np.maximum(reference.mean - found.min, found.max - reference.mean)
        return int(np.argmax((excess if excess.max() > 0 else reach) * reciprocal(reference.sd)))

    @cached_property
    def _largest_error(self) -> tuple[int, ...] | None:
        """Where the moments are furthest off, if they flag the sample and no check says where."""
        failed = {check.name for check in self.checks if check.pvalue < self.threshold}
        failed |= {test.kind for test in self.failures[:1]}
        if not (self._breaks_promise or failed & {"mean", "correlation", "centre", "spectrum"}):
            return None
        reference, own = self.reference, self.variables
        target, achieved, per_sd = own["target"], own["achieved"], reciprocal(reference.target_sd)
        errors = np.abs(correlations(self.moments.cov)[1] - correlations(reference.cov)[1])
        errors = np.triu(errors) * reference.has_corr
        np.fill_diagonal(errors, np.nan_to_num(np.abs(achieved.sd - target.sd) * per_sd))
        means = np.nan_to_num(np.abs(achieved.mean - target.mean) * per_sd)
        if "moments" in failed or reference.matches(max(means.max(), errors.max())):
            return None
        if means.max() > errors.max():
            return (int(means.argmax()),)
        return divmod(int(errors.argmax()), len(errors))

    def _moment(self, places: tuple[int, ...]) -> tuple[str, str]:
        """Name a mean, or an entry of the covariance, and put its value beside the target's."""
        i, j, names = places[0], places[-1], self.reference.names
        if i != j:
            found, wanted = (correlations(of.cov)[1][i, j] for of in (self.moments, self.reference))
            return f"correlation of {names[i]} and {names[j]}", _beside(found, wanted)
        found, wanted = self.variables["achieved"], self.variables["target"]
        if len(places) == 1:
            return f"mean of {names[i]}", _beside(found.mean[i], wanted.mean[i])
        return f"variance of {names[i]}", f"sd {_beside(found.sd[i], wanted.sd[i])}"

    def _too_far_off(self, name: str, pvalue: float, *places: int) -> Check:
        moment, figures = self._moment(places)
        names = tuple(self.reference.names[j] for j in places)
        return Check(name, pvalue, f"the {moment} is too far off ({figures})", names)

    @property
    def _breaks_promise(self) -> bool:
        reference = self.reference
        return bool(reference.guarantee and reference.is_promised and not self._meets_guarantee)

    @property
    def _conclusion(self) -> str:
        if self.problems:
            flagged = f"Flagged: {'; '.join(self.problems)}."
            if self._largest_error is None:
                return flagged
            moment, figures = self._moment(self._largest_error)
            return f"{flagged} The largest error is in the {moment} ({figures})."
        if not self.trials:
            has_target = np.any(self.reference.has_sd)
            if self._meets_guarantee and not self.reference.matches(self._guarantee_error):
                error = self._guarantee_error
                return f"Passed: the moments are within their tolerance (error {error:.2g})."
            if self._meets_guarantee or (has_target and self.exact_mean and self.exact_cov):
                return "Passed: the moments are exact."
            return "Passed, though no test applies to this sample."
        least = min([test.pvalue for test in self.tests] + [check.pvalue for check in self.checks])
        tests = "its one test" if self.trials == 1 else f"all {self.trials:,} tests"
        return f"Passed {tests} (smallest p-value {least:.2g}, limit {self.threshold:.1g})."

    @cached_property
    def _meets_guarantee(self) -> bool:
        guarantee = self.reference.guarantee
        return guarantee is not None and guarantee.met_by(self._guarantee_error)

    @cached_property
    def _guarantee_error(self) -> float:
        assert self.reference.guarantee is not None
        return float(self.reference.guarantee.error(self.evidence.guaranteed).item())

    def _is_guaranteed(self, kind: type[MeanGuarantee]) -> bool:
        return self._meets_guarantee and isinstance(self.reference.guarantee, kind)

    @property
    def _free_count(self) -> float:
        """The independent rows for tests that ignore signs, in which a mirrored pair is one."""
        count = self.effective_count / (1 + self.reference.paired)
        return max(count - self.reference.lost_degrees, min(count, 2))

    def _names(self, components: np.ndarray, members: tuple[int, ...]) -> tuple[str, ...]:
        return tuple(self.reference.names[components[member]] for member in members)

    def _means(self) -> Iterator[Finding]:
        single, moments = self.reference.single, self.moments
        means, pvalue_of = self.evidence.sums / moments.weight, battery.mean_pvalue
        if self.reference.stated_mean is not None:
            sd = np.sqrt(np.diag(moments.comoment) / moments.weight)
            single, pvalue_of = np.flatnonzero(sd), battery.student_pvalue
            means = (moments.mean - self.reference.stated_mean)[single] / sd[single]
        beyond_doubt = (np.abs(means) - 4 * self.reference.accuracy).clip(min=0)
        pvalues = pvalue_of(beyond_doubt, self.effective_count)
        for j, component in enumerate(single):
            test = Finding("mean", self._names(single, (j,)), float(means[j]), float(pvalues[j]))
            yield _forced(test, self.defects.mean_errors[component]) if self.exact_mean else test

    def _correlations(self) -> Iterator[Finding]:
        joint, corr = self.scanner.tested, correlations(self.evidence.scores.cov)[1]
        pairs: list[tuple[int, ...]] = self.scanner.selection.pairs
        if len(joint) <= MOST_LISTED:
            pairs = list(combinations(range(len(joint)), 2))
        elif not self.exact_cov:
            worst = divmod(int(np.abs(np.triu(corr, 1)).argmax()), len(joint))
            pairs = sorted({*pairs, worst} - {(0, 0)})
        values = np.array([corr[pair] for pair in pairs])
        pvalues = battery.correlation_pvalue(values, self._free_count)
        for (i, j), value, pvalue in zip(pairs, values.tolist(), pvalues.tolist(), strict=True):
            test = Finding("correlation", self._names(joint, (i, j)), value, pvalue)
            error = self.defects.cov_errors[joint[i], joint[j]]
            yield _forced(test, error) if self.exact_cov else test

    def _distances(self) -> Iterator[Finding]:
        reference, entries = self.reference, self.scanner.selection.entries
        distances = np.array([self.sketch.distance(i) for i in range(len(entries))])
        squared = np.array([kind == "sum_of_squares" for kind, _ in entries], bool)
        pvalues = (distances - reference.accuracy).clip(min=0)
        for which, count in (~squared, self.effective_count), (squared, self._free_count):
            pvalues[which] = battery.ks_pvalue(pvalues[which], count)
        for (kind, members), distance, pvalue in zip(entries, distances, pvalues, strict=True):
            if kind == "sum_of_squares" and len(members) > self.most_squares:
                continue
            names = self._names(
                reference.single if kind == "marginal" else reference.joint, members
            )
            yield Finding(kind, names, float(distance), float(pvalue))

    @property
    def most_squares(self) -> float:
        """The most variables whose sum of squares still follows chi-square.

        An exact covariance narrows that sum's spread, until with k + 1 rows it has none. Up to
        this many, the CDF moves by under a quarter of one over the root of n.
        """
        return 2 * math.sqrt(self._free_count) if self.exact_cov else math.inf

    def _count_check(self) -> Check:
        outliers, count = self.outliers, self._free_count
        found = outliers.count * count / self.moments.count
        pvalue = special.betainc(found, count - found + 1, TAIL) if found else 1.0
        problem = f"{outliers.count:,} outliers, where {outliers.expected:,.1f} are expected"
        return Check("outliers", float(pvalue), problem)

    def _farthest_check(self) -> Check:
        far = self.evidence.far[np.isfinite(self.evidence.far[:, 0])]
        square, row = far[0, :2] if len(far) else (0.0, 0)
        pvalue = self.moments.count * float(special.chdtrc(len(self.reference.joint), square))
        problem = f"row {int(row):,} lies too far out, at distance {math.sqrt(square):.3g}"
        return Check("farthest", min(pvalue, 1.0), problem)

    def _centre_check(self) -> Check:
        shift = (np.abs(self.evidence.scores.mean) - 4 * self.reference.accuracy).clip(min=0)
        pvalue = special.chdtrc(len(shift), self.effective_count * shift @ shift)
        if self.reference.stated_mean is not None:
            # This is Hotelling's test, which is 1 without rows to spare.
            count, rank = self.effective_count, len(shift)
            share = 1 / (1 + self.defects.mean_norm**2 * count / max(count - self.moments.ddof, 1))
            pvalue = special.betainc((count - rank) / 2, rank / 2, share) if count > rank else 1.0
        return Check("centre", float(pvalue), "the mean is too far off")

    def _spectrum_check(self) -> Check:
        values = eigenvalues_of(self.evidence.scores.cov)
        pvalue = battery.spectrum_pvalue(values, self._free_count)
        return Check("spectrum", pvalue, "the eigenvalues of the covariance are too far off")

    def _bulk_check(self) -> Check:
        """Test the dependence of ordinary rows. A few extreme ones can make a covariance exact."""
        ranks, count, joint = self.evidence.ranks, self._free_count, self.scanner.tested
        assert ranks is not None
        doubt = 20 * self.reference.accuracy
        corr = np.triu(correlations(ranks.cov)[1], 1)
        squares = np.diag(ranks.comoment) / ranks.weight + ranks.mean**2
        pair = divmod(int(np.abs(corr).argmax()), len(joint))
        of_pair = battery.correlation_pvalue(np.maximum(np.abs(corr[pair]) - doubt, 0), count)
        beyond_doubt = squares - (squares - 1).clip(-doubt, doubt)
        of_spreads = battery.uniform_variance_pvalue(beyond_doubt, count)
        if of_pair < of_spreads.min():
            names = self._names(joint, pair)
            fault = f"{' and '.join(names)} are {'more' if corr[pair] > 0 else 'less'} correlated"
        else:
            worst = int(of_spreads.argmin())
            names = self._names(joint, (worst,))
            fault = f"{names[0]} has {'more' if squares[worst] > 1 else 'less'} spread of its own"
        pvalue = float(min(of_pair, of_spreads.min())) * math.comb(len(joint) + 1, 2)
        problem = f"in the bulk of the rows, {fault} than the target implies"
        return Check("bulk", min(pvalue, 1.0), problem, names)

    def _variance_check(self) -> Check:
        single, count = self.reference.single, self._free_count
        squares = self.evidence.squares / self.moments.weight
        if (sd := self.reference.stated_sd) is not None:
            single, count = np.flatnonzero(sd), max(count - 1, 1)
            squares = np.diag(self.moments.comoment)[single] / sd[single] ** 2
            squares /= self.moments.weight - 1
        doubt = 20 * self.reference.accuracy
        pvalues = battery.variance_pvalue(squares - (squares - 1).clip(-doubt, doubt), count)
        if not len(pvalues):
            return Check("variances", 1.0, "")
        worst = int(pvalues.argmin())
        pvalue, j = min(float(pvalues[worst]) * len(pvalues), 1.0), int(single[worst])
        return self._too_far_off("variances", pvalue, j, j)

    def _moment_check(self) -> Check:
        expected, found = self.reference.expectation, self.evidence.products
        assert expected is not None
        assert found is not None
        pvalues = expected.pvalues(found, self._free_count)
        if expected.is_implied:
            # Values that were swapped to meet a Pearson target do not have the copula's ranks.
            pairs = np.ix_(expected.components, expected.components)
            own, wanted = (correlations(of.cov[pairs])[1] for of in (self.moments, self.reference))
            of_values = np.triu(battery.fisher_pvalue(own, wanted, self._free_count), 1)
            pvalues[1:, 1:] = np.maximum(pvalues[1:, 1:], of_values)
        tested = np.triu(np.full(pvalues.shape, not self.exact_cov))
        tested[0, 0], tested[0, 1:] = False, not self.exact_mean
        pvalues = np.where(tested, pvalues, 1.0)
        if (pvalue := float(pvalues.min() * tested.sum())) >= 1 or not tested.any():
            return Check("moments", 1.0, "")
        # A wrong mean moves the other products too, so it is named first.
        rows = pvalues[:1] if pvalues[0].min() * tested.sum() < LEVEL else pvalues
        i, j = divmod(int(rows.argmin()), len(pvalues))
        if 0 < i < j and expected.ranked and not expected.is_implied:
            names = self._names(expected.components, (i - 1, j - 1))
            figures = _beside(found.corr[i - 1, j - 1], expected.corr[i - 1, j - 1])
            problem = f"the rank correlation of {' and '.join(names)} is too far off ({figures})"
            return Check("moments", pvalue, problem, names)
        places = (int(expected.components[at - 1]) for at in (i, j) if at)
        return self._too_far_off("moments", pvalue, *places)


def _beside(found: float, wanted: float) -> str:
    """Return a figure and any target, with the digits that tell them apart.

    >>> _beside(0.12341, 0.686), _beside(100.00012, 100)
    ('0.1234 for a target of 0.686', '100.0001 for a target of 100')
    """
    if math.isnan(wanted):
        return f"{found:.3g}"
    digits = next((d for d in range(4, 17) if f"{found:.{d}g}" != f"{wanted:.{d}g}"), 4)
    return f"{found:.{digits}g} for a target of {wanted:.{digits}g}"


def _forced(test: Finding, error: float) -> Finding:
    return replace(test, statistic=float(error), pvalue=1.0, forced=True)


def written(pvalue: float, equals: str = "") -> str:
    """Return a p-value as it is shown.

    >>> written(0.03127), written(2.5e-7), written(0.0)
    ('0.031', '2.5e-07', '< 1e-99')
    """
    if pvalue < 1e-99:
        return "< 1e-99"
    return equals + (f"{pvalue:.3f}" if pvalue >= 0.001 else f"{pvalue:.1e}")
