"""The tests of a sample's variables, and the checks of the sample as a whole."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from rvdask.core.arrays import correlations
from rvdask.model.reference import Check
from rvdask.reports import battery
from rvdask.reports.battery import Outcome
from rvdask.reports.comparison import Comparison, beside_target
from rvdask.reports.moment_errors import eigenvalues_of
from rvdask.reports.statistics import TAIL

#: The chance that a valid sample is flagged, over all of its tests together.
LEVEL = 0.001
#: The most variables for which every correlation is listed. All are tested in any case.
MOST_LISTED = 20


def tests_of(found: Comparison) -> list[Outcome]:
    """Test the means, the correlations, and the distribution of each series in the battery."""
    return [*_means(found), *_correlations(found), *_distances(found)]


def checks_of(found: Comparison) -> list[Check]:
    """Make those checks of the whole sample that apply to it."""
    reference, scanner, evidence = found.reference, found.scanner, found.evidence
    joint, single = len(scanner.tested) > 0, len(reference.single) > 0
    free_variances = not found.exact_cov or reference.stated_sd is not None
    has_cov = reference.has_corr and bool(np.all(reference.has_sd))
    is_exact = found.exact_mean and found.exact_cov
    wanted = (
        (_count_check, joint),
        (_farthest_check, joint and not scanner.weighted),  # A light row may lie anywhere.
        (_centre_check, joint and not found.exact_mean),
        (_spectrum_check, joint and not found.exact_cov),
        (_bulk_check, scanner.can_refit and found.exact_cov and has_cov),
        (_variance_check, single and free_variances and not scanner.weighted),
        (_moment_check, evidence.products is not None and not is_exact),
    )
    checks, whole = [make(found) for make, applies in wanted if applies], evidence.whole
    return checks + (reference.whole_checks(whole, found.free_count) if whole else [])


def _means(found: Comparison) -> Iterator[Outcome]:
    single, moments = found.reference.single, found.moments
    means, pvalue_of = found.evidence.sums / moments.weight, battery.mean_pvalue
    if found.reference.stated_mean is not None:
        sd = np.sqrt(np.diag(moments.comoment) / moments.weight)
        single, pvalue_of = np.flatnonzero(sd), battery.student_pvalue
        means = (moments.mean - found.reference.stated_mean)[single] / sd[single]
    beyond_doubt = (np.abs(means) - 4 * found.reference.accuracy).clip(min=0)
    pvalues = pvalue_of(beyond_doubt, found.effective_count)
    for j, component in enumerate(single):
        test = Outcome("mean", found.names_of(single, (j,)), float(means[j]), float(pvalues[j]))
        yield _forced(test, found.defects.mean_errors[component]) if found.exact_mean else test


def _correlations(found: Comparison) -> Iterator[Outcome]:
    joint, corr = found.scanner.tested, correlations(found.evidence.scores.cov)[1]
    pairs: list[tuple[int, ...]] = found.scanner.selection.pairs
    if len(joint) <= MOST_LISTED:
        pairs = list(combinations(range(len(joint)), 2))
    elif not found.exact_cov:
        worst = divmod(int(np.abs(np.triu(corr, 1)).argmax()), len(joint))
        pairs = sorted({*pairs, worst} - {(0, 0)})
    values = np.array([corr[pair] for pair in pairs])
    pvalues = battery.correlation_pvalue(values, found.free_count)
    for (i, j), value, pvalue in zip(pairs, values.tolist(), pvalues.tolist(), strict=True):
        test = Outcome("correlation", found.names_of(joint, (i, j)), value, pvalue)
        error = found.defects.cov_errors[joint[i], joint[j]]
        yield _forced(test, error) if found.exact_cov else test


def _distances(found: Comparison) -> Iterator[Outcome]:
    reference, entries = found.reference, found.scanner.selection.entries
    distances = np.array([found.ecdf.distance(i) for i in range(len(entries))])
    squared = np.array([kind == "sum_of_squares" for kind, _ in entries], bool)
    pvalues = (distances - reference.accuracy).clip(min=0)
    for which, count in (~squared, found.effective_count), (squared, found.free_count):
        pvalues[which] = battery.ks_pvalue(pvalues[which], count)
    for (kind, members), distance, pvalue in zip(entries, distances, pvalues, strict=True):
        if kind == "sum_of_squares" and len(members) > found.most_squares:
            continue
        names = found.names_of(reference.single if kind == "marginal" else reference.joint, members)
        yield Outcome(kind, names, float(distance), float(pvalue))


def _forced(test: Outcome, error: float) -> Outcome:
    return replace(test, statistic=float(error), pvalue=1.0, forced=True)


def _count_check(found: Comparison) -> Check:
    outliers, count = found.outliers, found.free_count
    seen = outliers.count * count / found.moments.count
    pvalue = special.betainc(seen, count - seen + 1, TAIL) if seen else 1.0
    problem = f"{outliers.count:,} outliers, where {outliers.expected:,.1f} are expected"
    return Check("outliers", float(pvalue), problem)


def _farthest_check(found: Comparison) -> Check:
    far = found.evidence.far[np.isfinite(found.evidence.far[:, 0])]
    square, row = far[0, :2] if len(far) else (0.0, 0)
    pvalue = found.moments.count * float(special.chdtrc(len(found.reference.joint), square))
    problem = f"row {int(row):,} lies too far out, at distance {math.sqrt(square):.3g}"
    return Check("farthest", min(pvalue, 1.0), problem)


def _centre_check(found: Comparison) -> Check:
    shift = (np.abs(found.evidence.scores.mean) - 4 * found.reference.accuracy).clip(min=0)
    pvalue = special.chdtrc(len(shift), found.effective_count * shift @ shift)
    if found.reference.stated_mean is not None:
        # This is Hotelling's test, which is 1 without rows to spare.
        count, rank = found.effective_count, len(shift)
        share = 1 / (1 + found.defects.mean_norm**2 * count / max(count - found.moments.ddof, 1))
        pvalue = special.betainc((count - rank) / 2, rank / 2, share) if count > rank else 1.0
    return Check("centre", float(pvalue), "the mean is too far off")


def _spectrum_check(found: Comparison) -> Check:
    values = eigenvalues_of(found.evidence.scores.cov)
    pvalue = battery.spectrum_pvalue(values, found.free_count)
    return Check("spectrum", pvalue, "the eigenvalues of the covariance are too far off")


def _bulk_check(found: Comparison) -> Check:
    """Test the dependence of ordinary rows. A few extreme ones can make a covariance exact."""
    ranks, count, joint = found.evidence.ranks, found.free_count, found.scanner.tested
    assert ranks is not None
    doubt = 20 * found.reference.accuracy
    corr = np.triu(correlations(ranks.cov)[1], 1)
    squares = np.diag(ranks.comoment) / ranks.weight + ranks.mean**2
    pair = divmod(int(np.abs(corr).argmax()), len(joint))
    of_pair = battery.correlation_pvalue(np.maximum(np.abs(corr[pair]) - doubt, 0), count)
    beyond_doubt = squares - (squares - 1).clip(-doubt, doubt)
    of_spreads = battery.uniform_variance_pvalue(beyond_doubt, count)
    if of_pair < of_spreads.min():
        names = found.names_of(joint, pair)
        fault = f"{' and '.join(names)} are {'more' if corr[pair] > 0 else 'less'} correlated"
    else:
        worst = int(of_spreads.argmin())
        names = found.names_of(joint, (worst,))
        fault = f"{names[0]} has {'more' if squares[worst] > 1 else 'less'} spread of its own"
    pvalue = float(min(of_pair, of_spreads.min())) * math.comb(len(joint) + 1, 2)
    problem = f"in the bulk of the rows, {fault} than the target implies"
    return Check("bulk", min(pvalue, 1.0), problem, names)


def _variance_check(found: Comparison) -> Check:
    single, count = found.reference.single, found.free_count
    squares = found.evidence.squares / found.moments.weight
    if (sd := found.reference.stated_sd) is not None:
        single, count = np.flatnonzero(sd), max(count - 1, 1)
        squares = np.diag(found.moments.comoment)[single] / sd[single] ** 2
        squares /= found.moments.weight - 1
    doubt = 20 * found.reference.accuracy
    pvalues = battery.variance_pvalue(squares - (squares - 1).clip(-doubt, doubt), count)
    if not len(pvalues):
        return Check("variances", 1.0, "")
    worst = int(pvalues.argmin())
    pvalue, j = min(float(pvalues[worst]) * len(pvalues), 1.0), int(single[worst])
    return _too_far_off(found, "variances", pvalue, j, j)


def _moment_check(found: Comparison) -> Check:
    expected, products = found.reference.expectation, found.evidence.products
    assert expected is not None
    assert products is not None
    pvalues = expected.pvalues(products, found.free_count)
    if expected.is_implied:
        # Values that were swapped to meet a Pearson target do not have the copula's ranks.
        pairs = np.ix_(expected.components, expected.components)
        own, wanted = (correlations(of.cov[pairs])[1] for of in (found.moments, found.reference))
        of_values = np.triu(battery.fisher_pvalue(own, wanted, found.free_count), 1)
        pvalues[1:, 1:] = np.maximum(pvalues[1:, 1:], of_values)
    tested = np.triu(np.full(pvalues.shape, not found.exact_cov))
    tested[0, 0], tested[0, 1:] = False, not found.exact_mean
    pvalues = np.where(tested, pvalues, 1.0)
    if (pvalue := float(pvalues.min() * tested.sum())) >= 1 or not tested.any():
        return Check("moments", 1.0, "")
    # A wrong mean moves the other products too, so it is named first.
    rows = pvalues[:1] if pvalues[0].min() * tested.sum() < LEVEL else pvalues
    i, j = divmod(int(rows.argmin()), len(pvalues))
    if 0 < i < j and expected.ranked and not expected.is_implied:
        names = found.names_of(expected.components, (i - 1, j - 1))
        figures = beside_target(products.corr[i - 1, j - 1], expected.corr[i - 1, j - 1])
        problem = f"the rank correlation of {' and '.join(names)} is too far off ({figures})"
        return Check("moments", pvalue, problem, names)
    places = (int(expected.components[at - 1]) for at in (i, j) if at)
    return _too_far_off(found, "moments", pvalue, *places)


def _too_far_off(found: Comparison, name: str, pvalue: float, *places: int) -> Check:
    moment, figures = found.describe_moment(places)
    names = tuple(found.reference.names[j] for j in places)
    return Check(name, pvalue, f"the {moment} is too far off ({figures})", names)
