"""Task graphs: a tree reduction over the tiles of a sample."""

from __future__ import annotations

import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import ClusterError
from rvdask.core.layout import Span, Tile, Tiling
from rvdask.core.version import build
from rvdask.samplers.supplied import Pieces

Shared = TypeVar("Shared")
Part = TypeVar("Part")

#: From this many components, a partial result is megabytes, and is merged as soon as it can be.
_WIDE = 512


@dataclass(frozen=True, eq=False)
class Feed:
    """A Dask array's graph, whose chunk ``keys[i]`` holds the rows from ``starts[i]``.

    A task is given the chunks under the whole ``blocks`` that it overlaps.
    """

    graph: dict[Hashable, Any]
    keys: Sequence[Hashable]
    starts: Sequence[int] = ()
    blocks: Tiling | None = None

    def arguments(self, span: Span) -> list[Any]:
        """Return the first row, then a reference to each chunk, that a task needs."""
        rows = (self.blocks.widened(span) if self.blocks else span).rows
        first = bisect_right(self.starts, rows.start) - 1
        keys = self.keys[first : bisect_left(self.starts, rows.stop)]
        return [self.starts[first], *map(TaskRef, keys)]


@dataclass(frozen=True, eq=False)
class Reduction(Generic[Shared, Part]):
    """One pass over a sample.

    ``leaf`` summarises a tile. ``merge`` joins neighbouring runs of rows of the same batches,
    and ``gather`` then joins neighbouring batches. The tree depends on the tiling alone, so
    the order in which tasks finish never changes a bit.
    """

    shared: Shared
    tiles: Tiling
    width: int
    leaf: Callable[[Shared, Tile, Pieces], Part]
    merge: Callable[[Shared, Sequence[Part]], Part]
    gather: Callable[[Shared, Sequence[Part]], Part]
    feed: Feed | None = None


class Graph:
    """A graph whose tasks all share one node, so that a matrix is sent to each worker once."""

    def __init__(self, shared: Any, feed: Feed | None, client_build: str | None = None) -> None:
        self._token, self._feed, self._build = uuid.uuid4().hex, feed, client_build
        self._shared = f"rvdask-job-{self._token}"
        self.tasks: dict[Hashable, Any] = dict(feed.graph) if feed else {}
        self.tasks[self._shared] = DataNode(self._shared, shared)
        self.leaf_name = f"rvdask-rows-{self._token}"
        self.leaves = 0

    @property
    def is_fed(self) -> bool:
        return self._feed is not None

    def cull(self, keys: list[Hashable]) -> None:
        """Drop the chunks of the input that some keys do not need."""
        self.tasks = cull(self.tasks, keys)[0]

    def add_leaf(self, function: Callable[..., Any], tile: Tile, key: Hashable = None) -> Hashable:
        key = key or (self.leaf_name, self.leaves)
        pieces = self._feed.arguments(tile) if self._feed else [0]
        call = _Call(function, tile, self._build)
        self.tasks[key] = Task(key, call, TaskRef(self._shared), *pieces)
        self.leaves += 1
        return key

    def add_probe(self, function: Callable[[Any], Any], of: Hashable) -> Hashable:
        """Add a leaf that looks at one chunk of the input."""
        key = (self.leaf_name, self.leaves)
        self.tasks[key] = Task(key, function, TaskRef(of))
        self.leaves += 1
        return key

    def add_tree(self, function: Callable[..., Any], keys: list[Hashable], fan_in: int) -> Hashable:
        while len(keys) > 1:
            runs = (keys[i : i + fan_in] for i in range(0, len(keys), fan_in))
            keys = [self._add_join(function, run) if len(run) > 1 else run[0] for run in runs]
        return keys[0]

    def add_reduction(self, reduction: Reduction[Any, Any]) -> Hashable:
        """Add a whole pass, and return the key of its result."""
        fan_in = 2 if reduction.width >= _WIDE else 8
        groups, runs = reduction.tiles.grid
        merged = []
        for group in range(groups):
            tiles = (reduction.tiles.tile(group, index) for index in range(runs))
            leaves = [self.add_leaf(reduction.leaf, tile) for tile in tiles]
            merged.append(self.add_tree(reduction.merge, leaves, fan_in))
        return self.add_tree(reduction.gather, merged, fan_in)

    def _add_join(self, function: Callable[..., Any], keys: list[Hashable]) -> Hashable:
        key = (f"rvdask-merge-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, _join, function, TaskRef(self._shared), *map(TaskRef, keys))
        return key


class _Call:
    """A leaf's function and its tile."""

    def __init__(self, function: Callable[..., Any], tile: Tile, client_build: str | None) -> None:
        self.function, self.tile, self.client_build = function, tile, client_build

    def __call__(self, shared: Any, first_row: int, *pieces: Any) -> Any:
        # A worker may have joined since the cluster was checked.
        if self.client_build is not None and self.client_build != build():
            raise mismatch("A worker", build(), self.client_build)
        with one_blas_thread():
            return self.function(shared, self.tile, Pieces(first_row, pieces))


@one_blas_thread()
def _join(function: Callable[..., Any], shared: Any, *parts: Any) -> Any:
    return function(shared, parts)


def mismatch(who: str, theirs: str | None, ours: str) -> ClusterError:
    """Return the error for a cluster process that lacks the client's rvdask."""
    has = f"has rvdask {theirs}" if theirs else "cannot import rvdask"
    return ClusterError(
        f"{who} {has}, and the client has {ours}. Install the same rvdask on the scheduler and "
        "on every worker, and restart them."
    )
