"""A Gauss-Markov path, built from coarse to fine as a Brownian bridge is, in linear time.

An interval of time is held as two independent standard normals: u, the standardised value at its
start, and v, the innovation from there to its end. A *node* splits it with a third, e. That is a
rotation, ``v_left = cos v + sin e`` and ``v_right = sin v - cos e``, and the value between the
halves is ``corr u + rest v_left``. Rotations lose no digits however uneven the times are.

There is one node for each time, and they are numbered level by level. The arrays ``innovations``
and ``values`` are shaped (batches, nodes + 1, variables, rows). A node's slot holds its e until it
is split, and then the v and the u of the interval that starts at its time. The last slot is that
of the interval from before the first time, where u is 0.

Variables that move alike share the numbers cos, sin, corr and rest. For others those are matrices.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, Indices, diagonal, outer, reciprocal
from rvdask.core.axes import smooth_axes, triangular_axes, unit_free_axes
from rvdask.core.jit import kernel
from rvdask.kinds.paths.process import Process

#: The first levels, whose 64 nodes are turned onto their principal axes.
_COARSE_LEVELS = 7
#: The least eigenvalue that a covariance is given, so that rounding decides none of its axes.
_JITTER = 1e-13


@dataclass(frozen=True, eq=False)
class Bridge:
    """The nodes of a process. Node 0 is the last time, and each later one halves an interval.

    Attributes
    ----------
    levels
        The nodes of each level.
    parents, starts
        For each node, the one that made its interval, and the slot of that interval.
    first_times
        The position of the first time in each node's interval.
    weights
        Each node's cos, sin, corr and rest.
    steps
        The slot in which the innovation of each time ends up.
    """

    levels: tuple[range, ...]
    parents: Indices
    starts: Indices
    first_times: Indices
    weights: Array
    steps: Indices
    decays: Array
    shocks: Array

    @classmethod
    def of(cls, process: Process) -> Bridge:
        """Return the bridge of variables that move alike."""
        count = len(process.times)
        tiers = list(_halvings(count))
        ends = np.cumsum([0] + [tier.shape[1] for tier in tiers]).tolist()
        before, middle, after, parents = np.hstack(tiers)
        slots = np.append(np.argsort(middle), count)  # Position -1 finds the last slot.
        return cls(
            levels=tuple(map(range, ends, ends[1:])),
            parents=parents.copy(),
            starts=slots[before],
            first_times=before + 1,
            weights=_weights(process, before, middle, after),
            steps=np.append(count, slots[: count - 1]),
            decays=process.decays,
            shocks=np.sqrt(process.shock_factors).ravel(),
        )

    def halves(self, nodes: Indices, u: Array, v: Array, e: Array) -> tuple[Array, Array, Array]:
        """Return the u between the halves of some nodes' intervals, and the v of each half."""
        cos, sin, corr, rest = self.weights[nodes].T[..., None, None]
        left = cos * v + sin * e
        return corr * u + rest * left, left, sin * v - cos * e

    def split(self, level: range, innovations: Array, values: Array) -> None:
        """Split the intervals of one level, in place."""
        _split(innovations, values, level.start, level.stop, self.starts, self.weights)

    def accumulate(self, innovations: Array) -> None:
        """Replace the innovation of each time, once all nodes are split, with the process's value.

        Adding the steps up, where ``values`` could be used, keeps the digits of each short step.
        """
        innovations[:, -1] *= self.shocks[0]
        _accumulate(innovations, self.steps, self.decays, self.shocks)

    def principal_axes(self, basis: str) -> tuple[Array, Array]:
        """Return a rotation of the coarse nodes, and the variance that each node then carries.

        The variance is summed over all times. The rotation's columns are near the principal axes
        of what the coarse nodes add to a path, which are all but those of the path itself.
        """
        variances = np.zeros(len(self.steps))
        coarse: list[tuple[Indices, Array]] = []
        for level in self.levels:
            owners, loadings = self._loadings(level)
            variances += np.bincount(owners, loadings**2, len(variances))
            if len(coarse) < _COARSE_LEVELS:
                coarse.append((owners, loadings))
        size = self.levels[len(coarse) - 1].stop
        products = sum(
            np.bincount(owners * size + others, loadings * more, size**2)
            for owners, loadings in coarse
            for others, more in coarse
        )
        cov = np.reshape(products, (size, size))
        found, axes = np.linalg.eigh(cov)
        variances[:size], axes = found[::-1].clip(min=0), axes[:, ::-1]
        if basis == "fixed":
            return smooth_axes(cov, _waves(coarse, size)), variances
        # Each axis points along its first entry that is large, a choice that rounding cannot flip.
        leading = (np.abs(axes) > 0.9 * np.abs(axes).max(axis=0)).argmax(axis=0)
        return axes * np.sign(axes[leading, np.arange(size)]), variances

    def _loadings(self, level: range) -> tuple[Indices, Array]:
        """Return, for each time, the one node of a level that can move it, and by how much."""
        count, nodes = len(self.steps), slice(level.start, level.stop)
        innovations, values = np.zeros((2, 1, count + 1, 1, 1))
        innovations[:, nodes] = 1.0
        _split(innovations, values, 0, count, self.starts, self.weights)
        self.accumulate(innovations)
        inside = np.searchsorted(self.first_times[nodes], np.arange(count), "right") - 1
        return level.start + inside.clip(min=0), innovations[0, self.steps, 0, 0]


