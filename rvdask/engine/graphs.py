"""Task graphs: a tree reduction over the tiles of a sample."""

from __future__ import annotations

import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import ClusterError
from rvdask.core.layout import Pieces, Span, Tile, Tiling
from rvdask.core.version import build

Function = Callable[..., Any]

#: Where a graph's shared node has each of its functions.
_LEAF, _MERGE, _GATHER = range(3)


@dataclass(frozen=True, eq=False)
class InputGraph:
    """A Dask array's graph, whose chunk ``keys[i]`` holds the rows from ``starts[i]``.

    A task is given the chunks under the whole ``blocks`` that it overlaps.
    """

    graph: dict[Hashable, Any]
    keys: Sequence[Hashable]
    starts: Sequence[int] = ()
    blocks: Tiling | None = None

    def arguments(self, span: Span) -> list[Any]:
        """Return the first row, then a reference to each chunk, that a task needs."""
        rows = self.blocks.widened(span).flat(self.blocks.n) if self.blocks else span.rows
        first = bisect_right(self.starts, rows.start) - 1
        keys = self.keys[first : bisect_left(self.starts, rows.stop)]
        return [self.starts[first], *map(TaskRef, keys)]


class Graph:
    """The tasks of one pass. Their functions are one node, which each worker is sent once."""

    def __init__(
        self,
        leaf: Function | None,
        input_graph: InputGraph | None,
        joins: Sequence[Function] = (),
        client_build: str | None = None,
    ) -> None:
        self._token, self._input_graph, self._build = uuid.uuid4().hex, input_graph, client_build
        self.shared = f"rvdask-job-{self._token}"
        self.tasks: dict[Hashable, Any] = dict(input_graph.graph) if input_graph else {}
        self.tasks[self.shared] = DataNode(self.shared, (leaf, *joins))
        self.leaf_name = f"rvdask-rows-{self._token}"
        self.leaves = 0

    @property
    def has_input_graph(self) -> bool:
        return self._input_graph is not None

    def cull(self, keys: list[Hashable]) -> None:
        """Drop the chunks of the input that some keys do not need."""
        self.tasks = cull(self.tasks, keys)[0]

    def add_leaf(self, tile: Tile, key: Hashable = None) -> Hashable:
        """Add the task of one tile."""
        pieces = self._input_graph.arguments(tile) if self._input_graph else [0]
        return self._add_leaf(key, _leaf, tile, self._build, TaskRef(self.shared), *pieces)

    def add_probe(self, function: Function, of: Hashable) -> Hashable:
        """Add a leaf that looks at one chunk of the input."""
        return self._add_leaf(None, function, TaskRef(of))

    def add_call(self, item: Any) -> Hashable:
        """Add a leaf that gives one item to the graph's function."""
        return self._add_leaf(
            None, call_shared, self._build, TaskRef(self.shared), DataNode(None, item)
        )

    def add_reduction(self, tiles: Tiling, fan_in: int, bundle: int = 1) -> Hashable:
        """Add a whole pass, and return the key of its result.

        Each task does and merges ``bundle`` neighbouring tiles, which need no input. That is a
        power of two up to ``fan_in``, so the pairs that are merged stay the same.
        """
        groups, runs = tiles.grid
        merged = []
        for group in range(groups):
            row = [tiles.tile(group, index) for index in range(runs)]
            leaves = [self._add_bundle(row[i : i + bundle]) for i in range(0, runs, bundle)]
            branches = self._add_level(_MERGE, leaves, fan_in // bundle)
            merged.append(self._add_tree(_MERGE, branches, fan_in))
        return self._add_tree(_GATHER, merged, fan_in)

    def _add_bundle(self, tiles: Sequence[Tile]) -> Hashable:
        if len(tiles) == 1:
            return self.add_leaf(tiles[0])
        return self._add_leaf(None, _bundle, self._build, TaskRef(self.shared), *tiles)

    def _add_leaf(self, key: Hashable, function: Function, *arguments: Any) -> Hashable:
        key = key or (self.leaf_name, self.leaves)
        self.tasks[key] = Task(key, function, *arguments)
        self.leaves += 1
        return key

    def _add_tree(self, join: int, keys: list[Hashable], fan_in: int) -> Hashable:
        while len(keys) > 1:
            keys = self._add_level(join, keys, fan_in)
        return keys[0]

    def _add_level(self, join: int, keys: list[Hashable], fan_in: int) -> list[Hashable]:
        runs = (keys[i : i + fan_in] for i in range(0, len(keys), fan_in))
        return [self._add_join(join, run) if len(run) > 1 else run[0] for run in runs]

    def _add_join(self, join: int, keys: list[Hashable]) -> Hashable:
        key = (f"rvdask-merge-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, _join, join, TaskRef(self.shared), *map(TaskRef, keys))
        return key


@one_blas_thread()
def _leaf(
    tile: Tile, client_build: str | None, functions: Sequence[Function], row: int, *pieces: Any
) -> Any:
    _check_build(client_build)
    return functions[_LEAF](tile, Pieces(row, pieces))


@one_blas_thread()
def _bundle(client_build: str | None, functions: Sequence[Function], *tiles: Tile) -> Any:
    _check_build(client_build)
    return functions[_MERGE]([functions[_LEAF](tile, Pieces()) for tile in tiles])


@one_blas_thread()
def call_shared(client_build: str | None, functions: Sequence[Function], item: Any) -> Any:
    """Give an item to the function in a graph's shared node."""
    _check_build(client_build)
    return functions[_LEAF](item)


def _check_build(client_build: str | None) -> None:
    """Refuse a worker that has joined since the cluster was checked, with another rvdask."""
    if client_build is not None and client_build != build():
        raise mismatch("A worker", build(), client_build)


@one_blas_thread()
def _join(join: int, functions: Sequence[Function], *parts: Any) -> Any:
    return functions[join](parts)


def mismatch(who: str, theirs: str | None, ours: str) -> ClusterError:
    """Return the error for a cluster process that lacks the client's rvdask."""
    has = f"has rvdask {theirs}" if theirs else "cannot import rvdask"
    return ClusterError(
        f"{who} {has}, and the client has {ours}. Install the same rvdask on the scheduler and "
        "on every worker, and restart them."
    )
