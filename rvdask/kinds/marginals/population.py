"""Marginals in a copula, as what is drawn."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rvdask.copula.joint import Copula, marginals_title
from rvdask.core.display import text_table
from rvdask.core.job import Job
from rvdask.core.target import Target
from rvdask.model.population import SHOWN_ROWS, Details, Population, shown_name
from rvdask.univariate.families.marginal import Marginal


@dataclass(frozen=True, eq=False, kw_only=True)
class CopulaPopulation(Population[Target]):
    """Its target is the mean and covariance that the copula implies."""

    copula: Copula

    @property
    def title(self) -> str:
        return marginals_title(self.copula.marginals, self.df)

    @property
    def settings(self) -> Job:
        return self.copula.settings

    @property
    def options(self) -> dict[str, Any]:
        # A marginal that was a Python object may have no description that gives it again.
        return {**self.settings, "marginals": list(self.copula.marginals), "df": self.df}

    def details(self, ddof: int) -> Details:
        names, marginals = self.copula.names, self.copula.marginals
        figures = {"marginals": [marginal.description for marginal in marginals]}
        return Details(figures, list(_marginal_table(names, marginals)))


def _marginal_table(names: Sequence[str], marginals: Sequence[Marginal]) -> Iterator[str]:
    """Return each family, its bounds, and any parameters that the tables do not show already."""
    table = [["", "distribution", "lower", "upper", "other parameters"]]
    for name, marginal in zip(names[:SHOWN_ROWS], marginals, strict=False):
        described = marginal.description
        others = (
            f"{key} = {value:.6g}" if isinstance(value, int | float) else key
            for key, value in described.items()
            if key not in ("distribution", "mean", "sd", "lower", "upper")
        )
        ends = (
            f"{v:.6g}" if math.isfinite(v) else "none" for v in (marginal.lower, marginal.upper)
        )
        table.append([shown_name(name), str(described["distribution"]), *ends, ", ".join(others)])
    if not any(row[-1] for row in table[1:]):
        table = [row[:-1] for row in table]
    return text_table(table, left=(0, 1, 4))
