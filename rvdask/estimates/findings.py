"""Which figures are asked for, and those figures of each output that a pass has tallied."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.text import counted
from rvdask.estimates.independence import Independence
from rvdask.estimates.intervals import FEWEST_ROWS, Figure, ModelOutputs
from rvdask.estimates.sections import Resolution, bands
from rvdask.estimates.tally import Tally
from rvdask.model.outputs import Output, OutputForm
from rvdask.options import Options

#: A figure's kind and any level or threshold, such as ``("quantile", 0.99)``.
Key = tuple[str, float | None]
MEAN, SD = ("mean", None), ("sd", None)

_BINS = 60
#: The histogram leaves out this share at each end, unless a figure lies further out.
_HIDDEN = 5e-4
#: The kept values, and the knots, of the outputs whose figures are worked out at once.
_VALUES_AT_ONCE, _KNOTS_AT_ONCE = 2**20, 2**19


class Histogram(NamedTuple):
    """The share of the weight between each edge and the next."""

    edges: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """The figures of all of a model's outputs, side by side, and what they rest on.

    Attributes
    ----------
    pairing
        Equal for two findings whose sections hold the same independent units.
    has_fresh_seed
        Whether rvdask picked the seed, because the user gave none.
    unbiased
        Those of a second run on unbiased rows, if the intervals allow for a bias.
    """

    figures: Mapping[Key, Figure]
    form: OutputForm
    histograms: Histogram | None
    known: Independence
    pairing: object
    confidence: float
    count: int
    calls: int
    omitted: int = 0
    converged: bool = True
    seed: int | None = None
    has_fresh_seed: bool = False
    remarks: tuple[str, ...] = ()
    unbiased: Findings | None = None

    def take(self, columns: slice | list[int]) -> Findings:
        """Return those of some columns, whose form is still to be replaced."""
        return replace(
            self,
            figures={key: figure.take(columns) for key, figure in self.figures.items()},
            histograms=self.histograms and Histogram(*(part[columns] for part in self.histograms)),
            unbiased=self.unbiased and self.unbiased.take(columns),
        )

    def only(self, output: Output) -> Findings:
        """Return those of one output of a mapping."""
        found, form = self.take(self.form.columns[output.name]), OutputForm([output])
        unbiased = found.unbiased and replace(found.unbiased, form=form)
        return replace(found, form=form, unbiased=unbiased)

    def all_remarks(self) -> tuple[str, ...]:
        """Return the remarks, and say why single figures have no standard error."""
        unresolved = _unresolved(self.unbiased or self) if self.histograms else ()
        return (*self.remarks, *unresolved)


@dataclass(frozen=True)
class Asked:
    """The figures that are wanted beside the mean and the sd, and how precisely."""

    quantiles: tuple[float, ...]
    shortfall: tuple[float, ...]
    above: tuple[float, ...]
    confidence: float
    rtol: float | None = None
    atol: float | None = None

    @classmethod
    def of(cls, options: Options) -> Asked:
        levels = options.quantiles or (), options.shortfall or (), options.above or ()
        return cls(*levels, options.confidence, options.rtol, options.atol)

    @property
    def levels(self) -> tuple[float, ...]:
        return (*self.quantiles, *self.shortfall)

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def resolution(self, count: int) -> Resolution:
        """Return how much of the outputs of ``count`` rows is kept."""
        return Resolution(self.levels, self.above, count)

    def is_met(self, found: Findings) -> bool:
        """Tell whether each figure that was asked for, or else the mean, is precise enough."""
        if not self.has_tolerance:
            return True
        asked = [figure for key, figure in found.figures.items() if key not in (MEAN, SD)]
        atol, rtol = self.atol or 0, self.rtol or 0
        # An entry of a field may well be fixed, as at a boundary, while others vary.
        spread = found.figures[SD].value
        is_fixed = (spread == 0) & spread.any()
        return all(
            (is_fixed | ((each.high - each.low) / 2 <= atol + rtol * np.abs(each.value))).all()
            for each in asked or [found.figures[MEAN]]
        )


def findings_of(tally: Tally, known: Independence, asked: Asked) -> Findings:
    """Return the figures of all the outputs."""
    if not tally.sections:
        raise InputError(
            "model gave nan for every row."
            if tally.omitted == tally.count
            else "The weights are all zero. Give some rows a weight."
        )
    fit = tally.fit if tally.fit and tally.fit.is_as_fitted else None
    known = known.not_as_fitted() if known.calibration and not fit else known
    resolution, numbers = tally.resolution, sorted(tally.sections)
    size = (
        (resolution.count, _VALUES_AT_ONCE)
        if resolution.is_exact
        else (resolution.knots * resolution.sections, _KNOTS_AT_ONCE)
    )
    found, histograms = [], []
    for band in bands(resolution.width, *size):
        sections = {number: tally.sections[number].take(band) for number in numbers}
        own_fit = fit and fit.take(band)
        outputs = ModelOutputs(sections, resolution.sections, known, asked.confidence, own_fit)
        found.append(_figures(outputs, asked))
        histograms.append(_histograms(outputs, found[-1], asked))
    omitted = _OMITTED.format(counted(tally.omitted, "row")) if tally.omitted else None
    return Findings(
        {key: Figure(*_joined([own[key] for own in found], -1)) for key in found[0]},
        tally.form,
        Histogram(*_joined(histograms, 0)),
        known,
        known.pairing(resolution.sections),
        asked.confidence,
        count=tally.count - tally.omitted,
        calls=tally.count,
        omitted=tally.omitted,
        remarks=tuple(filter(None, [known.remark, omitted])),
    )


def _joined(parts: list[Any], axis: int) -> Iterator[Array]:
    return (np.concatenate(arrays, axis=axis) for arrays in zip(*parts, strict=True))


def _figures(outputs: ModelOutputs, asked: Asked) -> dict[Key, Figure]:
    return {
        MEAN: outputs.mean,
        SD: outputs.sd,
        **{("quantile", level): outputs.quantile(level) for level in asked.quantiles},
        **{("shortfall", level): outputs.shortfall(level) for level in asked.shortfall},
        **{("above", threshold): outputs.above(threshold) for threshold in asked.above},
    }


def _histograms(outputs: ModelOutputs, figures: Mapping[Key, Figure], asked: Asked) -> Histogram:
    pooled, ones = outputs.pooled, np.ones(len(outputs.ranges))
    marked = [
        each.value for (kind, _), each in figures.items() if kind in ("quantile", "shortfall")
    ]
    marked += [pooled.quantile(level * ones) for level in (_HIDDEN, 1 - _HIDDEN)]
    shown = np.clip([*marked, *(threshold * ones for threshold in asked.above)], *pooled.ends)
    low, high = shown.min(axis=0), shown.max(axis=0)
    is_spread = high - low > 1e-9 * np.abs(high)
    margin = np.where(is_spread, (high - low) / _BINS, np.abs(high).clip(min=1.0) / 2)
    edges = np.linspace(low - margin / 2, high + margin / 2, _BINS + 2, axis=1)
    return Histogram(edges, -np.diff(pooled.shares_above(edges)))


_OMITTED = "{} gave NaN. The figures are those of the other rows."
_MORE_ROWS = "Draw more rows, or give a Distribution, whose rows are aimed there."


def _unresolved(found: Findings) -> Iterator[str]:
    known = found.known
    remedy = "Raise max_calls." if known.design else _MORE_ROWS
    for (kind, at), figure in found.figures.items():
        if not (lacking := np.isnan(figure.se)).any() or not known.units:
            continue
        where = f"For {counted(int(lacking.sum()), 'output')}: " if len(lacking) > 1 else ""
        if kind == "mean" and known.design:
            bound = known.unseen_chance(found.count, found.confidence, is_weighted=True)
            yield (
                f"{where}Every row gave the same output. Any other one has a chance below "
                f"{bound:.2g}, and may have been missed."
            )
        elif kind in ("quantile", "shortfall"):
            yield (
                f"{where}Fewer than {FEWEST_ROWS} rows lie beyond the {kind}'s level {at}, too few "
                f"for a standard error or a reliable value. {remedy}"
            )
        elif kind == "above":
            values = figure.value[lacking]
            which = "Every" if values.all() else "No or every" if values.any() else "No"
            state = "unresolved" if np.isnan(figure.high[lacking]).all() else "only bounded"
            yield f"{where}{which} row is above {at:g}, so that chance is {state}. {remedy}"
