"""The engine: runs passes wherever the user's ``scheduler`` says."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any, Protocol, Self

import dask.base
import dask.config
import dask.local
from dask.system import CPU_COUNT

from rvdask.core.errors import InputError, suggestion
from rvdask.core.layout import Tile, Tiling
from rvdask.core.version import build
from rvdask.engine.graphs import Feed, Graph, Part, Reduction, Shared
from rvdask.engine.progress import show_pass
from rvdask.engine.threads import Threads
from rvdask.samplers.supplied import Pieces

_NAMED = ("threads", "synchronous", "local")
MAX_WORKERS = 4096
#: The most tiles that wait on the client to be written to one file.
_WINDOW = 8


class Runner(Protocol):
    """Somewhere that graphs run."""

    is_remote: bool

    @property
    def parallelism(self) -> int: ...

    def run(self, graph: Graph, keys: list[Hashable], report: Callable[[int], None]) -> list[Any]:
        """Compute some keys, telling ``report`` how many leaves are done."""

    def check(self, probe: Callable[[], bool], what: str) -> None:
        """Raise unless ``probe`` is true on every worker."""

    def close(self) -> None:
        """Stop what was started for this run."""


class Engine:
    """Runs a job's passes. It connects only when there is work, so an idle run starts nothing."""

    def __init__(
        self, scheduler: Any = None, workers: int | None = None, progress: bool | None = None
    ) -> None:
        self._start, self._progress = _choose(scheduler, workers), progress

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "_runner" in vars(self):
            self._runner.close()

    @cached_property
    def _runner(self) -> Runner:
        return self._start()

    def check(self, probe: Callable[[], bool], what: str) -> None:
        """Refuse to start unless ``probe``, which looks for ``what``, is true on every worker."""
        self._runner.check(probe, what)

    def reduce(self, reduction: Reduction[Shared, Part], title: str, size: int) -> Part:
        """Run one pass over ``size`` bytes, and return the root of its tree."""
        graph = self._graph(reduction.shared, reduction.feed)
        root = graph.add_reduction(reduction)
        with show_pass(title, size, self._progress) as advance:
            result: Part = self._runner.run(graph, [root], lambda n: advance(n / graph.leaves))[0]
        return result

    def each(
        self, function: Callable[[Any], Part], feed: Feed, title: str, size: int
    ) -> list[Part]:
        """Return a function's result, which must be small, for each chunk of an input."""
        graph = self._graph(None, feed)
        keys = [graph.add_probe(function, key) for key in feed.keys]
        with show_pass(title, size, self._progress) as advance:
            return self._runner.run(graph, keys, lambda n: advance(n / graph.leaves))

    def stream(
        self,
        function: Callable[[Shared, Tile, Pieces], Part],
        shared: Shared,
        tiles: Tiling,
        feed: Feed | None,
        title: str,
        size: int,
    ) -> Iterator[Part]:
        """Yield a function's result for each tile in order, computing a few at a time."""
        waiting, done = iter(tiles), 0
        with show_pass(title, size, self._progress) as advance:
            while window := list(islice(waiting, min(self._runner.parallelism, _WINDOW))):
                graph = self._graph(shared, feed)
                keys = [graph.add_leaf(function, tile) for tile in window]
                graph.cull(keys)
                yield from self._runner.run(graph, keys, lambda _: None)
                done += len(window)
                advance(done / len(tiles))

    def _graph(self, shared: Any, feed: Feed | None) -> Graph:
        return Graph(shared, feed, build() if self._runner.is_remote else None)


def _choose(scheduler: Any, workers: int | None) -> Callable[[], Runner]:
    """Check the Where options now, and return what will start the runner."""
    if workers is not None and workers > MAX_WORKERS:
        raise InputError(f"workers must be at most {MAX_WORKERS:,}, not {workers:,}.")
    if scheduler is None:
        scheduler = _ambient()
    if scheduler == "threads":
        return partial(Threads, workers or dask.config.get("num_workers", None) or CPU_COUNT)
    if workers is not None and scheduler != "local":
        raise InputError(
            "workers applies only to the schedulers 'threads' and 'local'. Leave it out, or ask "
            "for one of those."
        )
    if scheduler == "synchronous":
        return partial(Threads, 1, dask.local.get_sync)
    if callable(scheduler):
        return partial(Threads, CPU_COUNT, scheduler)

    from rvdask.engine.cluster import Cluster, is_address

    if isinstance(scheduler, str):
        is_file = scheduler.endswith(".json") or os.path.isfile(scheduler)  # noqa: PTH113
        known = scheduler == "local" or is_address(scheduler) or is_file
    else:
        known = isinstance(scheduler, sys.modules["distributed"].Client)
    if not known:
        raise InputError(
            f"scheduler must be {', '.join(_NAMED)}, an address such as tcp://host:8786, a "
            f"scheduler file or a Client, not {scheduler!r}.{suggestion(str(scheduler), _NAMED)}"
        )
    return partial(Cluster, scheduler, workers or CPU_COUNT)


def _ambient() -> Any:
    """Return the scheduler that Dask itself would use."""
    is_configured = any(dask.config.get(name, None) for name in ("scheduler", "scheduler-address"))
    if "distributed" not in sys.modules and not is_configured:
        return "threads"  # There can be no Client, and Dask would import half a second's worth.
    get = dask.base.get_scheduler()
    if get is None or get is dask.base.named_schedulers["threads"]:
        return "threads"
    if get is dask.local.get_sync:
        return "synchronous"
    return getattr(get, "__self__", get)  # A client's own `get`, or some other scheduler's.
