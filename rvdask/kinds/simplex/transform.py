"""Maps that keep probability vectors on the simplex."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, outer
from rvdask.core.errors import InputError
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.jit import kernel
from rvdask.core.kernels import check_stack
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.transform import Measure, Parameters, Transform, Unchanged
from rvdask.kinds.simplex.laws.base import normalise

MAX_PASSES = 500
#: A raw value counts as at least this, since no weight could raise one that underflowed to 0.
#: With every value positive, weights that give the mean exist (Sinkhorn, 1967).
FLOOR = 1e-270
#: The fit leaves alone an entry whose target and mean are both below this.
_NEGLIGIBLE = 1e-18
#: The log of the least weight beside the largest. `FLOOR` and `_NEGLIGIBLE` need 663.
_LOG_RANGE = 700.0


@dataclass(frozen=True, eq=False)
class Reweight(Transform[MomentSummary]):
    """Multiply each component by a weight and renormalise, so that the sample's mean is ``mean``.

    ``mean`` is shaped (rows, states), and each row of a matrix is a problem of its own. The log
    weights v minimise the convex ``E[log(p @ exp(v))] - mean @ v``. Its gradient is the error of
    the mean and its Hessian is ``E[diag(y) - y y^T]``, over the reweighted vectors y.
    """

    mean: Array
    exact: bool = True

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        searches = [_WeightSearch(row) for row in self.mean]
        for _ in range(MAX_PASSES):
            parameters = {"weights": np.array([[search.weights for search in searches]])}
            moments = measure(parameters)
            for search, mean, cov in zip(searches, moments.mean[0], moments.cov[0], strict=True):
                search.advance(mean[:-1], cov[:-1, :-1], float(mean[-1]))
            if all(search.done for search in searches):
                return parameters
        raise InputError(
            f"No weights made the mean exact in {MAX_PASSES} passes: nearly every draw sits in a "
            "corner of the simplex. Raise concentration or n, or use exact=False (--no-exact)."
        )

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        """Return each row's moments, with the log of its sum as one more component."""
        if not parameters:
            return Unchanged().summarise(parameters, raw)
        count, (rows, states) = len(raw.span.rows), self.mean.shape
        vectors = np.empty((count, rows, states))
        sums = self._reweight(parameters, raw.values, vectors)
        stack = np.empty((1, rows, count, states + 1))
        stack[0, ..., :-1] = vectors.swapaxes(0, 1)
        stack[0, ..., -1] = np.log(sums).T
        return summarise(stack, ddof=0)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self._reweight(parameters, raw.values, out)

    def _reweight(self, parameters: Parameters, raw: Array, out: Array) -> Array:
        """Write the reweighted vectors, and return the sums that they were divided by."""
        check_stack(parameters["weights"], *self.mean.shape)
        shape = (-1, *self.mean.shape)
        sums = np.empty((raw.shape[1], len(self.mean)))
        _weigh(raw.reshape(shape), parameters["weights"][0].copy(), out.reshape(shape), sums)
        normalise(out.reshape(-1, shape[-1]))
        return sums


@kernel
def _weigh(raw: Array, weights: Array, out: Array, sums: Array) -> None:
    for i in range(raw.shape[0]):
        for row in range(raw.shape[1]):
            total = 0.0
            for j in range(raw.shape[2]):
                out[i, row, j] = value = max(raw[i, row, j], FLOOR) * weights[row, j]
                total += value
            sums[i, row] = total


@dataclass(frozen=True, eq=False)
class _Measured:
    """What one pass measured of one row, on the states whose target is positive."""

    weights: Array
    mean: Array
    products: Array
    objective: float
    error: float


class _WeightSearch:
    """Newton's method for one row's weights, within a trust region.

    The region matters where a few draws carry an entry's whole mean. The objective is then
    nearly flat between sharp folds, and a full step would overshoot them.
    """

    def __init__(self, target: Array) -> None:
        #: The weights for the next pass to try. A zero of the target has the weight 0.
        self.weights: Array = np.sign(target)
        self.done = False
        self._support = np.flatnonzero(target)
        self._target = target[self._support]
        self._best: _Measured | None = None
        self._radius = 16.0
        self._stride = 0.0
        self._sure = True

    def advance(self, mean: Array, cov: Array, log_sum: float) -> None:
        """Take in the moments that the weights gave, and choose the next ones."""
        weights, mean = self.weights[self._support], mean[self._support]
        error = float(np.abs(mean - self._target).max())
        self.done = error <= BASE_TOLERANCE / 10
        if self.done:
            return
        products = cov[np.ix_(self._support, self._support)] + outer(mean)
        objective = log_sum - float(self._target @ np.log(weights))
        point = _Measured(weights, mean, products, objective, error)
        if self._best is None or self._sure or _improves(point, self._best):
            self._best, self._radius = point, max(self._radius, 2 * self._stride)
        else:
            self._radius = self._stride / 4
        self._step_from(self._best)

    def _step_from(self, point: _Measured) -> None:
        """Solve for the log of each mean, which is nearly linear in its own log weight.

        Full damping gives Sinkhorn's step, ``weights * target / mean``, which never does harm.
        """
        mean = point.mean.clip(min=np.finfo(float).tiny)
        matters = np.maximum(mean, self._target) > _NEGLIGIBLE
        shortfall = np.log(self._target.clip(min=_NEGLIGIBLE / 2) / mean) * matters
        shortfall -= mean @ shortfall
        damping = min(np.ptp(shortfall) / self._radius, 1.0)
        # Taking out the mean pins the weights' common factor, which changes nothing.
        coupling = point.products / mean[:, None] - mean
        step = np.linalg.solve(np.eye(len(mean)) - (1 - damping) * coupling, shortfall)
        self._stride, self._sure = float(np.ptp(step)), damping == 1
        logs = np.log(point.weights) + step
        self.weights[self._support] = np.exp((logs - logs.max()).clip(min=-_LOG_RANGE))


def _improves(new: _Measured, old: _Measured) -> bool:
    """Judge by the objective, or by the error where rounding hides the objective's change."""
    change = new.objective - old.objective
    return change < 0 if abs(change) > BASE_TOLERANCE else new.error < old.error
