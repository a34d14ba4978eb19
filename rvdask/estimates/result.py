"""An estimate, as users hold it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.display import Display
from rvdask.core.errors import InputError
from rvdask.estimates.comparing import difference
from rvdask.estimates.findings import MEAN, SD, Findings, Key
from rvdask.estimates.intervals import Figure
from rvdask.estimates.record import of_difference
from rvdask.estimates.tables import display, label_of, shortest
from rvdask.model.outputs import Output, OutputForm, labels_along

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_PARTS = ("value", "se", "low", "high")


@dataclass(frozen=True)
class Interval:
    """A figure, its standard error, and the ends of its confidence interval.

    Each is a number, or an array if the output is one. All but ``value`` are NaN where the sample
    cannot tell them.
    """

    value: Any
    se: Any = math.nan
    low: Any = math.nan
    high: Any = math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What a model gives over a distribution or a sample.

    It prints as a table, and is a page in a notebook.

    Each figure has a ``value``, its standard error ``se``, and the ends ``low`` and ``high`` of
    its confidence interval. All but the value are NaN where the sample cannot tell them. They are
    arrays if the output is one, with its labels. ``b - a`` is the difference of two estimates,
    whose error uses their common random numbers.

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
    omitted : int
        The rows that were left out, since the model gave NaN for them.
    calls : int
        The rows that the model saw, those of any pilot included.
    converged : bool
        Whether the tolerance was met, if one was given.
    seed : int or None
        The seed that gives these figures again, if `estimate` drew the rows.
    remarks : tuple of str
        Why a standard error is missing, and whatever else qualifies the figures.
    record : mapping
        Its key, seed, model, inputs, options, design and calls, and the version of rvdask.
    """

    _found: Findings
    record: Mapping[str, Any]

    @property
    def mean(self) -> Interval:
        return self._interval(MEAN)

    @property
    def sd(self) -> Interval:
        return self._interval(SD)

    @property
    def quantiles(self) -> dict[float, Interval]:
        return self._intervals("quantile")

    @property
    def shortfall(self) -> dict[float, Interval]:
        return self._intervals("shortfall")

    @property
    def above(self) -> dict[float, Interval]:
        return self._intervals("above")

    @property
    def confidence(self) -> float:
        return self._found.confidence

    @property
    def count(self) -> int:
        return self._found.count

    @property
    def omitted(self) -> int:
        return self._found.omitted

    @property
    def calls(self) -> int:
        return self._found.calls

    @property
    def converged(self) -> bool:
        return self._found.converged

    @property
    def seed(self) -> int | None:
        return self._found.seed

    @property
    def remarks(self) -> tuple[str, ...]:
        return self._found.all_remarks()

    def __sub__(self, other: Estimate) -> Estimate:
        if not isinstance(other, Estimate):
            return NotImplemented
        return Estimate(
            difference(self._found, other._found), of_difference(self.record, other.record)
        )

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        from rvdask.estimates.page import render

        return render([self._found], self.record, whole=False)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each figure of each entry, with the columns value, se, low and high."""
        import pandas as pd

        if self._output.shape:
            return self.to_dataset().to_dataframe()[list(_PARTS)]
        rows = {label_of(key): vars(self._interval(key)) for key in self._found.figures}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("figure")

    def to_dataset(self) -> xr.Dataset:
        """Return the variables value, se, low and high, along ``figure`` and the output's dims."""
        import xarray as xr

        figures, (_, shape, labels) = self._found.figures, self._output
        dims = labels.dims if labels is not None else [f"dim_{i}" for i in range(len(shape))]
        parts = {
            part: (["figure", *dims], np.reshape([f[i] for f in figures.values()], (-1, *shape)))
            for i, part in enumerate(_PARTS)
        }
        found = xr.Dataset(parts, None if labels is None else labels.coords)
        found.attrs.update(confidence=self.confidence, count=self.count, calls=self.calls)
        return found.assign_coords(figure=[*map(label_of, figures)])

    def to_dict(self) -> dict[str, Any]:
        """Return every figure as JSON can hold it: a level is text, and NaN is None."""
        found, (_, shape, labels) = self._found, self._output

        def as_json(figure: Figure) -> dict[str, Any]:
            arrays = (
                np.where(np.isnan(part), np.array(None), part) for part in figure[: len(_PARTS)]
            )
            return {name: a.reshape(shape).tolist() for name, a in zip(_PARTS, arrays, strict=True)}

        def each(kind: str) -> dict[str, Any]:
            return {shortest(at): as_json(found.figures[kind, at]) for at in self._levels(kind)}

        more: dict[str, Any] = {}
        if labels is not None:
            more["labels"] = {dim: [*map(str, labels[dim].values)] for dim in labels.dims}
        if found.histograms and not shape:
            parts = found.histograms._asdict().items()
            more["histogram"] = {name: part[0].tolist() for name, part in parts}
        return {
            **self.record,
            "count": self.count,
            "omitted": self.omitted,
            "calls": self.calls,
            "converged": self.converged,
            "confidence": self.confidence,
            "mean": as_json(found.figures[MEAN]),
            "sd": as_json(found.figures[SD]),
            "quantiles": each("quantile"),
            "shortfall": each("shortfall"),
            "above": each("above"),
            **more,
            "remarks": list(self.remarks),
        }

    def to_html(
        self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False
    ) -> str:
        """Return the figures, their pictures and the record as one page that needs no other file.

        Parameters
        ----------
        path : path, optional
            Where to save it too. An earlier page is replaced only if nothing on it is lost.
        overwrite : bool
            Replace any page that rvdask wrote. Any other file is always kept.
        """
        from rvdask.estimates.page import whole_page

        return whole_page([self._found], self.record, path, overwrite)

    def _display(self) -> Display:
        return display(self._found)

    @property
    def _output(self) -> Output:
        return self._found.form.outputs[0]

    def _levels(self, kind: str) -> list[float]:
        return [at for own, at in self._found.figures if own == kind and at is not None]

    def _interval(self, key: Key) -> Interval:
        return Interval(*map(self._output.shaped, self._found.figures[key][: len(_PARTS)]))

    def _intervals(self, kind: str) -> dict[float, Interval]:
        return {at: self._interval((kind, at)) for at in self._levels(kind)}