@dataclass(frozen=True, eq=False)
class MatrixBridge(Bridge):
    """The nodes of variables that move apart, whose values it gives in their own units.

    A node's ``weights`` are two matrices, one above the other. The first turns (v, e) into the v
    of both halves, and the second turns the left half's (v, u) into the u between them. Each of
    ``shocks`` turns an innovation into its step.
    """

    @classmethod
    def on(cls, tree: Bridge, process: Process, axes: Array) -> MatrixBridge:
        """Return the bridge with the nodes of another. ``axes`` turns those of Cholesky's root.

        An interval's root is the triangle in a QR decomposition of its halves' roots, and the
        rotation of that decomposition is the node's. So no matrix is inverted.
        """
        count, k, starts = len(tree.steps), len(process.cov), tree.starts
        # The time at which each slot's interval begins, and that at which it ends so far.
        begins, ends = np.empty((2, count + 1))
        ends[tree.steps], begins[tree.steps] = process.times, np.append(-np.inf, process.times[:-1])
        begins[0] = process.times[-1]
        shocks = _upper_roots(process.shock_factors * process.cov)
        roots, weights = np.zeros((count + 1, k, k)), np.zeros((count, 3 * k, 2 * k))
        roots[tree.steps], weights[0, : 2 * k] = shocks, np.roll(np.eye(2 * k), k, axis=0)
        # Upwards, a node's slot ends with the root of its left half, which then has no other use.
        for nodes in map(np.array, tree.levels[:0:-1]):
            left, right = roots[starts[nodes]], roots[nodes]
            early = left * process.kept(begins[nodes], ends[nodes])[:, None]
            halves = np.block([[early, right], [right, -early]])
            weights[nodes, : 2 * k], whole = _decomposed(halves)
            roots[starts[nodes]], roots[nodes] = whole[:, :k, :k], left
            ends[starts[nodes]] = ends[nodes]
        roots[0], roots[-1] = roots[-1], 0.0
        # Downwards, it ends with the root of the values at its time.
        for nodes in map(np.array, tree.levels):
            kept = process.kept(begins[starts[nodes]], begins[nodes])[:, None]
            link, roots[nodes] = _decomposed(np.hstack([roots[nodes], roots[starts[nodes]] * kept]))
            weights[nodes, 2 * k :] = link.mT
        weights = np.kron(np.eye(3), axes) @ weights @ np.kron(np.eye(2), axes.T)
        own = {"weights": weights, "decays": process.decays, "shocks": (axes @ shocks).mT}
        return cls(**vars(tree) | own)

    def halves(self, nodes: Indices, u: Array, v: Array, e: Array) -> tuple[Array, Array, Array]:
        turn, link = np.split(self.weights[nodes], [2 * u.shape[2]], axis=1)
        left, right = np.split(turn @ np.concatenate([v, e], axis=2), 2, axis=2)
        return link @ np.concatenate([left, u], axis=2), left, right

    def split(self, level: range, innovations: Array, values: Array) -> None:
        nodes, starts = slice(level.start, level.stop), self.starts[level]
        values[:, nodes], innovations[:, starts], innovations[:, nodes] = self.halves(
            np.array(level), values[:, starts], innovations[:, starts], innovations[:, nodes]
        )

    def accumulate(self, innovations: Array) -> None:
        innovations[:, self.steps] = self.shocks @ innovations[:, self.steps]
        _accumulate(innovations, self.steps, self.decays, np.ones(len(self.steps)))


def jittered_roots(cov: Array) -> Array:
    """Return the lower Cholesky roots of standardised covariances, though they may be singular."""
    least = np.linalg.eigvalsh(cov)[..., :1, None]
    lifted = cov + (_JITTER - least).clip(min=0) * np.eye(cov.shape[-1])
    return np.asarray(np.linalg.cholesky(lifted))


def _upper_roots(cov: Array) -> Array:
    sd = np.sqrt(diagonal(cov))
    corr = np.where(np.eye(cov.shape[-1]), 1.0, cov * outer(reciprocal(sd)))
    return np.asarray(jittered_roots(corr).mT * sd[:, None])


