"""The skewness of a marginal distribution, which a report shows beside the sample's."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from rvdask.core.arrays import Array

if TYPE_CHECKING:
    from rvdask.kinds.marginals.families.marginal import Marginal, StandardForm

_CELLS = 1000


def bounded_skewness(
    cdf: Callable[[Array], Array], mean: float, sd: float, lower: float, upper: float
) -> float:
    """Return the skewness of a distribution between two bounds, to about three digits.

    >>> round(bounded_skewness(lambda x: x**2, 2 / 3, 18**-0.5, 0, 1), 3)
    -0.566
    """
    if not sd > 0:
        return math.nan
    # The cells widen away from the mean, so they resolve a distribution of any width.
    first, last = np.arcsinh([(lower - mean) / sd, (upper - mean) / sd])
    edges = mean + sd * np.sinh(np.linspace(first, last, _CELLS + 1))
    edges[[0, -1]] = lower, upper
    points = np.r_[lower, (edges[1:] + edges[:-1]) / 2]
    return _of_masses(points, np.diff(cdf(edges), prepend=0.0))


def marginal_skewness(marginals: Sequence[Marginal | None]) -> Array:
    """Return each marginal's skewness, which is not finite if it has none or it is not known."""
    # This loads scipy.stats, which a report on probabilities does without.
    from rvdask.kinds.marginals.families.marginal import quietly

    of_form = cache(_of_form)
    with quietly():
        return np.array(
            [of_form(each.form) * np.sign(each.scale) if each else np.nan for each in marginals]
        )


def _of_form(form: StandardForm) -> float:
    def cdf(x: Array) -> Array:
        return np.asarray(form.curves.cdf(x, *form.arguments), np.float64)

    if form.atoms:
        atoms = np.sort(form.atoms)
        return _of_masses(atoms, np.diff(cdf(atoms), prepend=0.0))
    is_bounded = bool(np.isfinite(form.support).all())
    # SciPy's formulas lose their digits for a narrow truncated normal.
    if hasattr(form.curves, "stats") and (form.discrete or not is_bounded):
        return float(form.curves.stats(*form.arguments, moments="s"))
    return bounded_skewness(cdf, form.mean, form.sd, *form.support) if is_bounded else math.nan


def _of_masses(points: Array, masses: Array) -> float:
    deviations = points - masses @ points
    variance = float(masses @ deviations**2)
    return float(masses @ deviations**3) / variance**1.5 if variance > 0 else math.nan
