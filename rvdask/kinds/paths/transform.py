"""The correction that makes paths exact at every time and in every step.

Each node of the `Bridge` has its e centred, freed of its regression on the u and the v of its
interval, and whitened. The three then have exactly the moments of independent standard normals,
and so have the halves that rotations make of them, down to single steps. Correcting each time's
values by themselves would not do: that rescales whole paths, and inflates their steps.

Prices are then scaled at each time to their exact mean (Duan and Simonato, 1998). That shifts
their logarithms by a constant, and so leaves those their covariances.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rvdask.core.arrays import Array, Indices, Mask
from rvdask.core.buffers import scratch
from rvdask.core.errors import InputError
from rvdask.core.jit import fast_kernel, kernel
from rvdask.core.kernels import affine, check_stack
from rvdask.core.layout import Block
from rvdask.core.summary import Summary
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.paths.bridge import Bridge, jittered_roots
from rvdask.kinds.paths.process import Process

#: The most values in a pass's summary. A pass measures as many levels as fit, and at least one.
_SUMMARY_VALUES = 2**22
#: The largest factor by which all the passes together may magnify rounding errors.
_MOST_GROWTH = 256.0


@dataclass(frozen=True, eq=False)
class NodeProducts(Summary):
    """For some levels, the sums of each node's e times everything that its u and v are made of.

    ``sums`` is shaped (batches, nodes, variables, basis). The basis is 1, then the u and the v of
    the ancestor in the first of the levels, then the e of each ancestor and of the node itself.
    The pass that scales prices has instead the sum of each entry of a path.
    """

    count: int
    sums: Array

    def merge(self, other: Self) -> NodeProducts:
        return NodeProducts(self.count + other.count, self.sums + other.sums)


class Ordering(NamedTuple):
    """Where the raw columns go. See `PathTransform`."""

    columns: Indices
    rotation: Array | None

    @classmethod
    def of(cls, bridge: Bridge, root: Array, ordered: int, basis: str) -> Ordering:
        """Send the first ``ordered`` raw columns to the largest principal axes."""
        columns, rotation = np.arange(len(bridge.steps) * len(root)), None
        if ordered:
            rotation, over_time = bridge.principal_axes(basis)
            if basis == "fixed":
                variances = _typical_variances(len(over_time), len(root))
            else:
                lengths = np.linalg.norm(root / (np.abs(root).max() or 1.0), axis=1)
                variances = np.outer(over_time / (over_time.max() or 1.0), lengths**2).ravel()
            # Rounding must not decide between the many axes that are equal.
            largest = np.argsort(-variances.astype(np.float32), kind="stable")[:ordered]
            columns = np.argsort(np.append(largest, np.delete(columns, largest)))
        return cls(columns, rotation)


@dataclass(frozen=True, eq=False)
class PathTransform(Transform[NodeProducts]):
    """Builds paths from raw rows that have one value for each time and each row of ``root``.

    The parameter ``stage_L_S`` is stage S of the correction of level L. It holds a matrix for
    each node, which multiplies ``(1, u, v, e)``. A level has a second stage only if its rows are
    nearly collinear. That is fitted to the very bits of the first, and removes their errors.

    Attributes
    ----------
    mean, is_price
        The mean of each entry of a flattened path, and whether it is geometric.
    offset
        What is added to each entry. A price is its ``scales`` times the exponential of that sum.
    columns
        The raw column of each node and variable.
    rotation
        Turns the first raw values into the e of the coarse nodes, if they are not those already.
    """

    bridge: Bridge
    mean: Array
    is_price: Mask
    offset: Array
    root: Array
    columns: Indices
    rotation: Array | None
    exact: bool

    @classmethod
    def of(
        cls, process: Process, bridge: Bridge, root: Array, order: Ordering, *, exact: bool
    ) -> Self:
        is_price = np.tile(process.geometric, len(process.times))
        mean, variances = process.means.ravel(), process.variances(process.factors).ravel()
        offset = np.where(is_price, -variances / 2, mean)
        return cls(bridge, mean, is_price, offset, root, *order, exact)

    def fit(self, measure: Measure[NodeProducts]) -> Parameters:
        fitted = {"root": self.root[None]}
        if self.rotation is not None:
            fitted["rotation"] = self.rotation[None]
        done, reach, allowance = 0, len(self.bridge.levels), _MOST_GROWTH
        while self.exact and done < len(self.bridge.levels):
            levels = self._levels_from(done, reach)
            stages = self._stages(measure, fitted, levels)
            # Each pass may use up half of the digits that are left to lose.
            limit, used = math.sqrt(allowance), 1.0
            for level, (stage, growth) in zip(levels, stages, strict=True):
                if growth > limit and level > levels.start:
                    break
                fitted[_name(level, 0)], done = stage, level + 1
                if growth > limit:
                    fitted[_name(level, 1)], reach = self._second_stage(measure, fitted, level), 1
                    break
                used = max(used, growth)
            allowance /= used
        if self.is_price.any():
            found = measure(fitted) if self.exact else NodeProducts(1, np.ones((1, len(self.mean))))
            fitted["scales"] = np.ones(found.sums.shape)
            np.divide(self.mean * found.count, found.sums, fitted["scales"], where=self.is_price)
        return fitted

    def summarise(self, parameters: Parameters, raw: Block) -> NodeProducts:
        if "levels" not in parameters:
            unscaled = np.empty((*raw.span.shape, len(self.mean)))
            self.apply(parameters, replace(raw, values=raw.values.copy()), unscaled)
            return NodeProducts(len(raw.span.rows), np.ones(len(raw.span.rows)) @ unscaled)
        first, stop = map(int, parameters["levels"][0])
        innovations, values = self._walked(parameters, raw.values, first)
        self._correct(parameters, first, innovations, values)
        levels, rank, bridge = self.bridge.levels[first:stop], len(self.root), self.bridge
        top, end = levels[0].start, levels[-1].stop
        sums = np.zeros((len(innovations), end - top, rank, 1 + (2 + len(levels)) * rank))
        depths = np.repeat(np.arange(len(levels)), [len(level) for level in levels])
        _add_products(innovations, values, top, depths, bridge.parents, bridge.starts, sums)
        return NodeProducts(len(raw.span.rows), sums)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        innovations, _ = self._walked(parameters, raw.values, len(self.bridge.levels))
        self.bridge.accumulate(innovations)
        _in_time_order(innovations, self.bridge.steps, raw.values)
        (rank, k), batches = self.root.shape, len(out)
        standard, paths = raw.values.reshape(batches, -1, rank), out.reshape(batches, -1, k)
        affine(standard, parameters["root"], np.zeros((1, k)), paths)
        out += self.offset
        if self.is_price.any():
            np.exp(out, out=out, where=self.is_price)
        if "scales" in parameters:
            out *= parameters["scales"][:, None]

    def _walked(self, parameters: Parameters, raw: Array, levels: int) -> tuple[Array, Array]:
        """Return the bridge's two arrays, with the first ``levels`` levels corrected and split."""
        batches, rows, _ = raw.shape
        shape = batches, len(self.bridge.steps) + 1, len(self.root), rows
        innovations, values = (
            scratch(name, 8 * math.prod(shape)).view(np.float64).reshape(shape)
            for name in ("innovations", "values")
        )
        innovations[:, -1] = values[:, -1] = 0.0
        by_column = innovations.reshape(batches, shape[1] * shape[2], rows)
        _in_node_order(raw, self.columns, by_column)
        if (rotation := parameters.get("rotation")) is not None:
            coarse = innovations.reshape(batches, shape[1], -1)[:, : rotation.shape[-1]]
            coarse[...] = rotation @ coarse
        for number, level in enumerate(self.bridge.levels[:levels]):
            self._correct(parameters, number, innovations, values)
            self.bridge.split(level, innovations, values)
        return innovations, values

    def _correct(
        self, parameters: Parameters, level: int, innovations: Array, values: Array
    ) -> None:
        """Apply whichever stages of a level have been fitted."""
        nodes, rank = self.bridge.levels[level], len(self.root)
        for name in filter(parameters.__contains__, (_name(level, 0), _name(level, 1))):
            check_stack(stage := np.array(parameters[name]), len(nodes), rank, 1 + 3 * rank)
            _apply_stage(innovations, values, nodes.start, self.bridge.starts, stage)

    def _levels_from(self, first: int, most: int) -> range:
        """Return the levels that the next pass measures."""
        levels = self.bridge.levels[first : first + most]
        fitting = sum(
            (level.stop - levels[0].start) * (3 + depth) * len(self.root) ** 2 <= _SUMMARY_VALUES
            for depth, level in enumerate(levels)
        )
        return range(first, first + max(fitting, 1))

    def _stages(
        self, measure: Measure[NodeProducts], fitted: Parameters, levels: range
    ) -> Iterator[tuple[Array, float]]:
        """Take a pass, and yield each level's stage with the factor by which it magnifies errors.

        ``ends`` holds the 1, the u and the v of each node as combinations of the summary's basis.
        """
        found = measure(fitted | {"levels": np.array([[levels.start, levels.stop]], float)})
        bridge, rank, top = self.bridge, len(self.root), self.bridge.levels[levels.start]
        batches, basis = len(found.sums), found.sums.shape[-1]
        ends = np.broadcast_to(
            np.eye(1 + 2 * rank, basis), (batches, len(top), 1 + 2 * rank, basis)
        )
        for depth, number in enumerate(levels):
            level = bridge.levels[number]
            own = slice(1 + (2 + depth) * rank, 1 + (3 + depth) * rank)
            products = found.sums[:, level.start - top.start : level.stop - top.start] / found.count
            regression = products @ ends.mT
            whitener = _whitener(products[..., own] - regression @ regression.mT)
            removed = -whitener @ regression
            corrected = removed @ ends
            corrected[..., own] += whitener
            growth = float(np.vecdot(corrected, corrected).max())
            yield np.concatenate([removed, whitener], axis=-1), growth
            if number + 1 < levels.stop:
                ends = self._ends_below(number, ends, corrected)

    def _ends_below(self, number: int, ends: Array, corrected: Array) -> Array:
        """Split a level's combinations as its rows are split, and return those of the next."""
        bridge, rank = self.bridge, len(self.root)
        level, below = bridge.levels[number], np.array(bridge.levels[number + 1])
        parents = bridge.parents[below]
        ends, e = ends[:, parents - level.start], corrected[:, parents - level.start]
        u, v = ends[:, :, 1 : 1 + rank], ends[:, :, 1 + rank :]
        between, left, right = bridge.halves(parents, u, v, e)
        is_right = (bridge.starts[below] == parents)[:, None, None]
        u[...], v[...] = np.where(is_right, between, u), np.where(is_right, right, left)
        return ends

    def _second_stage(
        self, measure: Measure[NodeProducts], fitted: Parameters, level: int
    ) -> Array:
        stage, growth = next(self._stages(measure, fitted, range(level, level + 1)))
        if not growth <= _MOST_GROWTH:
            raise InputError(
                "The raw rows are collinear at some time, so no correction can make the paths "
                "exact. Use more rows, or scrambled points."
            )
        return stage


