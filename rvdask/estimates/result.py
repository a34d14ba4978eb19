"""An estimate, as users hold it."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, astuple, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from rvdask.core.arrays import Array
from rvdask.core.display import Display, Table
from rvdask.core.text import counted
from rvdask.estimates.intervals import Interval

if TYPE_CHECKING:
    import pandas as pd

#: The significant digits that a table shows: of a figure with no error, and at the most.
_USUAL_DIGITS, _MOST_DIGITS = 6, 10
#: A standard error below this share of its figure is the rounding of an exact one.
_ROUNDING = 1e-13


class Histogram(NamedTuple):
    """The share of the weight between each edge and the next."""

    edges: Array
    shares: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """What a model gives over a distribution or a sample.

    It prints as a table, and is a page in a notebook.

    Each figure has a ``value``, its standard error ``se``, and the ends ``low`` and ``high`` of
    its confidence interval. All but the value are NaN where the sample cannot tell them.

    Attributes
    ----------
    mean, sd
    quantiles, shortfall : mapping
        For each level p, the p-quantile, and the mean beyond it.
    above : mapping
        For each threshold, the chance of exceeding it.
    confidence : float
    count : int
        The rows of all the batches together.
    calls : int
        The rows that the model saw, those of any pilot included.
    converged : bool
        Whether the tolerance was met, if one was given.
    seed : int or None
        The seed that gives these figures again, if `estimate` drew the rows.
    remarks : tuple of str
        Why a standard error is missing, and whatever else qualifies the figures.
    """

    mean: Interval
    sd: Interval
    quantiles: Mapping[float, Interval]
    shortfall: Mapping[float, Interval]
    above: Mapping[float, Interval]
    confidence: float
    count: int
    calls: int
    converged: bool = True
    seed: int | None = None
    remarks: tuple[str, ...]
    _name: str | None = field(default=None)
    _errors_from: str | None
    _histogram: Histogram

    def __repr__(self) -> str:
        return Display(" ".join(heading(self)), table(self), self.remarks).text()

    def _repr_html_(self) -> str:
        from rvdask.estimates.page import render

        return render([self], whole=False)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each figure, with the columns value, se, low and high."""
        import pandas as pd

        rows = {label: asdict(figure) for label, figure in figures(self)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("figure")

    def to_dict(self) -> dict[str, Any]:
        """Return every figure as JSON can hold it: a level is text, and NaN is None."""

        def as_json(figure: Interval) -> dict[str, float | None]:
            return {name: None if math.isnan(x) else x for name, x in asdict(figure).items()}

        def each(found: Mapping[float, Interval]) -> dict[str, Any]:
            return {_shortest(at): as_json(figure) for at, figure in found.items()}

        return {
            "count": self.count,
            "calls": self.calls,
            "converged": self.converged,
            "confidence": self.confidence,
            "mean": as_json(self.mean),
            "sd": as_json(self.sd),
            "quantiles": each(self.quantiles),
            "shortfall": each(self.shortfall),
            "above": each(self.above),
            "histogram": {name: part.tolist() for name, part in self._histogram._asdict().items()},
            "remarks": list(self.remarks),
        }

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the histogram and the intervals as one page that needs no other file.

        Parameters
        ----------
        path : path, optional
            Where to save it too. An earlier page is replaced, and any other file is kept.
        """
        from rvdask.estimates.page import whole_page

        return whole_page([self], path)


def heading(found: Estimate) -> tuple[str, str]:
    """Return what an estimate is of, and what it rests on."""
    errors = f", with standard errors from {found._errors_from}" if found._errors_from else ""
    title = "Estimate" if found._name is None else f"Estimate of {found._name}"
    return title, f"over {counted(found.count, 'row')}{errors}"


def figures(found: Estimate) -> Iterator[tuple[str, Interval]]:
    """Yield each figure with its label."""
    yield from (("mean", found.mean), ("sd", found.sd))
    kinds = {"quantile": found.quantiles, "shortfall": found.shortfall, "above": found.above}
    for kind, members in kinds.items():
        yield from ((f"{kind} {_shortest(at)}", figure) for at, figure in members.items())


def table(found: Estimate) -> Table:
    """Return the cells of the table, with its head."""
    level = f"{100 * found.confidence:.10g}%"
    head = ["", "value", "se", f"{level} low", f"{level} high"]
    scale = found.sd.value if found.sd.value > 0 else 0.0
    rows = [
        [label, *_cells(each, 0.0 if "above" in label else scale)] for label, each in figures(found)
    ]
    return [head, *rows]


def _cells(figure: Interval, scale: float) -> list[str]:
    """Show a figure to the second digit of its error. ``scale`` tells what is only rounding."""
    size = max(abs(figure.value), scale)
    if not size > 0:
        return ["" if math.isnan(number) else f"{number:.2g}" for number in astuple(figure)]
    first = math.floor(math.log10(size))
    has_error = figure.se > _ROUNDING * size
    last = math.floor(math.log10(figure.se)) - 1 if has_error else first - _USUAL_DIGITS + 1
    last = min(max(last, first - _MOST_DIGITS + 1), first)

    def shown(number: float) -> str:
        if math.isnan(number):
            return ""
        if abs(number) < 10.0**last / 2:
            return "0"
        number = round(number, -last)
        if -4 <= first < 15:
            return f"{number:,.{max(-last, 0)}f}"
        return f"{number / 10.0**first:.{first - last}f}e{first:+03}"

    return [shown(number) for number in astuple(figure)]


def _shortest(number: float) -> str:
    return repr(number).removesuffix(".0")
