"""What is exact about paths: the mean and the covariance at every time, and of every step.

For prices, it is their own mean at every time, and the covariances of their logarithms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rvdask.core.arrays import Array, Mask, diagonal, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import (
    BASE_TOLERANCE,
    LOOSEST_TOLERANCE,
    MATRIX_DIMS,
    Guarantee,
    ReadArray,
    Variables,
    bounds_of_constants,
    checked_tolerance,
    outside_support,
)
from rvdask.core.kernels import centred_sums
from rvdask.core.layout import Block
from rvdask.core.summary import Summary
from rvdask.core.target import LARGEST_SD, SMALLEST_SD
from rvdask.kinds.paths.process import Process, logarithms

_DRIFT, _FACTORS = "_rvdask/drift", "_rvdask/variances"
_COV, _GEOMETRIC = "_rvdask/path_cov", "_rvdask/geometric"
#: A type must hold a price whose logarithm is this many sd from its mean.
_FARTHEST = 8


@dataclass(frozen=True, eq=False)
class PathSums(Summary):
    """The sums of the values less their target, and of the products of those.

    Their second axis runs over the times, and then over the steps between them. A price is there
    as its logarithm, and ``excess`` has the sums of ``price / mean - 1`` at each time.
    """

    count: int
    sums: Array
    products: Array
    excess: Array

    def merge(self, other: Self) -> PathSums:
        sums = self.sums + other.sums, self.products + other.products, self.excess + other.excess
        return PathSums(self.count + other.count, *sums)


@dataclass(frozen=True, eq=False, kw_only=True)
class PathGuarantee(Guarantee[PathSums]):
    """Each time and each step has its own moments, and errors are in its own sd.

    The error of a price's mean is a share of that mean.

    Attributes
    ----------
    mean, drift
        The mean at each time or, if ``drift`` is set, the one vector of which it is that multiple.
    factors
        What multiplies ``cov`` at each time, and then in each step. See `Process`.
    """

    mean: Array
    drift: Array | None
    cov: Array
    factors: Array
    geometric: Mask

    @classmethod
    def of(cls, process: Process, ddof: int) -> Self:
        """Return the guarantee of an inexact job."""
        drift = _drift(process)
        return cls(
            mean=process.means if drift is None else process.mean.values[0],
            drift=drift,
            cov=process.cov,
            factors=np.concatenate([process.factors, process.step_factors]),
            geometric=process.geometric,
            ddof=ddof,
        )

    @cached_property
    def path(self) -> Array:
        """The mean at each time."""
        return self.mean if self.drift is None else np.outer(self.drift, self.mean)

    @property
    def sd(self) -> Array:
        """The sd of each variable at each time, and then in each step."""
        return np.asarray(np.sqrt(diagonal(self.factors)) * np.sqrt(np.diag(self.cov)))

    def summarise(self, block: Block) -> PathSums:
        assert block.weights is None
        (batches, rows), (times, k), prices = block.span.shape, self.path.shape, self.geometric
        parts = np.empty((batches, 2 * times - 1, rows, k))
        values = block.values.reshape(batches, rows, times, k).swapaxes(1, 2)
        np.subtract(values, self.path[:, None], out=parts[:, :times])
        ratios = values[..., prices] / self.path[:, None, prices]
        drag = self.sd[:times, None, prices] ** 2 / 2
        parts[:, :times, :, prices] = logarithms(ratios, prices[prices]) + drag
        np.subtract(parts[:, 1:times], parts[:, : times - 1], out=parts[:, times:])
        return PathSums(rows, *centred_sums(parts, np.zeros(k)), np.ones(rows) @ (ratios - 1))

    def error(self, summary: PathSums) -> Array:
        scale, shift = reciprocal(self.sd), summary.sums / summary.count
        of_prices = np.abs(summary.excess / summary.count).max(axis=(-2, -1), initial=0)
        error = np.maximum(np.abs(shift * scale * ~self.geometric).max(axis=(-2, -1)), of_prices)
        if summary.count <= self.ddof:  # One row has no covariance to judge.
            return np.asarray(error)
        cov = (summary.products - summary.count * outer(shift)) / (summary.count - self.ddof)
        errors = np.abs(cov - self.factors * self.cov) * outer(scale)
        return np.asarray(np.maximum(error, errors.max(axis=(-3, -2, -1))))

    def violation(self, block: Block, dtype: str) -> str | None:
        return outside_support(block.values, dtype, self._bounds, None)

    @cached_property
    def _bounds(self) -> Array | None:
        return bounds_of_constants(self.path.ravel(), self.sd[: len(self.path)].ravel())

    def targets(self, dims: tuple[str, ...]) -> Variables:
        if self.drift is None:
            return {
                "target_mean": (dims, self.mean),
                _COV: ((), self.cov),
                _FACTORS: ((), self.factors),
                _GEOMETRIC: ((), self.geometric.astype(np.float64)),
            }
        return {
            "target_mean": (dims[-1:], self.mean),
            "target_cov": (MATRIX_DIMS, self.cov),
            _DRIFT: ((), self.drift),
            _FACTORS: ((), self.factors.ravel()),
        }

    def measured(self, summary: PathSums, dims: tuple[str, ...]) -> Variables:
        return {}  # No one mean and covariance stands for those of all the times and steps.

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        drift, factors, marks = read(_DRIFT), np.asarray(read(_FACTORS)), read(_GEOMETRIC)
        cov = np.asarray(read(_COV if drift is None else "target_cov"))
        return cls(
            mean=np.asarray(read("target_mean")),
            drift=drift,
            cov=cov,
            factors=factors if drift is None else factors[:, None, None],
            geometric=np.zeros(len(cov), bool) if marks is None else marks > 0,
            tolerance=tolerance,
            ddof=ddof,
        )

    @property
    def summary_size(self) -> int:
        k, prices = len(self.cov), len(self.path) * int(self.geometric.sum())
        return 1 + len(self.factors) * (k + k * (k + 1) // 2) + prices

    def pack(self, summary: PathSums) -> Array:
        triangles = summary.products[0][:, np.tri(len(self.cov), dtype=bool)]
        return np.concatenate([summary.count, summary.sums, triangles, summary.excess], axis=None)

    def unpack(self, vector: Array) -> PathSums:
        parts, k = len(self.factors), len(self.cov)
        sizes = 1, parts * k, parts * k * (k + 1) // 2
        count, sums, triangles, excess = np.split(vector, np.cumsum(sizes))
        products, lower = np.empty((parts, k, k)), np.tri(k, dtype=bool)
        products[:, lower] = products.mT[:, lower] = triangles.reshape(parts, -1)
        excess = excess.reshape(1, len(self.path), -1)
        return PathSums(int(count[0]), sums.reshape(1, parts, k), products[None], excess)


def checked_guarantee(
    process: Process, names: tuple[str, ...], *, ddof: int, dtype: str, exact: bool
) -> PathGuarantee:
    """Return a job's guarantee, or refuse times at which ``dtype`` cannot hold its paths."""
    with np.errstate(over="ignore", invalid="ignore"):  # Such sizes are refused.
        guarantee, times = PathGuarantee.of(process, ddof), process.times
        _check_range(sd := guarantee.sd)
    at_times, of_steps = np.split(sd, [len(times)])
    _check_prices(process, at_times, names, dtype)
    offsets = _offsets(process)
    tolerance = checked_tolerance(
        names * len(times), offsets.ravel(), at_times.ravel(), dtype, exact
    )
    if tolerance is None:
        return guarantee
    moved = rounding(process, dtype)
    shares = ((moved[:-1] + moved[1:]) * reciprocal(of_steps)).max(axis=1)
    tolerances = BASE_TOLERANCE + 2 * shares
    if tolerances.max(initial=0) > LOOSEST_TOLERANCE:
        t = tolerances.argmax()
        raise InputError(
            f"{dtype} cannot hold the step from time {times[t]} to {times[t + 1]}: beside the "
            f"values themselves it has too few digits left (the tolerance would be "
            f"{tolerances[t]:.1e}, past {LOOSEST_TOLERANCE:g}). "
            f"{'Use dtype float64, or use' if dtype == 'float32' else 'Use'} longer steps, or "
            "draw about zero and add the mean later."
        )
    of_prices = BASE_TOLERANCE + 2 * moved[:, process.geometric].max(initial=0)
    return replace(guarantee, tolerance=float(max(tolerance, of_prices, tolerances.max(initial=0))))


