"""What is exact about paths: the mean and the covariance at every time, and of every step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import (
    BASE_TOLERANCE,
    LOOSEST_TOLERANCE,
    MATRIX_DIMS,
    Guarantee,
    ReadArray,
    Variables,
    checked_tolerance,
)
from rvdask.core.kernels import centred_sums
from rvdask.core.layout import Block
from rvdask.core.summary import Summary
from rvdask.core.target import LARGEST_SD, SMALLEST_SD, Target, sd_of
from rvdask.kinds.paths.process import Process

_DRIFT, _VARIANCES = "_rvdask/drift", "_rvdask/variances"


@dataclass(frozen=True, eq=False)
class PathSums(Summary):
    """The sums of the values less their target, and of the products of those.

    Their second axis runs over the times, and then over the steps between them.
    """

    count: int
    sums: Array
    products: Array

    def merge(self, other: Self) -> PathSums:
        count = self.count + other.count
        return PathSums(count, self.sums + other.sums, self.products + other.products)


@dataclass(frozen=True, eq=False, kw_only=True)
class PathGuarantee(Guarantee[PathSums]):
    """Each time and each step has its multiple of ``mean`` and ``cov``. Errors are in its own sd.

    Attributes
    ----------
    drift
        The multiple of ``mean`` at each time.
    variances
        The multiple of ``cov`` at each time, and then of each step.
    """

    mean: Array
    cov: Array
    drift: Array
    variances: Array

    @classmethod
    def of(cls, process: Process, mean: Array, cov: Array, ddof: int) -> Self:
        """Return the guarantee of an inexact job."""
        variances = np.append(process.variances, process.step_variances)
        return cls(mean=mean, cov=cov, drift=process.drift, variances=variances, ddof=ddof)

    @cached_property
    def path(self) -> Array:
        """The mean at each time."""
        return np.outer(self.drift, self.mean)

    def summarise(self, block: Block) -> PathSums:
        assert block.weights is None
        (batches, rows), (times, k) = block.span.shape, self.path.shape
        parts = np.empty((batches, 2 * times - 1, rows, k))
        values = block.values.reshape(batches, rows, times, k).swapaxes(1, 2)
        np.subtract(values, self.path[:, None], out=parts[:, :times])
        np.subtract(parts[:, 1:times], parts[:, : times - 1], out=parts[:, times:])
        return PathSums(rows, *centred_sums(parts, np.zeros(k)))

    def error(self, summary: PathSums) -> Array:
        scale = reciprocal(np.outer(np.sqrt(self.variances), np.sqrt(np.diag(self.cov))))
        shift = summary.sums / summary.count
        error = np.asarray(np.abs(shift * scale).max(axis=(-2, -1)))
        if summary.count <= self.ddof:  # One row has no covariance to judge.
            return error
        cov = (summary.products - summary.count * outer(shift)) / (summary.count - self.ddof)
        errors = np.abs(cov - self.variances[:, None, None] * self.cov) * outer(scale)
        return np.asarray(np.maximum(error, errors.max(axis=(-3, -2, -1))))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return {
            "target_mean": (dims[-1:], self.mean),
            "target_cov": (MATRIX_DIMS, self.cov),
            _DRIFT: ((), self.drift),
            _VARIANCES: ((), self.variances),
        }

    def measured(self, summary: PathSums, dims: tuple[str, ...]) -> Variables:
        return {}  # No one mean and covariance stands for those of all the times and steps.

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        names = "target_mean", "target_cov", _DRIFT, _VARIANCES
        mean, cov, drift, variances = (np.asarray(read(name)) for name in names)
        return cls(
            mean=mean, cov=cov, drift=drift, variances=variances, tolerance=tolerance, ddof=ddof
        )

    @property
    def summary_size(self) -> int:
        k = len(self.mean)
        return 1 + len(self.variances) * (k + k * (k + 1) // 2)

    def pack(self, summary: PathSums) -> Array:
        triangles = summary.products[0][:, np.tri(len(self.mean), dtype=bool)]
        return np.concatenate([[summary.count], summary.sums.ravel(), triangles.ravel()])

    def unpack(self, vector: Array) -> PathSums:
        parts, k = len(self.variances), len(self.mean)
        count, sums, triangles = np.split(vector, [1, 1 + parts * k])
        products, lower = np.empty((parts, k, k)), np.tri(k, dtype=bool)
        products[:, lower] = products.mT[:, lower] = triangles.reshape(parts, -1)
        return PathSums(int(count[0]), sums.reshape(1, parts, k), products[None])


def checked_guarantee(
    process: Process, target: Target, *, ddof: int, dtype: str, exact: bool
) -> PathGuarantee:
    """Return a job's guarantee, or refuse times at which ``dtype`` cannot hold its paths."""
    guarantee = PathGuarantee.of(process, target.mean, target.cov, ddof)
    times, sd = process.times, sd_of(target)
    _check_range(guarantee.variances, sd)
    ends = np.append(np.flatnonzero(process.variances)[:1], len(times) - 1)
    tolerances = [
        checked_tolerance(
            target.names, guarantee.path[t], sd * process.variances[t] ** 0.5, dtype, exact
        )
        or 0.0
        for t in ends
    ]
    if not exact:
        return guarantee
    of_steps = BASE_TOLERANCE + 2 * step_rounding(process, target.mean, sd, dtype)
    if of_steps.max(initial=0) > LOOSEST_TOLERANCE:
        t = of_steps.argmax()
        raise InputError(
            f"{dtype} cannot hold the step from time {times[t]} to {times[t + 1]}: beside the "
            f"values themselves it has too few digits left (the tolerance would be "
            f"{of_steps[t]:.1e}, past {LOOSEST_TOLERANCE:g}). "
            f"{'Use dtype float64, or use' if dtype == 'float32' else 'Use'} longer steps, or "
            "draw about zero and add the mean later."
        )
    return replace(guarantee, tolerance=float(max(*tolerances, of_steps.max(initial=0))))


def step_rounding(process: Process, mean: Array, sd: Array, dtype: str) -> Array:
    """Return how far storing the two ends of each step can move it, in its own sd."""
    offset = (np.abs(mean) * reciprocal(sd)).max()
    sizes = offset * np.abs(process.drift) + np.sqrt(process.variances)
    per_sd = reciprocal(np.sqrt(process.step_variances))
    return np.asarray(float(np.finfo(dtype).eps) * (sizes[:-1] + sizes[1:]) * per_sd)


def _check_range(variances: Array, sd: Array) -> None:
    with np.errstate(over="ignore", under="ignore"):
        found = np.outer(np.sqrt(variances[variances > 0]), sd[sd > 0])
    if found.size and not SMALLEST_SD <= found.min() <= found.max() <= LARGEST_SD:
        raise InputError(
            f"At these times the sd of the values and of their steps run from {found.min():g} to "
            f"{found.max():g}, outside the range of {SMALLEST_SD:g} to {LARGEST_SD:g}. Change the "
            "units of the times, or of the target."
        )
