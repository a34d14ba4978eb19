"""Newton's method on one layer: its curves for skew and kurtosis, its mixing for correlations.

The mean and sd need no tuning, since the layer's loc and scale give them afterwards.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np

from rvdask.core import newton
from rvdask.core.arrays import Array, Mask, correlations, diagonal, outer
from rvdask.core.guarantee import tolerance_for
from rvdask.core.power_sums import four_moments, skew_and_kurtosis_of
from rvdask.core.target import Target, sd_of
from rvdask.kinds.four_moments.equations import jacobian, residuals, step_of
from rvdask.kinds.four_moments.guarantee import four_moment_errors
from rvdask.kinds.four_moments.layered.layers import Layer, Means

#: A layer is given up when this many passes have not cut its residual by a tenth.
_PATIENCE = 4
#: Below this residual the derivatives no longer change, and passes leave them out.
_SETTLED = 3e-3
#: The most that one step may change the mixing, and the least slope of a correlation that counts.
_LONGEST_STEP, _LEAST_SLOPE = 0.3, 0.2

#: Runs a pass with a layer on trial. The flag asks for the derivatives too.
TryLayer = Callable[[Layer, bool], Means]


@dataclass(frozen=True, eq=False)
class _Stack:
    """Arrays whose first axis runs over the batches, none of which may affect another."""

    def where(self, chosen: Mask, other: Self | None) -> Self:
        """Return these arrays for the chosen batches, and any other's for the rest."""
        if other is None:
            return self
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return type(self)(*(np.where(chosen, a.T, b.T).T.copy() for a, b in pairs))


@dataclass(frozen=True, eq=False)
class Outcome(_Stack):
    """A layer without its places, and its values' moments. ``size`` is its residual's length."""

    matrix: Array
    offset: Array
    curves: Array
    mean: Array
    sd: Array
    skew_kurt: Array
    corr: Array
    with_raw: Array
    size: Array


@dataclass(frozen=True, eq=False)
class _Derivatives(_Stack):
    """The residuals' derivatives. Mixing leaves normal rows' skewness and kurtosis as they are.

    Attributes
    ----------
    own
        How each skewness and kurtosis follows its curve: see `jacobian`.
    couplings
        How correlation (i, j) follows the tilt, and the flare, of curve j.
    slopes
        How each correlation follows that of the latent values, if those are normal (Price, 1958).
    """

    own: Array
    couplings: Array
    slopes: Array


