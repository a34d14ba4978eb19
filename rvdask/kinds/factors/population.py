"""A factor model, as what is drawn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rvdask.core.job import Job
from rvdask.core.text import counted
from rvdask.kinds.factors.target import FactorTarget
from rvdask.model.population import SHOWN_COLUMNS, SHOWN_ROWS, Details, Population, shown_name


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorPopulation(Population[FactorTarget]):
    """Normal or t variables, whose covariance is never held as a matrix."""

    @property
    def title(self) -> str:
        return f"{super().title}, on factors"

    @property
    def settings(self) -> Job:
        names = ("names", "mean", "loadings", "factor_cov", "specific_sd")
        return {name: getattr(self.target, name) for name in names}

    @property
    def options(self) -> dict[str, Any]:
        return {**self.settings, "df": self.df}

    def details(self, ddof: int) -> Details:
        target = self.target
        k, m = target.loadings.shape
        columns = {"mean": target.mean, "sd": target.sd, "specific_sd": target.specific_sd}
        figures = {
            "valid": True,
            "names": list(target.names),
            **{name: values.tolist() for name, values in columns.items()},
            "factors": list(target.factor_names),
            "factor_cov": target.factor_cov.tolist(),
            "rank": target.rank,
            "problems": [],
        }
        if m <= SHOWN_COLUMNS:
            columns |= zip(target.factor_names, target.loadings.T, strict=True)
        names = [shown_name(name) for name in target.names[:SHOWN_ROWS]]
        width = max(map(len, names))
        lines = [
            f"The factor model is valid: {counted(k, 'variable')} on "
            f"{counted(m, 'factor')}, rank {target.rank:,}.",
            "",
            f"  {'':{width}}" + "".join(f" {shown_name(heading):>12.12}" for heading in columns),
        ]
        for i, name in enumerate(names):
            lines.append(f"  {name:{width}}" + "".join(f" {v[i]:12.6g}" for v in columns.values()))
        if rest := k - len(names):
            lines.append(f"  and {rest:,} more, which --json lists")
        return Details(figures, lines)
