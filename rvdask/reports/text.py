"""A judgement in words and tables: the terminal's summary, and the parts that the page shares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rvdask.core.arrays import correlations, reciprocal
from rvdask.core.display import Table, rounded, short_name, text_table, wrapped
from rvdask.core.text import counted, one_line
from rvdask.model.reference import Check
from rvdask.reports.battery import KINDS, Outcome
from rvdask.reports.checks import MOST_LISTED
from rvdask.reports.moment_errors import Defects
from rvdask.reports.verdict import Judgement, written

BY_CONSTRUCTION = "exact by construction"
#: What the checks of the whole sample are called, where their JSON keys would not do.
_CHECK_LABELS = {
    "outliers": "number of outliers",
    "farthest": "farthest row",
    "centre": "all means together",
    "spectrum": "eigenvalues",
    "bulk": "dependence in the bulk",
    "memory": "memory of steps",
}


def figure(value: float) -> str:
    """Return a figure that may be anything from rounding to gross."""
    return f"{value:.3g}" if abs(value) >= 1e-3 or not value else f"{value:.1e}"


def distance(value: float) -> str:
    """Return a row's Mahalanobis distance, which is infinite if its distribution cannot give it."""
    return "impossible" if math.isinf(value) else f"{value:.2f}" if value < 1e4 else f"{value:.3g}"


def size(judged: Judgement) -> str:
    """Return the sample's size."""
    k, rank = len(judged.reference.names), len(judged.defects.eigenvalues)
    text = f"{counted(judged.moments.count, 'row')} of {counted(k, 'variable')}"
    return f"{text}, rank {rank:,}" if rank < k else text


def exactness(judged: Judgement) -> dict[str, str]:
    """Return how the mean and the covariance stand to their targets."""
    reference, defects = judged.reference, judged.defects

    def met(error: float) -> str:  # A guarantee of whole values leaves more than rounding.
        return "exact" if reference.matches(error) else f"nearly exact (error {error:.2g})"

    mean = met(defects.mean_error) if judged.exact_mean else "not exact"
    if not judged.exact_cov or reference.stated_sd is not None:
        cov = judged.exact_part or "not exact"
    elif reference.has_corr:
        is_exact = reference.matches(defects.cov_error)
        cov = "exact" if is_exact else judged.exact_part or _nearly_exact(judged)
    else:
        cov = judged.exact_part or "exact in its variances"
    if not np.any(reference.has_sd):
        is_met = reference.has_corr and judged.exact_cov
        cov = (
            f"{cov}, with no target for the variances" if is_met else "no target for the variances"
        )
    return {
        "mean": mean if np.any(reference.has_mean) else "no target",
        "covariance": cov,
    }


def _nearly_exact(judged: Judgement) -> str:
    """Split the covariance's error into the two that `generate` states."""
    (sd, corr), reference = correlations(judged.moments.cov), judged.reference
    errors = {
        "correlations": np.abs(corr - correlations(reference.cov)[1]).max(),
        "sds": (np.abs(sd - reference.sd) * reciprocal(reference.sd)).max(),
    }
    parts = (f"{name} within {e:.2g}" for name, e in errors.items() if not reference.matches(e))
    return (
        f"nearly exact ({', '.join(parts)})"
        if not reference.matches(max(errors.values()))
        else "exact"
    )


def variable_table(
    judged: Judgement, shown: Sequence[int], name_as: Callable[[str], str] = one_line
) -> Table:
    """Return two rows for each variable: its target's figures, and the sample's."""
    higher = ["skewness"] if judged.reference.kurtosis is None else ["skewness", "kurtosis"]
    table = [["variable", "", "mean", "sd", *higher, "min", "max"]]
    for j in shown:
        name, scale = name_as(judged.reference.names[j]), judged.variables["achieved"].sd[j]
        for side, figures in judged.variables.items():
            values = [figures.skew[j], figures.kurtosis[j]][: len(higher)]
            cells = [
                rounded(figures.mean[j], scale),
                rounded(figures.sd[j], figures.sd[j]),
                *(rounded(value, 1.0, 3) for value in values),
                *(
                    rounded(end, min(scale, abs(end)), 3)
                    for end in (figures.min[j], figures.max[j])
                ),
            ]
            if any(cells):
                table.append([name, side, *cells])
                name = ""
    return table


