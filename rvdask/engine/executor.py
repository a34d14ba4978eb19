"""The engine: runs each pass over a sample wherever the user's ``scheduler`` says.

A pass of a single task runs inline, so a small job neither imports Dask nor starts a thread.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from typing import TYPE_CHECKING, Any, Self, TypeVar

from rvdask.core.blas import one_blas_thread
from rvdask.core.cores import lift_limit, limit_cores
from rvdask.core.layout import Pieces, Tile, Tiling, power_of_two
from rvdask.core.summary import Part, merge_all
from rvdask.core.version import build
from rvdask.engine.progress import Advance, CallCounter, show_calls, show_pass
from rvdask.engine.schedulers import is_local, resolve_scheduler
from rvdask.engine.surroundings import is_in_task
from rvdask.options.execution import Execution

if TYPE_CHECKING:
    from rvdask.engine.cluster import Cluster
    from rvdask.engine.graphs import Graph, InputGraph
    from rvdask.engine.pools import Pool
    from rvdask.engine.threads import Threads

Result = TypeVar("Result")
#: What a pass does with one tile, given the pieces of any input that lie under it.
Task = Callable[[Tile, Pieces], Result]
Join = Callable[[Sequence[Result]], Result]

#: The most tiles that wait on the client to be written to one file.
_WINDOW = 8
#: The size, in values, from which a task's result is merged as soon as it can be.
_LARGE_RESULT = 2**18
#: With fewer tasks than this for each thread, some would stand idle at the end of a pass.
_TASKS_PER_THREAD = 12


class Engine:
    """Runs a job's passes. It connects only when there is work, so an idle run starts nothing."""

    def __init__(self, execution: Execution) -> None:
        self._scheduler = resolve_scheduler(execution.scheduler, execution.workers)
        self._workers, self._progress = execution.workers, execution.progress
        self._most_cores = 1 if self._scheduler == "synchronous" else self._workers
        self._passes = 0
        # Thousands of tasks may each run a small job. They need no thread but their own.
        is_nested = execution.scheduler is None and is_in_task()
        self._may_run_inline = is_local(self._scheduler) or is_nested
        self._started: Threads | Cluster | None = None
        self._unchecked: list[tuple[Callable[[], bool], str]] = []

    def __enter__(self) -> Self:
        if self._most_cores:
            limit_cores(self._most_cores)
        return self

    def __exit__(self, *_: object) -> None:
        if self._most_cores:
            lift_limit(self._most_cores)
        if self._started:
            self._started.close()

    def next_pass(self, purpose: str) -> str:
        """Return the title under which the job's next pass shows its progress."""
        self._passes += 1
        return f"pass {self._passes}, {purpose}"

    def check(self, probe: Callable[[], bool], what: str) -> None:
        """Refuse to start unless ``probe``, which looks for ``what``, is true on every worker."""
        if self._may_run_inline and not self._started:  # No worker may ever be needed.
            self._unchecked.append((probe, what))
            return
        runner = self._runner
        if runner.is_remote:
            runner.check(probe, what)

    def reduce(
        self,
        task: Task[Result],
        tiles: Tiling,
        *,
        title: str,
        size: int,
        input_graph: InputGraph | None = None,
        merge: Join[Any] = merge_all,
        gather: Join[Any] | None = None,
        result_values: int = 0,
    ) -> Result:
        """Run one pass over ``size`` bytes, and return its tasks' results joined into one.

        ``merge`` joins neighbouring runs of rows of the same batches, and ``gather``, which is
        ``merge`` unless given, then joins neighbouring batches. The tree depends on the tiles
        and on ``result_values``, the size of a result, so the order in which tasks finish never
        changes a bit. ``merge`` must be exact, or go by pairs as `merge_all` does.
        """
        with show_pass(title, size, self._progress) as advance:
            joins = merge, gather or merge
            bundle = 1 if input_graph else self._bundle(tiles, result_values)
            return self.reduce_with(advance, task, tiles, input_graph, result_values, joins, bundle)

    def reduce_with(
        self,
        advance: Advance,
        task: Task[Result],
        tiles: Tiling,
        input_graph: InputGraph | None,
        result_values: int,
        joins: tuple[Join[Any], Join[Any]] = (merge_all, merge_all),
        bundle: int = 1,
    ) -> Result:
        """Do as `reduce` does, for a caller that shows the progress itself."""
        if self._runs_inline(tiles, input_graph):
            return _inline(task, tiles)
        graph, fan_in = self._graph(task, input_graph, *joins), _fan_in(result_values)
        root = graph.add_reduction(tiles, fan_in, bundle)
        result: Result = self._runner.run(graph, [root], lambda n: advance(n / graph.leaves))[0]
        return result

    def stream(
        self,
        task: Task[Result],
        tiles: Tiling,
        *,
        title: str | None,
        size: int,
        input_graph: InputGraph | None = None,
    ) -> Iterator[Result]:
        """Yield a task's result for each tile in order, a few at a time. A ``title`` shows it."""
        with show_pass(title or "", size, self._progress if title else False) as advance:
            if self._runs_inline(tiles, input_graph):
                yield _inline(task, tiles)
                return
            for done, result in enumerate(self._in_order(task, tiles, input_graph), 1):
                yield result
                advance(done / len(tiles))

    def _in_order(
        self, task: Task[Result], tiles: Tiling, input_graph: InputGraph | None
    ) -> Iterator[Result]:
        runner, window = self._runner, min(self.parallelism, _WINDOW)
        if input_graph is None and not runner.is_remote and self._scheduler == "threads":
            yield from runner.map(
                one_blas_thread()(lambda tile: task(tile, Pieces())), tiles, window
            )
            return
        waiting = iter(tiles)
        while some := list(islice(waiting, window)):
            graph = self._graph(task, input_graph)
            keys = [graph.add_leaf(tile) for tile in some]
            graph.cull(keys)
            yield from runner.run(graph, keys, lambda _: None)

    def each(
        self, function: Callable[[Any], Result], input_graph: InputGraph, *, title: str, size: int
    ) -> list[Result]:
        """Return a function's result, which must be small, for each chunk of an input."""
        graph = self._graph(None, input_graph)
        keys = [graph.add_probe(function, key) for key in input_graph.keys]
        with show_pass(title, size, self._progress) as advance:
            return self._runner.run(graph, keys, lambda n: advance(n / graph.leaves))

    def pool(self, function: Callable[[Any], Any]) -> Pool:
        """Return a pool that runs a function on the workers. The caller closes it."""
        return self._runner.pool(function)

    def show_calls(self, title: str) -> AbstractContextManager[CallCounter]:
        """Show a count of calls, in place of the passes that make them."""
        return show_calls(title, self._progress)

    @property
    def may_run_inline(self) -> bool:
        """Whether a little work may be done in the calling thread, in place of a worker's."""
        return self._may_run_inline

    @property
    def parallelism(self) -> int:
        """The tasks that can run at once."""
        return self._runner.parallelism

    @property
    def _runner(self) -> Threads | Cluster:
        # Python 3.11's cached_property has one lock for all engines, which tasks would queue for.
        if self._started is None:
            self._started = self._start()
            while self._unchecked:
                self.check(*self._unchecked.pop())
        return self._started

    def _start(self) -> Threads | Cluster:
        """Start threads, or connect to a cluster."""
        from dask.system import CPU_COUNT

        if is_local(self._scheduler) or callable(self._scheduler):
            from rvdask.engine.threads import Threads

            return Threads(self._scheduler, self._workers)
        from rvdask.engine.cluster import Cluster

        return Cluster(self._scheduler, self._workers or CPU_COUNT)

    def _bundle(self, tiles: Tiling, result_values: int) -> int:
        """Return how many tiles to give each task. Scheduling one can cost as much as a tile."""
        if len(tiles) < 2 * _TASKS_PER_THREAD or result_values >= _LARGE_RESULT:
            return 1
        spare = len(tiles) // (_TASKS_PER_THREAD * self.parallelism)
        return min(power_of_two(spare), _fan_in(result_values))

    def _runs_inline(self, tiles: Tiling, input_graph: InputGraph | None) -> bool:
        return len(tiles) == 1 and input_graph is None and self._may_run_inline

    def _graph(
        self, task: Task[Any] | None, input_graph: InputGraph | None, *joins: Join[Any]
    ) -> Graph:
        from rvdask.engine.graphs import Graph

        return Graph(task, input_graph, joins, build() if self._runner.is_remote else None)


def merge_as_reduced(results: Iterable[Part], tiles: Tiling, result_values: int) -> Part:
    """Merge the tiles' results as they come, in the very tree that `Engine.reduce` uses."""
    (groups, runs), waiting, fan_in = tiles.grid, iter(results), _fan_in(result_values)
    return _merge_tree((_merge_tree(waiting, runs, fan_in) for _ in range(groups)), groups, fan_in)


def _merge_tree(parts: Iterator[Part], count: int, fan_in: int) -> Part:
    """Merge the next ``count`` parts. Each branch but the last holds a power of ``fan_in``."""
    if count == 1:
        return next(parts)
    branch = 1
    while branch * fan_in < count:
        branch *= fan_in
    sizes = (min(branch, count - first) for first in range(0, count, branch))
    return merge_all(_merge_tree(parts, size, fan_in) for size in sizes)


def _fan_in(result_values: int) -> int:
    return 2 if result_values >= _LARGE_RESULT else 8


def _inline(task: Task[Result], tiles: Tiling) -> Result:
    with one_blas_thread():
        return task(tiles.tile(0, 0), Pieces())