def _typical_variances(times: int, rank: int) -> Array:
    """Return the variance along each pair of an axis of time and an axis of the variables.

    It is that of Brownian motion in a typical market. The target's own would reorder the raw
    columns, and so give another sample, wherever a small change made two of them cross.
    """
    return np.outer((2 * np.arange(times) + 1.0) ** -2, (np.arange(rank) + 1.0) ** -1.5).ravel()


def _name(level: int, stage: int) -> str:
    return f"stage_{level}_{stage}"


def _whitener(cov: Array) -> Array:
    """Whiten each variable by the earlier ones alone, which carry more and are spread better."""
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:  # Rounding has lost a variance. The second stage restores it.
        root = jittered_roots(cov)
    return np.asarray(np.linalg.inv(root), np.float64)


@kernel
def _in_node_order(raw: Array, columns: Indices, out: Array) -> None:
    """Turn a block on its side, eight columns at a time so that each cache line is read once."""
    batches, rows, width = raw.shape
    for batch in range(batches):
        for left in range(0, width, 8):
            for row in range(rows):
                for place in range(left, min(left + 8, width)):
                    i, j = np.uint64(row), np.uint64(place)
                    out[batch, j, i] = raw[batch, i, np.uint64(columns[j])]


@kernel
def _in_time_order(values: Array, steps: Indices, out: Array) -> None:
    """Turn a block back, a few times at once so that each cache line is written once."""
    batches, _, rank, rows = values.shape
    together = max(16 // rank, 1)
    for batch in range(batches):
        for first in range(0, len(steps), together):
            for row in range(rows):
                for t in range(first, min(first + together, len(steps))):
                    slot, start = np.uint64(steps[np.uint64(t)]), np.uint64(t * rank)
                    for i in range(np.uint64(rank)):
                        out[batch, row, start + i] = values[batch, slot, i, row]


@kernel
def _apply_stage(
    innovations: Array, values: Array, first: int, starts: Indices, stage: Array
) -> None:
    batches, _, rank, rows = innovations.shape
    result = np.empty((rank, rows))
    for batch in range(batches):
        matrices = stage[batch % len(stage)]
        for place in range(len(matrices)):
            node, start = first + place, starts[first + place]
            for i in range(rank):
                for row in range(rows):
                    result[i, row] = matrices[place, i, 0]
                for j in range(rank):
                    of_u, of_v = matrices[place, i, 1 + j], matrices[place, i, 1 + rank + j]
                    of_e = matrices[place, i, 1 + 2 * rank + j]
                    for row in range(rows):
                        result[i, row] += (
                            of_u * values[batch, start, j, row]
                            + of_v * innovations[batch, start, j, row]
                            + of_e * innovations[batch, node, j, row]
                        )
            for i in range(rank):
                for row in range(rows):
                    innovations[batch, node, i, row] = result[i, row]


@fast_kernel
def _add_products(
    innovations: Array,
    values: Array,
    top: int,
    depths: Indices,
    parents: Indices,
    starts: Indices,
    sums: Array,
) -> None:
    batches, _, rank, rows = innovations.shape
    for batch in range(batches):
        for place in range(len(depths)):
            node = other = top + place
            for part in range(2 + depths[place], -1, -1):
                source = innovations if part else values
                for i in range(rank):
                    for j in range(rank):
                        total = 0.0
                        for row in range(rows):
                            total += innovations[batch, node, i, row] * source[batch, other, j, row]
                        sums[batch, place, i, 1 + part * rank + j] = total
                # After the first level's ancestor come the v and then the u of its interval.
                other = parents[other] if part > 2 else starts[other] if part == 2 else other
            for i in range(rank):
                total = 0.0
                for row in range(rows):
                    total += innovations[batch, node, i, row]
                sums[batch, place, i, 0] = total
