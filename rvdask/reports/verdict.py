"""A report's verdict: which tests flag the sample, and which variables are at fault."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvdask.core.arrays import correlations, reciprocal
from rvdask.model.reference import Check
from rvdask.reports.battery import Outcome, spread_evenly
from rvdask.reports.checks import LEVEL, checks_of, tests_of
from rvdask.reports.comparison import Comparison
from rvdask.reports.maps import Maps

#: A report shows up to 12 variables, and picks 8 of any more.
_MOST_SHOWN, _PICKED = 12, 8
_AS_NORMAL = " It was tested as a normal sample, because no target was given."


@dataclass(frozen=True, eq=False)
class Judgement(Comparison):
    """All that a report says, each part worked out when it is first asked for."""

    source: str
    #: The groups of the sample, which share the chance of a false flag.
    groups: int = 1
    #: Whether a target was given or recorded.
    has_target: bool = True
    #: The sample's grid, if it has one.
    maps: Maps | None = None

    @cached_property
    def tests(self) -> list[Outcome]:
        return tests_of(self)

    @cached_property
    def checks(self) -> list[Check]:
        return checks_of(self)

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
    def failures(self) -> list[Outcome]:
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
            problems.append(f"the moments are not exact (error {self.guarantee_error:.2g})")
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

    @property
    def _breaks_promise(self) -> bool:
        reference = self.reference
        return bool(reference.guarantee and reference.is_promised and not self.meets_guarantee)

    @property
    def _conclusion(self) -> str:
        if self.problems:
            flagged = f"Flagged: {'; '.join(self.problems)}."
            if self._largest_error is None:
                return flagged
            moment, figures = self.describe_moment(self._largest_error)
            return f"{flagged} The largest error is in the {moment} ({figures})."
        if not self.trials:
            has_target = np.any(self.reference.has_sd)
            if self.meets_guarantee and not self.reference.matches(self.guarantee_error):
                error = self.guarantee_error
                return f"Passed: the moments are within their tolerance (error {error:.2g})."
            if self.meets_guarantee or (has_target and self.exact_mean and self.exact_cov):
                return "Passed: the moments are exact."
            return "Passed, though no test applies to this sample."
        least = min([test.pvalue for test in self.tests] + [check.pvalue for check in self.checks])
        tests = "its one test" if self.trials == 1 else f"all {self.trials:,} tests"
        return f"Passed {tests} (smallest p-value {least:.2g}, limit {self.threshold:.1g})."


def written(pvalue: float, equals: str = "") -> str:
    """Return a p-value as it is shown.

    >>> written(0.03127), written(2.5e-7), written(0.0)
    ('0.031', '2.5e-07', '< 1e-99')
    """
    if pvalue < 1e-99:
        return "< 1e-99"
    return equals + (f"{pvalue:.3f}" if pvalue >= 0.001 else f"{pvalue:.1e}")