class Estimates(dict[Any, Estimate]):
    """The `Estimate` of each of a mapping of outputs.

    If each is one number, it also has the attributes of one estimate of them all, with labels.
    """

    #: With more outputs than this, they are shown in one table.
    _FEW = 3

    def __init__(self, found: Findings, record: Mapping[str, Any]) -> None:
        super().__init__({o.name: Estimate(found.only(o), record) for o in found.form.outputs})
        self._found, self.record = found, record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Estimate, name):
            raise AttributeError(name)
        is_shared = name in ("confidence", "count", "omitted", "calls", "converged", "seed")
        return getattr(next(iter(self.values())) if is_shared else self._together, name)

    def __sub__(self, other: Estimates) -> Estimates:
        if not isinstance(other, Estimates):
            return NotImplemented
        return Estimates(
            difference(self._found, other._found), of_difference(self.record, other.record)
        )

    def __repr__(self) -> str:
        return "\n\n".join(display(found).text() for found in self._shown)

    def _repr_html_(self) -> str:
        from rvdask.estimates.page import render

        return render(self._shown, self.record, whole=False)

    def to_html(
        self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False
    ) -> str:
        """Return all the outputs as one page, as `Estimate.to_html` does."""
        from rvdask.estimates.page import whole_page

        return whole_page(self._shown, self.record, path, overwrite)

    @property
    def _shown(self) -> list[Findings]:
        numbers = [output.name for output in self._found.form.outputs if not output.shape]
        if len(numbers) <= self._FEW:
            return [each._found for each in self.values()]
        arrays = [each._found for each in self.values() if each._output.shape]
        return [self._gathered(numbers), *arrays]

    @cached_property
    def _together(self) -> Estimate:
        if any(output.shape for output in self._found.form.outputs):
            raise InputError(
                f"Some outputs are arrays. Pick one first, as in [{next(iter(self))!r}]."
            )
        return Estimate(self._gathered(list(self)), self.record)

    def _gathered(self, names: list[Any]) -> Findings:
        """Return some outputs that are each one number, as one labelled vector."""
        order = [self._found.form.columns[name].start for name in names]
        form = OutputForm([Output(None, (len(names),), labels_along("output", names))])
        return replace(self._found.take(order), form=form)


def as_result(found: Findings, record: Mapping[str, Any]) -> Estimate | Estimates:
    """Return some findings in the form that the model's outputs had."""
    if (masked := found.form.masked).any():
        figures = {
            key: figure._replace(value=np.where(masked, np.nan, figure.value)).unless(masked)
            for key, figure in found.figures.items()
        }
        found = replace(found, figures=figures)
    is_single = [output.name for output in found.form.outputs] == [None]
    return (Estimate if is_single else Estimates)(found, record)
