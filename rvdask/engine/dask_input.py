"""A user's array as runs of rows in a Dask graph, wherever its values are."""

from __future__ import annotations

import io
import operator
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import PurePath
from typing import Any, TypeVar

import cloudpickle
import dask
import numpy as np
from dask.core import flatten
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from rvdask.core.layout import Tiling
from rvdask.core.watchdog import waiting_for
from rvdask.engine.graphs import InputGraph

Result = TypeVar("Result")
_LOCK = type(threading.Lock())


@dataclass(frozen=True, eq=False)
class Runs:
    """A graph in which ``keys[i]`` is the next ``lengths[i]`` rows of an array."""

    graph: dict[Hashable, Any]
    keys: Sequence[Hashable]
    lengths: Sequence[int]

    @classmethod
    def of(cls, array: Any, lengths: Sequence[int]) -> Runs:
        """Cut up an array that is in memory, in Dask, or read by slicing it."""
        if is_dask(array):
            return cls(*graph_of(array.rechunk((tuple(lengths), *array.shape[1:]))), lengths)
        name = _fresh_name()
        graph: dict[Hashable, Any] = {}
        for i, ends in enumerate(pairwise(accumulate(lengths, initial=0))):
            if isinstance(array, np.ndarray):
                graph[name, i] = DataNode((name, i), array[slice(*ends)])
            else:
                graph[name, i] = Task((name, i), operator.getitem, array, slice(*ends))
        return cls(graph, list(graph), lengths)

    def map(self, function: Callable[..., Any], *others: Runs) -> Runs:
        """Apply a function to each run, together with the same run of some other arrays."""
        name, graph, keys = _fresh_name(), dict(self.graph), []
        for other in others:
            graph |= other.graph
        for i, parts in enumerate(zip(*(runs.keys for runs in (self, *others)), strict=True)):
            keys.append((name, i))
            graph[name, i] = Task((name, i), function, *map(TaskRef, parts))
        return replace(self, graph=graph, keys=keys)

    def input_graph(self, blocks: Tiling) -> InputGraph:
        """Return these runs as the input of tasks that work on ``blocks``."""
        return InputGraph(
            self.graph, self.keys, list(accumulate(self.lengths, initial=0))[:-1], blocks
        )


def is_dask(data: Any) -> bool:
    """Tell whether data is a Dask collection."""
    return bool(dask.is_dask_collection(data))


def graph_of(array: Any) -> tuple[dict[Hashable, Any], list[Hashable]]:
    """Return a Dask array's optimised graph, and the keys of its chunks in C order."""
    (array,) = dask.optimize(array)
    return dict(array.__dask_graph__()), list(flatten(array.__dask_keys__()))


def with_chunks(array: Any, shapes: Sequence[tuple[int, ...]]) -> Any:
    """Return a Dask array whose chunk sizes were unknown, given the shape of each chunk."""
    import dask.array as da

    grid = np.reshape(shapes, (*array.numblocks, array.ndim))
    edges = (np.moveaxis(grid[..., axis], axis, 0) for axis in range(array.ndim))
    chunks = tuple(tuple(edge.reshape(len(edge), -1)[:, 0].tolist()) for edge in edges)
    return da.Array(array.dask, array.name, chunks, meta=array)


def in_memory(array: Any, workers: int | None) -> Any:
    """Compute a Dask array in this process, straight into the memory that will hold it."""
    result = np.empty(array.shape, array.dtype)
    # Not on Dask's own pool, which has no threads in a child that was forked before our import.
    with ThreadPoolExecutor(workers or dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        array.store(result, lock=False, scheduler="threads", pool=pool)
    return result


def each_partition(function: Callable[[int, Any], Result], frame: Any) -> list[Result]:
    """Return ``function(i, partition)`` for each partition, in one computation of the frame."""
    calls = [dask.delayed(function)(i, part) for i, part in enumerate(frame.to_delayed())]
    with waiting_for("Dask to compute the DataFrame that is the input"):
        return list(dask.compute(*calls))


def frame_of(function: Callable[[int, Any], Any], array: Any, meta: Any, like: Any) -> Any:
    """Return the Dask DataFrame of ``function(i, chunk)``, with the divisions of another."""
    import dask.dataframe as dd

    parts = [dask.delayed(function)(i, chunk) for i, chunk in enumerate(array.to_delayed().ravel())]
    is_known = like.known_divisions and like.npartitions == len(parts)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta, like.divisions if is_known else None, verify_meta=False)


def lazy_parts(data: Any) -> list[Any]:
    """Return the parts of some data whose values may be read only when they are needed."""
    if hasattr(data, "coords"):
        dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=_fresh_name())
        variables = dataset.variables.values()
        # xarray has no public way to ask this that does not load the values.
        return [variable._data for variable in variables if not variable._in_memory]
    return [data] if is_dask(data) else []


def texts_in(array: Any) -> set[str]:
    """Return the text and the paths in a lazy array, among which are the files it reads."""
    found: set[str] = set()

    class Searcher(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, str | PurePath):
                found.add(str(value))
            return 0 if isinstance(value, np.ndarray | bytes | _LOCK) else None

    with suppress(pickle.PicklingError, TypeError):
        Searcher(io.BytesIO()).dump(array.__dask_graph__() if is_dask(array) else array)
    return found


def temporary_directory() -> str | None:
    """Return the folder that Dask has been told to use for temporary files, if any."""
    folder: str | None = dask.config.get("temporary-directory", None)
    return folder


def _fresh_name() -> str:
    return f"rvdask-input-{uuid.uuid4().hex}"
