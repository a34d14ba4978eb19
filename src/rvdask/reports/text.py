"""A judgement in words and tables: the terminal's summary, and the parts that the page shares."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence

from rvdask.core.text import printable
from rvdask.reports.battery import KINDS, Result
from rvdask.reports.ecdf import RISK
from rvdask.reports.moment_errors import Defects
from rvdask.reports.verdict import MOST_LISTED, Judgement, written

Table = list[list[str]]

BY_CONSTRUCTION = "exact by construction"
LEGEND = (
    "p-value: the usual one, where small is bad. P(better) = 1 - p: the chance that a truly random "
    "sample does better, where small is good."
)
_WIDTH = 100


def plain(text: str, most: int | None = None) -> str:
    r"""Return a user's text on one line, with nothing in it that a terminal would act on.

    >>> print(plain("a\nb\x1b"), plain("abcdefgh", 6))
    a\nb\x1b abc...
    """
    text = printable(text).replace("\n", r"\n")
    return text if most is None or len(text) <= most else f"{text[: most - 3]}..."


def figure(value: float) -> str:
    """Return a figure that may be anything from rounding to gross."""
    return f"{value:.3g}" if abs(value) >= 1e-3 or not value else f"{value:.1e}"


def distance(value: float) -> str:
    """Return a row's Mahalanobis distance, which is infinite if its distribution cannot give it."""
    return "impossible" if math.isinf(value) else f"{value:.2f}" if value < 1e4 else f"{value:.3g}"


def size(judged: Judgement) -> str:
    """Return the sample's size."""
    k, rank = len(judged.reference.names), len(judged.defects.eigenvalues)
    text = f"{judged.moments.count:,} rows of {k:,} component{'s' * (k > 1)}"
    return text + f", rank {rank:,}" * (rank < k)


def defect_table(judged: Judgement) -> Table:
    """Return the defects: before the correction where that is known, now, and by chance alone."""
    before = judged.before
    columns = [
        [
            "",
            "mean's error, whitened",
            "eigenvalues, whitened",
            "tilt of the axes",
            "covariance error",
        ]
    ]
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
    if found.radius is None:
        return f"{found.count:,} rows that the distribution cannot give."
    text = f"{found.count:,} beyond radius {found.radius:.2f} ({found.expected:,.1f} expected)."
    return text + (
        "" if found.tilt is None else f" They tilt the axes by {figure(found.tilt)} deg."
    )


def kind_table(judged: Judgement) -> Table:
    """Return the worst test of each kind."""
    table = [["test", "count", "least p-value", "P(better)", "at"]]
    for kind in KINDS:
        if tests := [test for test in judged.tests if test.kind == kind]:
            worst = min(tests, key=lambda test: test.pvalue)
            cells = (
                ["", "", BY_CONSTRUCTION]
                if worst.forced
                else [*chances(worst.pvalue), members(worst)]
            )
            table.append([kind.replace("_", " "), f"{len(tests):,}", *cells])
    if judged.checks:
        least = min(judged.checks, key=lambda check: check.pvalue)
        table.append(["whole sample", str(len(judged.checks)), *chances(least.pvalue), least.name])
    return table


def chances(pvalue: float) -> list[str]:
    """Return a test's p-value, and the chance that a random sample does better."""
    better = 1 - pvalue
    return [written(pvalue), f"{better:.3f}" if better < 0.9995 else "> 0.999"]


def members(test: Result) -> str:
    """Return the components of a test."""
    return test.members(lambda name: plain(name, 30))


def remarks(judged: Judgement) -> Iterator[str]:
    """Yield what must be known in order to read the figures rightly."""
    reference, scanner = judged.reference, judged.scanner
    if reference.before:
        yield f'"Before" is {reference.before.meaning}.'
    yield from reference.remarks
    if scanner.weighted:
        yield f"The rows are weighted, and count as {judged.effective_count:,.0f} equal ones."
    if reference.paired:
        yield "The rows are mirrored pairs. A pair counts once in correlations and squares."
    joint, pairs = len(reference.joint), len(scanner.selection.pairs)
    if reference.single.size and not reference.is_normal:
        yield "The tests are made on scores: the rows, mapped so that valid ones are normal."
    if 0 < joint < len(reference.names):
        yield (
            f"The tests that join components use {joint:,} of the {len(reference.names):,}. The "
            "others are constant, follow from those, or have ties."
        )
    if reference.expectation and not judged.exact_cov:
        columns = "mid-ranks" if reference.expectation.ranked else "values"
        yield f'The check "moments" tests the means, variances and correlations of the {columns}.'
    if pairs < math.comb(joint, 2):
        sizes = ", ".join(f"{len(group):,}" for group in scanner.selection.groups)
        yield (
            f"Sums, differences and squares are of {pairs} pairs of neighbours, evenly spread, and "
            f"of the first {sizes} components."
            + " Every correlation is tested, and those pairs' and the worst are listed."
            * (joint > MOST_LISTED and not judged.exact_cov)
        )
    if joint > judged.most_squares:
        yield (
            f"Sums of more than {int(judged.most_squares):,} squares are left out: with so few "
            "rows, an exact covariance all but fixes them."
        )
    if judged.exact_cov and judged.tests:
        yield "Exact moments improve every fit, so p-values lean high: read them as scores."
    if bound := scanner.binning.bound:
        root, likely = math.sqrt(reference.count), scanner.binning.likely_bound
        yield (
            f"Streamed KS distances err by at most {bound:.1e} = {bound * root:.2g}/sqrt(n)"
            + f"; for random rows {likely * root:.2g}/sqrt(n), but for a chance of {RISK:g}"
            * (likely < bound / 2)
            + "."
        )


def summary(judged: Judgement) -> str:
    """Return the report for a terminal."""
    reference, found = judged.reference, judged.outliers
    worst = zip(found.rows[:5], found.distances, strict=False)
    listed = ", ".join(f"{row} ({distance(far)})" for row, far in worst)
    lines = [
        plain(judged.verdict),
        "",
        *_labelled("sample", f"{judged.source}: {size(judged)}"),
        *_labelled("target", reference.origin),
        *_labelled("law", reference.description),
        *_labelled("outliers", outlier_sentence(judged)),
        *(_labelled("worst rows", listed) if listed else []),
        "",
        *_aligned(defect_table(judged), left=(0,)),
    ]
    if judged.tests:
        lines += ["", *_aligned(kind_table(judged), left=(0, 4)), ""]
    for text in [LEGEND] * bool(judged.tests) + list(remarks(judged)):
        lines += textwrap.wrap(plain(text), _WIDTH, initial_indent="  ", subsequent_indent="    ")
    return "\n".join(lines)


def _labelled(label: str, text: str) -> list[str]:
    return textwrap.wrap(
        plain(text), _WIDTH, initial_indent=f"  {label:<12}", subsequent_indent=" " * 14,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _aligned(table: Table, left: Sequence[int]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = (f"{c:{'<' if j in left else '>'}{widths[j]}}" for j, c in enumerate(row))
        yield f"  {'   '.join(cells)}".rstrip()