class Tuning:
    """The tuning of one layer of a stack. A point holds the tilts and flares, then a mixing.

    ``start`` mixes the layer's input into latent values whose correlations are ``latent``, and
    the point's mixing follows that. It leaves the ``kept`` columns alone.
    """

    def __init__(
        self, target: Target, start: Layer, latent: Array, try_layer: TryLayer, kept: list[int]
    ) -> None:
        self._kept = kept
        self._start, self._latent, self._try = start, latent, try_layer
        self._wanted, self._corr = skew_and_kurtosis_of(target), correlations(target.cov)[1]
        self._tolerance = tolerance_for(target.mean, sd_of(target))
        self._k, self._varies = len(latent), sd_of(target) > 0
        self._pairs = np.outer(self._varies, self._varies) & ~np.eye(self._k, dtype=bool)
        self._differentiates = np.ones(len(start.matrix), bool)
        self._last: Outcome | None = None
        self._best: Outcome | None = None
        self._derivatives: _Derivatives | None = None

    @np.errstate(all="ignore")  # A step that goes astray gives NaN, and is taken back.
    def run(self) -> tuple[Outcome, Mask]:
        """Return each batch's solution, or else the nearest that it came, and which it is."""
        curves = self._start.curves
        start = _joined(curves[..., :2], np.tile(np.eye(self._k), (len(curves), 1, 1)))
        none = np.zeros(len(start), bool)
        solved = newton.solve(self._evaluate, start, self._tolerance, none, _PATIENCE)[1]
        assert self._last is not None
        return self._last.where(solved, self._best), solved

    def _split(self, point: Array) -> tuple[Array, Array]:
        k = self._k
        return point[:, : 2 * k].reshape(-1, k, 2), point[:, 2 * k :].reshape(-1, k, k)

    def _evaluate(self, point: Array) -> newton.Trial:
        """Run one pass. Residuals are each column's skewness and kurtosis, then correlations."""
        (bends, mixing), start = self._split(point), self._start
        unit = mixing / np.sqrt(diagonal(mixing.mT @ self._latent @ mixing))[:, None]
        curves = np.concatenate([bends, start.curves[..., 2:]], axis=-1)
        layer = Layer(
            start.matrix @ unit, (start.offset[:, None] @ unit)[:, 0], curves, start.places
        )
        means = self._try(layer, bool(self._differentiates.any()))

        mean, sd, skew_kurt = four_moments(means.powers)
        sd = np.where(self._varies, sd, 1.0)
        corr = np.where(self._pairs, (means.products - outer(mean)) / outer(sd), self._corr)
        residual = _joined(residuals(skew_kurt, self._wanted), corr - self._corr)
        errors = _joined(
            four_moment_errors(skew_kurt, self._wanted, self._tolerance), corr - self._corr
        )
        size = np.linalg.norm(residual, axis=-1)

        last = Outcome(*layer[:3], mean, sd, skew_kurt, corr, means.with_raw / sd, size)
        self._last, self._best = last, last.where(size < (self._best or last).size, self._best)
        if self._differentiates.any():
            self._derivatives = self._measured(means, last).where(
                self._differentiates, self._derivatives
            )
        self._differentiates = ~(np.abs(residual).max(axis=-1) < _SETTLED)
        return newton.Trial(residual, np.abs(errors).max(axis=-1), partial(self._step, point))

    def _measured(self, means: Means, at: Outcome) -> _Derivatives:
        changes = means.responses[..., 0].mT[:, :, None]
        with_z = (means.couplings - at.mean[:, None, :, None] * changes) / at.sd[:, None, :, None]
        couplings = with_z - at.corr[:, None] * diagonal(with_z)[:, :, None]
        return _Derivatives(
            jacobian(means.responses, at.mean, at.sd, at.skew_kurt, self._wanted),
            np.where(self._pairs & np.isfinite(couplings), couplings / at.sd[:, None, None], 0.0),
            np.fmax(means.slopes / outer(at.sd), _LEAST_SLOPE),
        )

    def _step(self, point: Array, residual: Array) -> Array:
        """Step the curves, and then mix so as to remove what that leaves of the correlations."""
        found = self._derivatives
        assert found is not None
        (bends, mixing), (own, between) = self._split(point), self._split(residual)
        step = step_of(found.own, self._wanted, bends, own)
        moved = (found.couplings * step.mT[:, :, None]).sum(axis=1)
        latent = mixing.mT @ self._latent @ mixing
        lengths = np.sqrt(diagonal(latent))
        corr, change = latent / outer(lengths), (between - moved - moved.mT) / found.slopes
        turn = (
            _mixing_of_others(corr, change, self._kept)
            if self._kept
            else _least_mixing(corr, change)
        )
        return _joined(step, (mixing / lengths[:, None]) @ turn * lengths[:, None])


def _joined(of_columns: Array, of_pairs: Array) -> Array:
    return np.hstack([part.reshape(len(part), -1) for part in (of_columns, of_pairs)])


def _least_mixing(corr: Array, change: Array) -> Array:
    """Return the symmetric E for which mixing by I + E changes correlations so, to first order."""
    values, vectors = np.linalg.eigh(np.nan_to_num(corr))
    turned = vectors.mT @ change @ vectors / (values[:, None] + values[..., None]).clip(min=1e-14)
    turned /= np.maximum(np.abs(turned).max(axis=(1, 2), keepdims=True) / _LONGEST_STEP, 1)
    return np.asarray(vectors @ turned @ vectors.mT)


def _mixing_of_others(corr: Array, change: Array, kept: list[int]) -> Array:
    """Return an E that does as `_least_mixing` does, and is 0 in the ``kept`` columns."""
    shares = np.full(change.shape[1:], 0.5)
    shares[kept], shares[:, kept] = 1.0, 0.0
    turn = np.linalg.pinv(np.nan_to_num(corr), hermitian=True) @ (shares * change)
    longest = np.abs(turn).max(axis=(1, 2), keepdims=True)
    return np.asarray(turn / np.maximum(longest / _LONGEST_STEP, 1))
