"""Calls from inside Dask tasks, on adaptive clusters, in forked pools and on several threads."""

import functools
import gc
import multiprocessing
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import dask.array as da
import distributed
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from oracle import assert_exact
from processes import DEADLINE, HOST, wait_until
from stores import COV, MEAN, SMALL, bits, undisturbed

import rvdask
from rvdask.core.errors import ignored_warnings
from rvdask.reports import plots
from rvdask.sample import spool

DATA = np.random.default_rng(1).gamma(2, size=(900, 3))


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=HOST,
        worker_dashboard_address=f"{HOST}:0",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{HOST}:0"},
    )


@pytest.fixture
def client():
    with local_cluster(1) as cluster, distributed.Client(cluster) as client:
        yield client


def tasks_of_rvdask(client):
    return sum(name.startswith("rvdask") for name in client.cluster.scheduler.task_prefixes)


def in_forked_child(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(DEADLINE)


def corrected(data=DATA, **options):
    return rvdask.correct(data, mean=MEAN, cov=COV, chunk_rows=100, **options)


def test_tasks_that_take_every_thread_each_spread_a_job_over_the_cluster(tmp_path):
    def job(out):
        rvdask.generate(**SMALL, out=out, scheduler=distributed.get_client())
        return corrected(da.from_array(DATA, 300)).compute()

    expected, outs = undisturbed(SMALL), [tmp_path / f"{i}.zarr" for i in range(3)]
    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
        for future in client.map(job, outs):
            assert_exact(future.result(DEADLINE), MEAN, COV)
        assert tasks_of_rvdask(client)
    assert [bits(out) for out in outs] == [expected] * 3


def test_a_small_job_stays_in_its_task(client, out):
    client.submit(lambda: rvdask.generate(**SMALL, out=out).shape).result(DEADLINE)
    assert not tasks_of_rvdask(client)
    assert bits(out) == undisturbed(SMALL)


def test_an_adaptive_cluster_starts_a_worker(out):
    expected = undisturbed(SMALL)
    with local_cluster(0) as cluster, distributed.Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        rvdask.generate(**SMALL, out=out)
        wait_until(lambda: not client.nthreads(), "the cluster to shrink again")
    assert bits(out) == expected


def test_a_cluster_that_never_grows_is_given_up_and_left_no_task(out, monkeypatch):
    monkeypatch.setenv("RVDASK_TIMEOUT", "1")
    with local_cluster(0) as cluster, distributed.Client(cluster):
        with pytest.raises(rvdask.RvdaskError, match="had no workers within 1 s"):
            rvdask.generate(**SMALL, out=out)
        wait_until(lambda: not cluster.scheduler.tasks, "the request for a worker to go")


RELEASED = threading.Event()


def hang(block=None):
    RELEASED.wait(DEADLINE)
    return block


@pytest.mark.parametrize(
    ("where", "waited_for"),
    [
        ("threads", "a task in this process to end"),
        ("cluster", "tasks that were given to the worker at tcp://"),
    ],
)
def test_a_wait_for_a_task_says_so(request, caplog, monkeypatch, where, waited_for):
    RELEASED.clear()
    scheduler = where if where == "threads" else request.getfixturevalue("client")
    data = da.from_array(DATA, 300).map_blocks(hang, meta=DATA)
    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(RELEASED.set)
        monkeypatch.setenv("RVDASK_TIMEOUT", "0.1" if where == "threads" else "1.5")
        measured = pool.submit(rvdask.moments, data, scheduler=scheduler)
        wait_until(lambda: measured.done() or "Still waiting" in caplog.text, "a warning")
    assert measured.result().count == len(DATA)
    assert waited_for in caplog.text


def test_a_job_that_fails_leaves_no_thread_behind():
    before = set(threading.enumerate())
    with pytest.raises(rvdask.InputError, match="ZeroDivisionError"):
        rvdask.estimate(lambda _: 1 / 0, da.from_array(DATA, 300), scheduler="threads")
    assert not [t for t in set(threading.enumerate()) - before if t.name.startswith("rvdask_")]


def lazy_and_written(out):
    return rvdask.generate(**SMALL).values, rvdask.generate(**SMALL, out=out).values, corrected()


def test_a_forked_pool_repeats_what_its_parent_has_done(tmp_path):
    expected = lazy_and_written(tmp_path / "parent.zarr")
    assert_array_equal(
        np.vstack(in_forked_child(lazy_and_written, tmp_path / "child.zarr")), np.vstack(expected)
    )


def refusal_of(scheduler):
    with pytest.raises(rvdask.InputError) as raised:
        rvdask.moments(da.from_array(DATA, 300), scheduler=scheduler or distributed.get_client())
    return str(raised.value)


@pytest.mark.usefixtures("client")
def test_a_forked_child_does_not_wait_for_its_parents_client():
    assert_exact(in_forked_child(corrected), MEAN, COV)
    assert "forked from" in in_forked_child(refusal_of, None)
    assert "a worker of a pool" in in_forked_child(refusal_of, "local")


@pytest.fixture
def spooled(tmp_path, monkeypatch):
    """Gives a list that holds the one reference to a lazy result whose table is on the disk."""
    monkeypatch.setattr(spool, "MEMORY_CELLS", 100)
    pd.DataFrame(DATA, columns=list("abc")).to_csv(tmp_path / "table.csv", index=False)
    return [corrected(tmp_path / "table.csv")]


def test_a_pickled_result_works_or_says_that_its_table_is_gone(spooled):
    pickled = pickle.dumps(spooled[0])
    copy = pickle.loads(pickled)
    spooled.clear()
    gc.collect()
    assert_exact(copy.values, MEAN, COV)
    del copy
    gc.collect()
    with pytest.raises(rvdask.InputError, match=r"is gone .* load it or give out"):
        pickle.loads(pickled).compute()


def test_a_forked_child_leaves_its_parents_table_alone(spooled):
    child = multiprocessing.get_context("fork").Process(
        target=lambda: (spooled.clear(), gc.collect())
    )
    child.start()
    child.join(DEADLINE)
    assert_exact(spooled[0].values, MEAN, COV)


def test_pages_drawn_at_once_leave_the_settings_as_they_were(monkeypatch):
    def first_in_first_out(_):
        """Overlap, if that is allowed, in the order that would restore the wrong settings."""
        if first_is_in.is_set():
            second_is_in.set()
            pages[0].result(DEADLINE)
        else:
            first_is_in.set()
            second_is_in.wait(0.5)
        return []

    first_is_in, second_is_in = threading.Event(), threading.Event()
    report = rvdask.report(DATA)
    for name in ("heat_maps", "marginals", "scatter", "chances", "spectrum"):
        stand_in = first_in_first_out if name == "spectrum" else lambda _: []
        monkeypatch.setattr(plots, name, functools.wraps(getattr(plots, name))(stand_in))
    with matplotlib.rc_context({"font.size": 23}), ThreadPoolExecutor(2) as pool:
        before = matplotlib.rcParams.copy()
        pages = [pool.submit(report.to_html)]
        first_is_in.wait(DEADLINE)
        pool.submit(report.to_html).result(DEADLINE)
        assert second_is_in.is_set()
        assert dict.items(matplotlib.rcParams) == dict.items(before)


def test_warnings_ignored_on_threads_that_overlap_are_heard_again():
    before, first, second = list(warnings.filters), ignored_warnings(), ignored_warnings("Glyph")
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        warnings.warn("Glyph 1 is missing", stacklevel=1)
    assert warnings.filters == before
