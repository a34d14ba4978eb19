"""Fitting normal components to the weighted rows of a tail: the cross-entropy method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.sampling.tails.mixture import Component
from rvdask.sampling.tails.modes import unit

#: The most directions in which a component is fitted freely.
MOST_AXES = 24
_MOST_COMPONENTS, _STEPS = 8, 8
#: The rows to which a tail is resampled, and the effective rows that each fitted number needs.
_POINTS, _ROWS_PER_NUMBER = 1024, 6
#: The least and the greatest variance that is fitted.
_VARIANCES = 0.03, 9.0
#: The least variance at which the weights do not grow again far out.
_SAFE_VARIANCE = 0.5
#: Shares are raised to this power, since too few rows at a small mode cost more than they save.
TEMPERING = 0.75
#: The standard errors by which a direction must stand out, among up to a thousand.
_SIGNIFICANT = 4.5


def effective_rows(weights: Array) -> float:
    """Return how many equal rows some weighted ones are worth (Kish)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def widened_basis(basis: Array, rows: Array, weights: Array) -> Array:
    """Add to some orthonormal rows the directions in which a tail clearly differs from N(0, I)."""
    count, shares = effective_rows(weights), weights / weights.sum()
    rest = rows - rows @ basis.T @ basis
    mean, squares = shares @ rest, shares @ rest**2
    wider = (squares / max(float(np.median(squares)), 1.0) - 1) * np.sqrt(count / 2)
    scores = np.maximum(np.abs(mean) * np.sqrt(count), wider / 1.5)
    columns = [j for j in np.argsort(-scores)[:MOST_AXES] if scores[j] > _SIGNIFICANT]
    new = list(np.eye(rows.shape[1])[columns])
    mean[columns] = 0.0
    if count * (mean @ mean) > len(mean) + _SIGNIFICANT * np.sqrt(2 * len(mean)):
        new.append(unit(mean))
    return orthonormal([*basis, *new], rows.shape[1])


def orthonormal(directions: list[Array], width: int) -> Array:
    """Return orthonormal rows for unit vectors in turn, less those that add hardly anything."""
    basis = np.empty((0, width))
    for direction in directions:
        rest = direction - basis @ direction @ basis
        if len(basis) < MOST_AXES and np.linalg.norm(rest) > 0.05:
            basis = np.vstack([basis, unit(rest - basis @ rest @ basis)])
    return basis


def fitted_families(basis: Array, rows: Array, weights: Array) -> list[list[Component]]:
    """Return the fits of a tail by one component and by several, and each made safely wide."""
    fits = [_fit(basis, rows, weights, most) for most in (1, _MOST_COMPONENTS)]
    return [*fits, *map(_widened, fits)]


def _widened(components: list[Component]) -> list[Component]:
    return [replace(each, scales=each.scales.clip(min=_SAFE_VARIANCE**0.5)) for each in components]


def _fit(basis: Array, rows: Array, weights: Array, most: int) -> list[Component]:
    """Fit a mixture by EM, freely within a basis and with one sd for all other directions."""
    count, rank = effective_rows(weights), len(basis)
    ranks = (np.arange(_POINTS) + 0.5) / _POINTS * weights.sum()
    chosen, copies = np.unique(np.searchsorted(np.cumsum(weights), ranks), return_counts=True)
    points, shares = rows[chosen] @ basis.T, copies / _POINTS
    is_whole = rank == rows.shape[1]
    rest = 1.0 if is_whole else _rest_sd(rows[chosen], points, shares, count)
    most = int(min(max(count / (_ROWS_PER_NUMBER * max(rank, 1)), 1), most))
    memberships = _nearest_start(points, shares, most)
    for _ in range(_STEPS if len(memberships) > 1 else 1):
        masses = memberships * shares
        masses = masses[masses.sum(axis=1) > 0.5 / _POINTS]
        sizes = masses.sum(axis=1)
        means = masses @ points / sizes[:, None]
        centred = points - means[:, None]
        values, axes = np.linalg.eigh(
            (centred.mT * masses[:, None]) @ centred / sizes[:, None, None]
        )
        counts = np.maximum(count * sizes, 1.0)[:, None]
        usual = _usual_variances(values, counts) if is_whole else np.full(counts.shape, rest**2)
        variances = _without_noise(values, counts, usual)
        distances = ((centred @ axes) ** 2 / variances[:, None]).sum(axis=2)
        densities = (np.log(sizes) - np.log(variances).sum(axis=1) / 2)[:, None] - distances / 2
        memberships = np.exp(densities - densities.max(axis=0))
        memberships /= memberships.sum(axis=0)
    return [
        _component(size**TEMPERING, mean @ basis, vectors.T @ basis, sds, float(sd))
        for size, mean, vectors, sds, (sd,) in zip(
            sizes, means, axes, np.sqrt(variances), np.sqrt(usual), strict=True
        )
    ]


def _nearest_start(points: Array, shares: Array, most: int) -> Array:
    """Pick starts that lie far apart, and return which of them each point is nearest to."""
    distances = [((points - points[shares.argmax()]) ** 2).sum(axis=1)]
    while len(distances) < most and (nearest := np.min(distances, axis=0)).max() > 4:
        distances.append(((points - points[nearest.argmax()]) ** 2).sum(axis=1))
    return np.eye(len(distances))[:, np.argmin(distances, axis=0)]


def _rest_sd(rows: Array, points: Array, shares: Array, count: float) -> float:
    """Return the sd outside the basis, which is 1 unless the rows clearly show another."""
    others = rows.shape[1] - points.shape[1]
    variance = shares @ ((rows**2).sum(axis=1) - (points**2).sum(axis=1)) / others
    is_clear = abs(variance - 1) > 3 * np.sqrt(2 / (others * count))
    return float(np.sqrt(np.clip(variance, 0.5, 2.0))) if is_clear else 1.0


def _usual_variances(values: Array, counts: Array) -> Array:
    """Return the variance of most of a component's axes. It is 1 unless they show another."""
    middle, rank = np.median(values, axis=1, keepdims=True), values.shape[1]
    is_clear = (rank > 3) & (np.abs(middle - 1) > 4 / np.sqrt(counts * rank) + rank / counts)
    return np.where(is_clear, middle.clip(_SAFE_VARIANCE, _VARIANCES[1]), 1.0)


def _without_noise(values: Array, counts: Array, usual: Array) -> Array:
    """Keep the eigenvalues that lie outside the range of chance (Marchenko and Pastur)."""
    reach = np.sqrt((values.shape[1] + 2) / counts)
    is_chance = np.abs(np.sqrt(values.clip(min=0) / usual) - 1) < reach
    # By chance a small eigenvalue comes out smaller still, which is the dangerous way to err.
    raised = np.where(values < usual, (values * 1.5 * (1 + reach) ** 2).clip(max=usual), values)
    return np.where(is_chance, usual, raised.clip(*_VARIANCES))


def _component(share: float, mean: Array, axes: Array, scales: Array, rest: float) -> Component:
    """Keep the axes that matter, of which the narrowest crosses the tail's edge and comes first."""
    differs = ~np.isclose(scales, rest, rtol=1e-12, atol=0)
    if differs.any() or not mean.any():
        return Component(share, mean, axes[differs], scales[differs], rest)
    return Component(share, mean, unit(mean)[None], np.array([rest]), rest)
