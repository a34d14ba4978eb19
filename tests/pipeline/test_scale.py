"""Jobs far larger than this machine: their real graphs are built, and looked at."""

import json
import pickle
import tracemalloc
from dataclasses import replace

import dask
import dask.threaded
import distributed
import fsspec
import numpy as np
import pytest
from dask.task_spec import DataNode, Task
from processes import HOST

import rvdask
from rvdask.core.layout import Tile
from rvdask.core.moments import summarise

MAX_TASKS = 100_000


class SeenEnoughError(Exception):
    pass


@pytest.fixture
def roomy():
    """A store that has no disk to be too small."""
    yield "memory://scale.zarr"
    files = fsspec.filesystem("memory")
    if files.exists("scale.zarr"):
        files.rm("scale.zarr", recursive=True)


def graphs_of(n, k, out=None, passes=2):
    """Return the graph and the result's key of each pass, as a scheduler is handed them.

    Nothing is computed: pass 1 is answered with the moments of a few rows, scaled up to ``n``.
    """
    graphs = []

    def scheduler(graph, keys, **_):
        graphs.append((graph, *keys))
        if len(graphs) == passes:
            raise SeenEnoughError
        few = summarise(np.random.default_rng(1).standard_normal((1, 1000, k)))
        weight = np.full(1, float(n))
        totals = {"weight": weight, "weight_squares": weight, "weight_pairs": weight * (n - 1)}
        return [replace(few, count=n, comoment=few.cov * (n - 1), **totals)]

    with dask.config.set(scheduler=scheduler), pytest.raises(SeenEnoughError):
        rvdask.generate(n, k=k, seed=1, out=out)
    return graphs


def test_a_dry_run_of_128_tb_computes_and_writes_nothing(cli, out):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("A graph was run.")):
        plan = cli("generate", "-n", "1e12", "-k", 16, "-o", out, "--dry-run", "--json").json
    assert (plan["status"], plan["bytes"]) == ("planned", 128 * 10**12)
    assert plan["chunks"] == pytest.approx(128e12 / 2**25, rel=1e-3)
    assert plan["tasks"] <= MAX_TASKS
    assert plan["memory_per_worker"] < 10**8
    assert not out.exists()


def test_the_graphs_and_the_bookkeeping_of_128_tb_are_small(roomy):
    rvdask.generate(100, k=16)  # So that the imports are not counted.
    tracemalloc.start()
    try:
        graphs = graphs_of(10**12, 16, roomy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sum(len(graph) for graph, _ in graphs) <= MAX_TASKS
    assert peak < 100e6
    for graph, _ in graphs:
        arguments = (value for task in graph.values() for value in getattr(task, "args", ()))
        rows = sorted((t.rows.start, t.rows.stop) for t in arguments if isinstance(t, Tile))
        starts, stops = zip(*rows, strict=True)
        assert (*starts, 10**12) == (0, *stops)  # Every row, once.
        assert len(pickle.dumps(graph)) < 10e6
    files = fsspec.filesystem("memory")
    assert files.du("scale.zarr") < 10**5
    receipts = json.loads(files.cat("scale.zarr/_rvdask/receipts/zarr.json"))
    assert np.prod(receipts["shape"]) < 50e6


class Partial:
    """Stands for a task's k x k moments, and counts how many exist at once."""

    alive = most = 0

    def __init__(self, *_):
        Partial.alive += 1
        Partial.most = max(Partial.most, Partial.alive)

    def __del__(self):
        Partial.alive -= 1


def most_partials_at_once(get, n):
    """Run the real graph of pass 1 at k = 2,000, with its arithmetic left out."""
    ((graph, root),) = graphs_of(n, 2000, passes=1)
    assert len(graph) > 900  # Hundreds of leaves, at the least.
    hollow = {
        key: Task(key, Partial, *task.args) if isinstance(task, Task) else DataNode(key, None)
        for key, task in graph.items()
    }
    Partial.most = Partial.alive = 0
    get(hollow, root)
    return Partial.most


def test_partial_moments_in_flight_are_few_on_threads():
    def get(graph, root):
        dask.threaded.get(graph, root, num_workers=4)

    assert most_partials_at_once(get, 10**9) <= 4 * 15  # For each thread, the tree's depth.


def test_partial_moments_in_flight_are_few_on_a_cluster():
    settings = {"host": HOST, "dashboard_address": f"{HOST}:0", "protocol": "tcp://"}
    settings |= {"processes": False, "worker_dashboard_address": f"{HOST}:0"}
    with distributed.Client(n_workers=1, threads_per_worker=4, **settings) as client:
        assert most_partials_at_once(client.get, 8 * 10**6) <= 4 * 10