def _decomposed(matrices: Array) -> tuple[Array, Array]:
    """Return the QR decompositions whose triangles have no negative diagonal entry."""
    rotation, upper = np.linalg.qr(matrices)
    signs = np.where(diagonal(upper) < 0, -1.0, 1.0)
    return rotation * signs[:, None], upper * signs[..., None]


def _waves(coarse: list[tuple[Indices, Array]], size: int) -> Array:
    """Return the coarse nodes' axes for ever faster waves, as the principal ones nearly are."""
    stride = max(len(coarse[0][0]) // 4096, 1)  # Of a long path, some times are enough.
    coarse = [(owners[::stride], by[::stride]) for owners, by in coarse]
    count = len(coarse[0][0])
    angles = np.pi * (np.arange(count) + 0.5) / count
    waves = (np.cos(turns * angles) for turns in range(size))
    along = [sum(np.bincount(owners, by * wave, size) for owners, by in coarse) for wave in waves]
    return triangular_axes(np.column_stack(along)) @ unit_free_axes(np.eye(size))


def _halvings(count: int) -> Iterator[Indices]:
    """Yield each level as four rows: the positions before, at and after a node, and its parent.

    >>> [level[1].tolist() for level in _halvings(8)]
    [[7], [3], [1, 5], [0, 2, 4, 6]]
    """
    level, done = np.array([[-1], [count - 1], [count - 1], [-1]], np.intp), 0
    while level.size:
        yield level
        before, middle, after, _ = level
        starts, ends = np.c_[before, middle].ravel(), np.c_[middle, after].ravel()
        parents = np.repeat(done + np.arange(len(middle)), 2)
        level = np.array([starts, (starts + ends) // 2, ends, parents])[:, ends - starts > 1]
        done += len(middle)


def _weights(process: Process, before: Indices, middle: Indices, after: Indices) -> Array:
    corr, rest, has_start = np.zeros(len(middle)), np.ones(len(middle)), before >= 0
    corr[has_start], rest[has_start] = _link(process, before[has_start], middle[has_start])
    onward_corr, onward_rest = _link(process, middle[1:], after[1:])
    cos, sin = np.append(0.0, onward_corr * rest[1:]), np.append(1.0, onward_rest)
    sin[cos**2 + sin**2 == 0] = 1.0  # Nothing moves in the interval, so any rotation serves.
    length = np.sqrt(cos**2 + sin**2)
    return np.column_stack([cos / length, sin / length, corr, rest])


def _link(process: Process, earlier: Indices, later: Indices) -> tuple[Array, Array]:
    """Return the correlations of the values at pairs of positions, and ``sqrt(1 - corr**2)``.

    The second is worked out on its own, since it would lose its digits between near times.
    """
    times, variances = (process.times[earlier], process.times[later]), process.factors.ravel()
    varies = variances[later] > 0
    whole = np.where(varies, variances[later], 1.0)
    corr = process.kept(*times).ravel() * np.sqrt(variances[earlier] / whole)
    rest = np.sqrt(process.gained(*times).ravel() / whole)
    return corr * varies, np.where(varies, rest, 1.0)


@kernel
def _split(
    innovations: Array, values: Array, first: int, stop: int, starts: Indices, weights: Array
) -> None:
    batches, _, variables, rows = innovations.shape
    v, u = innovations.reshape(batches, -1), values.reshape(batches, -1)
    size = np.uint64(variables * rows)  # Unsigned, so that no index is tested for being negative.
    for batch in range(batches):
        for node in range(first, stop):
            cos, sin = weights[node, 0], weights[node, 1]
            corr, rest = weights[node, 2], weights[node, 3]
            left, right = np.uint64(starts[node]) * size, np.uint64(node) * size
            for i in range(size):
                whole, own = v[batch, left + i], v[batch, right + i]
                v[batch, left + i] = cos * whole + sin * own
                v[batch, right + i] = sin * whole - cos * own
            for i in range(size):
                u[batch, right + i] = corr * u[batch, left + i] + rest * v[batch, left + i]


@kernel
def _accumulate(innovations: Array, steps: Indices, decays: Array, shocks: Array) -> None:
    batches, _, variables, rows = innovations.shape
    y, size = innovations.reshape(batches, -1), np.uint64(variables * rows)
    alike = size // np.uint64(decays.shape[1])  # The values that share a decay.
    for batch in range(batches):
        for t in range(1, len(steps)):
            last, now = np.uint64(steps[t - 1]) * size, np.uint64(steps[t]) * size
            for j in range(decays.shape[1]):
                decay, shock = decays[t, j], shocks[t]
                for i in range(alike):
                    value = y[batch, last + i]
                    y[batch, now + i] = value + (shock * y[batch, now + i] - decay * value)
                last, now = last + alike, now + alike
