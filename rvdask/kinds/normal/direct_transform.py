"""An exact normal sample in one pass: the moments are drawn first, and the rows to fit them.

The mean and the scatter of normal rows are sufficient. So the target's can be shared out down a
tree whose leaves are the blocks, and each block mapped onto its share. Every step is the same:
draw raw statistics for a node's parts, and find the map that takes their total onto the node's.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from rvdask.core.arrays import Array, cholesky_root, diagonal, outer
from rvdask.core.kernels import affine, centred_sums
from rvdask.core.layout import Block, Tiling
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.target import Target, spectrum_of, triangular_root_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.normal.rotations import principal_root
from rvdask.kinds.normal.wishart import draw_statistics
from rvdask.sampling.streams import Purpose, Streams

#: The children of a node. More would save factorisations, cost memory, and change a seed's values.
_FAN_OUT = 8
#: The low bits of a node's stream number, which hold its index. The bits above hold its height.
_INDEX_BITS = 48


@dataclass(frozen=True, eq=False)
class Share:
    """The moments that ``count`` rows must have: their scatter is ``root.T @ root``.

    ``shift`` is their mean less the target's, so that a large target mean rounds only once.
    ``root`` has fewer than ``count`` rows.
    """

    count: int
    shift: Array
    root: Array


class Split:
    """A node's share, divided at random among parts of ``counts`` rows."""

    def __init__(self, share: Share, counts: list[int], raw: Array) -> None:
        rank, parts = len(share.root), len(counts)
        self._shift, self._counts = share.shift, counts
        self._starts = list(accumulate((min(count - 1, rank) for count in counts), initial=0))
        # Centring the parts' means takes this direction out of the raw statistics.
        common = np.zeros(len(raw))
        common[-parts:] = np.sqrt(np.divide(counts, share.count))
        if _is_well_conditioned(share):
            raw[-parts:] -= common[-parts:, None] * (common[-parts:] @ raw[-parts:])
            self._rows, self._matrix = raw, _onto(raw.T @ raw, share.root)
        else:
            self._rows, self._matrix = _orthonormal(raw, common), share.root

    def part(self, i: int) -> Share:
        count, mean = self._counts[i], self._rows[self._starts[-1] + i]
        factor = self._rows[self._starts[i] : self._starts[i + 1]]
        shift = self._shift + mean @ self._matrix / math.sqrt(count)
        return Share(count, shift, factor @ self._matrix)


class _RecentSplits(threading.local):
    """A thread's last split at each height, with its batch and index. Nearby blocks share them."""

    def __init__(self) -> None:
        self.root: Array | None = None
        self.splits: dict[int, tuple[int, int, Split]] = {}

    def __reduce__(self) -> tuple[type[_RecentSplits], tuple[()]]:
        return _RecentSplits, ()


@dataclass(frozen=True, eq=False)
class Direct(Transform[MomentSummary]):
    """Maps each block of N(0, I) rows onto its share of the target, in one product."""

    target: Target
    ddof: int
    blocks: Tiling
    streams: Streams
    basis: str = "fixed"
    _recent: _RecentSplits = field(default_factory=_RecentSplits, init=False)

    exact = False  # This says only that the fit measures nothing. The result is exact.

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        """Pick a root of the target that does not depend on how LAPACK turns its eigenvectors.

        At full rank that is the triangular one.
        """
        target = self.target
        if target.rank == len(target.mean):
            root = triangular_root_of(target)
        elif target.rank:
            root = principal_root(spectrum_of(target), self.basis)
        else:
            root = spectrum_of(target).root()
        return {"root": np.ascontiguousarray(root[None]), "mean": self.target.mean[None]}

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        return summarise(raw.values, self.ddof)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        index = raw.span.rows.start // self.blocks.row_step
        share = self.share(parameters["root"], raw.span.batches.start, 0, index)
        rows, mean = raw.values[..., : len(share.root)], parameters["mean"] + share.shift
        if not _is_well_conditioned(share):
            np.matmul(_orthonormal(rows, np.ones(share.count)), share.root, out=out)
            out += mean
            return
        rows = np.ascontiguousarray(rows)
        sums, products = centred_sums(rows, np.zeros(rows.shape[-1]))
        matrix = _onto(products - outer(sums) / share.count, share.root)
        affine(rows, matrix, mean - (sums[:, None] @ matrix)[:, 0] / share.count, out)

    def share(self, root: Array, batch: int, height: int, index: int) -> Share:
        """Return the share of a node. Those of height 0 are the blocks.

        ``root`` is the parameter of that name.
        """
        n = self.blocks.n
        if self._rows_under(height) >= n:
            return Share(n, np.zeros(root.shape[-1]), root[0] * math.sqrt(n - self.ddof))
        parent, place = divmod(index, _FAN_OUT)
        return self._split(root, batch, height + 1, parent).part(place)

    def _split(self, root: Array, batch: int, height: int, index: int) -> Split:
        if self._recent.root is not root:
            self._recent.root, self._recent.splits = root, {}
        path = self._recent.splits
        if height in path and path[height][:2] == (batch, index):
            return path[height][2]
        share, step = self.share(root, batch, height, index), self._rows_under(height - 1)
        counts = [min(step, share.count - start) for start in range(0, share.count, step)]
        node = height << _INDEX_BITS | index
        states = self.streams.states(Purpose.SPLIT, range(batch, batch + 1), node)
        split = Split(share, counts, draw_statistics(counts, len(share.root), states))
        path[height] = batch, index, split
        return split

    def _rows_under(self, height: int) -> int:
        return int(self.blocks.row_step * _FAN_OUT**height)


def _is_well_conditioned(share: Share) -> bool:
    """Tell whether a share's raw rows are enough for Cholesky's method to whiten them safely.

    Its condition number is then about 34 at most, and the chance of 1,000 is negligible.
    """
    return 0 < len(share.root) <= (share.count - 32) // 2


def _onto(scatter: Array, root: Array) -> Array:
    """Return the matrix that whitens rows with this scatter, and colours them by ``root``."""
    return np.asarray(np.linalg.inv(cholesky_root(scatter)) @ root)


def _orthonormal(rows: Array, common: Array) -> Array:
    """Make columns orthonormal, and orthogonal to ``common``, however nearly collinear they are."""
    first = np.broadcast_to(common[:, None], (*rows.shape[:-1], 1))
    basis, upper = np.linalg.qr(np.concatenate([first, rows], axis=-1))
    signed: Array = basis * np.where(diagonal(upper) < 0, -1.0, 1.0)[..., None, :]
    return signed[..., 1:]
