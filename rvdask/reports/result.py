"""The report, as users hold it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from rvdask.core.labels import listed
from rvdask.core.text import one_line
from rvdask.reports import text
from rvdask.reports.moment_errors import Defects
from rvdask.reports.saving import report_file, saved_page
from rvdask.reports.variables import Figures
from rvdask.reports.verdict import Judgement


class Report:
    """How good a sample is. It prints as a summary, and shows as a page in a notebook.

    Attributes
    ----------
    ok : bool
        False if the sample is flagged. That happens to a valid one at most once in 1,000 times.
    verdict : str
        One line that says why.

    Examples
    --------
    >>> import rvdask
    >>> found = rvdask.report(rvdask.generate(1000, corr=0.5, k=3, seed=1))
    >>> found.ok, found.to_dict()["mean_norm"] < 1e-14
    (True, True)
    """

    def __init__(self, judged: Judgement) -> None:
        self._judged = judged
        self.ok, self.verdict = not judged.problems, judged.verdict

    def __repr__(self) -> str:
        return text.summary(self._judged)

    def _repr_html_(self) -> str:
        return self._render(whole=False)

    def to_dict(self) -> dict[str, Any]:
        """Return every figure, as JSON can hold it. ``docs/reference/report.md`` lists the keys."""
        judged = self._judged
        before, outliers, usual = judged.before, judged.outliers, judged.eigenvalue_range
        return {
            "ok": self.ok,
            "verdict": self.verdict,
            "target": judged.reference.origin,
            "law": judged.reference.description,
            "count": judged.moments.count,
            "names": list(judged.reference.names),
            "variables": _variables(judged),
            **_figures(judged.defects),
            "eigenvalue_range": list(usual) if usual else None,
            "before": _figures(before) if before else None,
            "outliers": {
                "count": outliers.count,
                "expected": outliers.expected,
                "radius": outliers.radius,
                "rows": list(outliers.rows),
                "distances": [d if math.isfinite(d) else None for d in outliers.distances],
                "axis_tilt": outliers.tilt,
            },
            "tests": [
                {
                    "kind": test.kind,
                    "components": list(test.components),
                    "statistic": test.statistic,
                    "pvalue": test.pvalue,
                    "prob_better": test.prob_better,
                    "by_construction": test.forced,
                }
                for test in judged.tests
            ],
            "checks": {check.name: check.pvalue for check in judged.checks},
            "threshold": judged.threshold,
            "ks_bound": judged.scanner.binning.bound,
            "remarks": list(text.remarks(judged)),
        }

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the report as one page that needs no other file.

        Parameters
        ----------
        path : path, optional
            Where to save it too. An earlier report is replaced. Any other file is kept, and so is
            an estimate's page.
        """
        file = None if path is None else report_file(path)
        return saved_page(self._render(whole=True), file)

    def _render(self, whole: bool) -> str:
        from rvdask.reports.page import render

        return render(self._judged, whole)


class GroupReport(Report):
    """The reports on a sample's groups. It is flagged if any of them is.

    Attributes
    ----------
    groups : dict of str to Report
        Each group's own, by its label.
    """

    def __init__(self, source: str, judged: Mapping[str, Judgement]) -> None:
        self._source, self.groups = source, {label: Report(j) for label, j in judged.items()}
        flagged = [label for label, report in self.groups.items() if not report.ok]
        self.ok, self.verdict = not flagged, f"Passed: none of {len(judged):,} groups is flagged."
        if flagged:
            self.verdict = (
                f"Flagged: {len(flagged):,} of {len(judged):,} groups, {listed(flagged)}."
            )

    def __repr__(self) -> str:
        parts = (f"Group {label!r}\n{report}" for label, report in self.groups.items())
        return "\n\n".join([one_line(self.verdict), *parts])

    def to_dict(self) -> dict[str, Any]:
        """Return ``ok``, ``verdict``, and each group's figures under ``groups``."""
        groups = {label: report.to_dict() for label, report in self.groups.items()}
        return {"ok": self.ok, "verdict": self.verdict, "groups": groups}

    def _render(self, whole: bool) -> str:
        from rvdask.reports.page import render, template

        pages = [render(report._judged, False, label) for label, report in self.groups.items()]
        page = template("reports", "groups.html")
        return page.render(report=self, source=self._source, pages=pages, whole=whole)


def _variables(judged: Judgement) -> list[dict[str, Any]]:
    def of_one(figures: Figures, j: int) -> dict[str, float | None]:
        values = {each.name: float(getattr(figures, each.name)[j]) for each in fields(figures)}
        return {name: value if math.isfinite(value) else None for name, value in values.items()}

    return [
        {"name": name, **{side: of_one(figures, j) for side, figures in judged.variables.items()}}
        for j, name in enumerate(judged.reference.names)
    ]


def _figures(defects: Defects) -> dict[str, Any]:
    return {
        "mean_norm": defects.mean_norm,
        "eigenvalues": defects.eigenvalues.tolist(),
        "axis_tilt": defects.axis_tilt,
        "cov_error": defects.cov_error,
    }
