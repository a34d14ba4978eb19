"""Figures that come from two runs: a difference, or an interval that allows for a measured bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.estimates.findings import MEAN, SD, Findings
from rvdask.estimates.intervals import Figure

#: A standard error below this share of the sd is rounding: the exact moments fix the figure.
_ROUNDING = 1e-9
_UNPAIRED = (
    "The two estimates do not have the same batches or rows, and are taken to be independent."
)


def allowing_for_bias(own: Findings, unbiased: Findings, sd: Array) -> Findings:
    """Let each interval hold an unbiased one, and the value give or take its batches' error."""
    has_batches = own.known.units == "batches"

    def joined(first: Figure, second: Figure, rounding: Array | float) -> Figure:
        error, width = np.abs(first.value - second.value), second.high - second.low
        is_fixed = (first.se <= rounding) & (error <= width) & (not own.known.shares_grid)
        measured = np.where(np.isnan(width), np.nan, np.hypot(error, np.nan_to_num(second.se)))
        margin = np.nan_to_num(first.se) * has_batches
        return first._replace(
            se=np.where((has_batches | is_fixed) & ~np.isnan(first.se), first.se, measured),
            low=np.where(is_fixed, first.low, np.minimum(second.low, first.value - margin)),
            high=np.where(is_fixed, first.high, np.maximum(second.high, first.value + margin)),
        )

    figures = {
        key: joined(figure, unbiased.figures[key], _ROUNDING * sd if key in (MEAN, SD) else 0.0)
        for key, figure in own.figures.items()
    }
    return replace(own, figures=figures, unbiased=unbiased)


def difference(b: Findings, a: Findings) -> Findings:
    """Return b - a, for each figure that both have.

    Sections of the same number have the same random numbers, if the two have the same seed. So the
    error is measured on the sections' differences, which is right for independent runs too.
    """
    _check_comparable(b, a)
    is_paired = b.pairing == a.pairing
    differs = np.any([b.figures[key].value != a.figures[key].value for key in (MEAN, SD)], axis=0)
    strata = len(b.known.strata) or 1

    def of(second: Figure, first: Figure) -> Figure:
        count = max(len(first.parts), len(second.parts))
        parts = np.zeros((count, len(first.value)))
        parts[: len(second.parts)] = second.parts
        parts[: len(first.parts)] -= first.parts
        degrees = (count if is_paired else min(len(first.parts), len(second.parts))) - strata
        paired = np.sqrt((parts**2).sum(axis=0) * count / max(count - strata, 1))
        # A small change may move no row across a threshold, and is then known only to a row.
        grain = np.where(differs, np.maximum(first.grain, second.grain), 0.0)
        se = np.maximum(paired, grain) if is_paired else np.hypot(first.se, second.se)
        se = np.where(np.isnan(first.se + second.se), np.nan, se)
        value, t = second.value - first.value, special.stdtrit(degrees, (1 + b.confidence) / 2)
        return Figure(value, se, value - t * se, value + t * se, parts, grain)

    found = replace(
        b,
        figures={
            key: of(own, a.figures[key]) for key, own in b.figures.items() if key in a.figures
        },
        histograms=None,
        calls=a.calls + b.calls,
        converged=a.converged and b.converged,
        remarks=(
            *dict.fromkeys([*b.all_remarks(), *a.all_remarks()]),
            *(() if is_paired else (_UNPAIRED,)),
        ),
        unbiased=None,
    )
    if b.unbiased is None and a.unbiased is None:
        return found
    unbiased = difference(b.unbiased or b, a.unbiased or a)
    return allowing_for_bias(found, unbiased, b.figures[SD].value)


def _check_comparable(b: Findings, a: Findings) -> None:
    ours, theirs = ({each.name: each for each in found.form.outputs} for found in (b, a))
    if len(ours) == len(theirs) == 1:
        theirs = dict(zip(ours, theirs.values(), strict=True))
    if ours.keys() != theirs.keys() or not all(ours[key].is_like(theirs[key]) for key in ours):
        raise InputError("The two estimates have other outputs. Give both the same ones, in order.")
    if b.confidence != a.confidence:
        raise InputError(
            f"The two estimates have the confidences {b.confidence:g} and {a.confidence:g}. Give "
            "them the same."
        )