def rounding(process: Process, dtype: str) -> Array:
    """Return how far storing moves each variable, or a price's logarithm, at each time."""
    sizes = np.abs(_offsets(process)) + np.sqrt(process.variances(process.factors))
    return np.asarray(float(np.finfo(dtype).eps) * sizes)


def _offsets(process: Process) -> Array:
    """Return the means. Rounding moves the logarithm of any price as it would a value near 1."""
    return np.where(process.geometric, 1 + process.variances(process.factors) / 2, process.means)


def _drift(process: Process) -> Array | None:
    """Return the multiple of one target's mean at each time, if that target tells all."""
    is_steady = process.mean.is_flat and process.sd.is_flat and process.moves_alike
    if is_steady and np.isnan(process.start).all():
        return np.ones(len(process.times))
    is_brownian = (process.autocorr == 1).all() and not process.start.any()
    return process.times if is_steady and is_brownian else None


def _check_range(sd: Array) -> None:
    found = sd[sd != 0]
    if found.size and not SMALLEST_SD <= found.min() <= found.max() <= LARGEST_SD:
        raise InputError(
            f"At these times the sd of the values and of their steps run from {found.min():g} to "
            f"{found.max():g}, outside the range of {SMALLEST_SD:g} to {LARGEST_SD:g}. Change the "
            "units of the times, or of the target."
        )


def _check_prices(process: Process, sd: Array, names: tuple[str, ...], dtype: str) -> None:
    reach, limit = np.abs(process.centres) + _FARTHEST * sd, -np.log(np.finfo(dtype).tiny)
    if len(too_far := np.argwhere(process.geometric & ~(reach < limit))):
        t, j = too_far[0]
        raise InputError(
            f"By time {process.times[t]:g} the prices of {names[j]!r} leave the range of {dtype}. "
            "Their mean and sd are rates for one unit of time, such as 0.2 for 20%."
        )