def defect_table(judged: Judgement) -> Table:
    """Return the defects: before the correction where that is known, now, and by chance alone."""
    before = judged.before
    labels = "whitened mean error", "whitened eigenvalues", "tilt of the axes", "covariance error"
    columns = [["", *labels]]
    columns += [["before", *_cells(before)]] if before else []
    columns.append(["corrected" if before else "this sample", *_cells(judged.defects)])
    if usual := judged.eigenvalue_range:
        count, rank = judged.effective_count, len(judged.defects.eigenvalues)
        # The largest of m normal errors is about sqrt(2 log m) of their sd.
        largest = math.sqrt(2 * math.log(rank * (rank + 1) / 2 + 2) / count) if rank else 0.0
        mean = math.sqrt(rank / count)
        columns.append(["usual by chance", f"{mean:.2g}", _span(*usual), "", f"{largest:.2g}"])
    return [list(row) for row in zip(*columns, strict=True)]


def _cells(defects: Defects) -> list[str]:
    values, tilt = defects.eigenvalues, defects.axis_tilt
    return [
        figure(defects.mean_norm),
        _span(values[-1], values[0]) if len(values) else "none",
        "no distinct axes" if tilt is None else f"{figure(tilt)} deg",
        figure(defects.cov_error),
    ]


def _span(low: float, high: float) -> str:
    return " to ".join(f"{max(end, 0):.4f}" if end < 1e4 else f"{end:.3g}" for end in (low, high))


def outlier_sentence(judged: Judgement) -> str:
    """Return how many outliers there are, and what they do."""
    found = judged.outliers
    rows = counted(found.count, "row") if found.count else "no rows"
    if found.radius is None:
        return f"{rows} with impossible values"
    if judged.scanner.weighted and found.rows:
        rows = f"the weight of {counted(found.count, 'row')}"
    usual = "expected" if judged.reference.tests_scores else "in a normal sample"
    text = f"{rows} beyond distance {found.radius:.2f} ({found.expected:,.1f} {usual})"
    return text + ("" if found.tilt is None else f", tilting the axes by {figure(found.tilt)} deg")


def outlier_table(judged: Judgement) -> Table:
    """Return the farthest rows."""
    worst = zip(judged.outliers.rows[:7], judged.outliers.distances, strict=False)
    head = ["row, counted from 0", "Mahalanobis distance"]
    return [head, *([str(row), distance(far)] for row, far in worst)]


def kind_table(judged: Judgement) -> Table:
    """Return the worst test of each kind."""
    table = [["test", "count", "smallest p-value", "found in"]]
    for kind in KINDS:
        if tests := [test for test in judged.tests if test.kind == kind]:
            worst = min(tests, key=lambda test: test.pvalue)
            cells = (
                ["", BY_CONSTRUCTION] if worst.forced else [written(worst.pvalue), members(worst)]
            )
            table.append([kind.replace("_", " "), f"{len(tests):,}", *cells])
    if judged.checks:
        least = min(judged.checks, key=lambda check: check.pvalue)
        cells = [written(least.pvalue), _label(least)]
        table.append(["whole sample", str(len(judged.checks)), *cells])
    return table


def detail_table(judged: Judgement) -> Table:
    """Return every test and check, worst first."""
    rows = [
        (test.pvalue, [test.kind.replace("_", " "), members(test), figure(test.statistic)])
        for test in judged.tests
        if not test.forced
    ]
    rows += [(check.pvalue, ["whole sample", _label(check), ""]) for check in judged.checks]
    table = [["test", "of", "statistic", "p-value", "P(better)", ""]]
    for pvalue, cells in sorted(rows, key=lambda row: row[0]):
        better = f"{1 - pvalue:.3f}" if pvalue > 0.0005 else "> 0.999"
        mark = "fails" if pvalue < judged.threshold else ""
        table.append([*cells, written(pvalue), better, mark])
    return table


def _label(check: Check) -> str:
    return _CHECK_LABELS.get(check.name, check.name)


def members(test: Outcome) -> str:
    """Return the variables of a test."""
    return test.members(short_name)


def remarks(judged: Judgement) -> Iterator[str]:
    """Yield what must be known in order to read the figures rightly."""
    reference, scanner = judged.reference, judged.scanner
    if reference.before:
        yield f'"Before" is {reference.before.meaning}.'
    yield from reference.remarks
    if not reference.has_corr and len(reference.names) > 1:
        yield "The Pearson correlations have no target, so the errors use the sample's own."
    if scanner.weighted:
        yield (
            f"The rows are weighted, and are as precise as {judged.effective_count:,.0f} equal "
            "ones. Every figure but the minimum and the maximum uses the weights."
        )
    if reference.paired:
        yield "The rows are mirrored pairs. A pair counts once in correlations and squares."
    joint, pairs = len(scanner.tested), len(scanner.selection.pairs)
    if reference.single.size and not reference.is_normal:
        yield "Before the tests, the values are transformed so that a valid sample's are normal."
    if joint == 1 < len(reference.names):
        name = short_name(reference.names[scanner.tested[0]])
        yield (
            f"Outliers are looked for in {name} alone. The other variables are constant, follow "
            "from it, or have ties."
        )
    elif 0 < joint < len(reference.names):
        yield (
            f"The tests of several variables together use {joint:,} of the "
            f"{len(reference.names):,}. The others are constant, follow from those, or have ties."
        )
    if reference.expectation and not judged.exact_cov:
        columns = "ranks" if reference.expectation.ranked else "values"
        text = f'The check "moments" tests the means, variances and correlations of the {columns}.'
        if reference.expectation.is_implied:
            text += " A pair fails only if its Pearson correlation is off too."
        yield text
    if pairs < math.comb(joint, 2):
        sizes = ", ".join(f"{len(group):,}" for group in scanner.selection.groups)
        text = (
            f"Sums, differences and squares are tested for {pairs} pairs of neighbours, evenly "
            f"spread, and sums and squares also for the first {sizes} variables."
        )
        if joint > MOST_LISTED and not judged.exact_cov:
            text += (
                " Every correlation is tested, but only those pairs and the worst one are listed."
            )
        yield text
    if joint > judged.most_squares:
        yield (
            f"Sums of more than {int(judged.most_squares):,} squares are left out: with so few "
            "rows, an exact covariance leaves them almost no room to vary."
        )
    if judged.exact_cov and judged.tests:
        yield "Exact moments improve every fit, so the p-values tend to be high."
    if (bound := scanner.binning.bound) and scanner.selection.entries:
        likely = scanner.binning.likely_bound
        text = f"Streamed in bins, the Kolmogorov-Smirnov distances are off by at most {bound:.1e}"
        if likely < bound / 2:
            text += f", and for random rows by about {likely:.1e}"
        yield f"{text}."


def summary(judged: Judgement) -> str:
    """Return the report for a terminal."""
    reference, found, shown = judged.reference, judged.outliers, judged.shown
    worst = zip(found.rows[:4], found.distances, strict=False)
    facts = {
        "sample": f"{judged.source}: {size(judged)}",
        "target": reference.origin,
        "distribution": reference.description,
        **exactness(judged),
    }
    outliers = {
        "outliers": outlier_sentence(judged),
        "farthest rows": ", ".join(f"{row} ({distance(far)})" for row, far in worst),
    }
    variables = list(text_table(variable_table(judged, shown, short_name), left=(0, 1)))
    if len(shown) < (k := len(reference.names)):
        variables.append(
            f"  These are {len(shown)} of {k:,} variables. The page and the JSON list all."
        )
    sections = [
        [one_line(judged.verdict)],
        _labelled(facts),
        variables,
        list(text_table(defect_table(judged))),
        _labelled(outliers),
        list(text_table(kind_table(judged), left=(0, 3))) if judged.tests or judged.checks else [],
        [line for remark in remarks(judged) for line in wrapped(remark, "  - ", "    ")],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _labelled(facts: dict[str, str]) -> list[str]:
    entries = (wrapped(text, f"  {label:<15}", " " * 17) for label, text in facts.items())
    return [line for lines in entries for line in lines]
