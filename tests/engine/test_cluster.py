"""Jobs on ``dask scheduler`` and ``dask worker``, and what becomes of them when those fail."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dask
import distributed
import numpy as np
import pandas as pd
import pytest
from oracle import assert_exact, read
from processes import HOST, DaskCluster, Run, at, free_ports, wait_until
from stores import COV, LARGE, MEAN, SMALL, assert_unfinished, bits, command, flip, undisturbed

import rvdask

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.add_workers(2 - len(shared_cluster.workers))
    return shared_cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster.address, set_as_default=False) as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_an_address_and_a_relative_path_give_the_bits_of_threads(cli, cluster, client):
    before = tasks_run(client)
    assert cli(*command(LARGE, "sample.zarr", scheduler=cluster.address)).code == 0
    assert tasks_run(client) >= before + 6
    assert bits("sample.zarr") == undisturbed(LARGE)
    assert not list(cluster.file.parent.rglob("*.zarr"))


@pytest.mark.parametrize("form", ["host:port", "file", "client", "active client"])
def test_every_way_to_name_a_cluster(cluster, client, out, form):
    expected, before = undisturbed(SMALL), tasks_run(client)
    named = {"host:port": cluster.address[6:], "file": cluster.file, "client": client}
    if form in named:
        rvdask.generate(**SMALL, out=out, scheduler=named[form])
    else:
        with distributed.Client(cluster.address):
            rvdask.generate(**SMALL, out=out)
    assert tasks_run(client) > before  # The user's client is still open, too.
    assert bits(out) == expected


def test_the_schedulers_of_one_machine(cli, out):
    expected = undisturbed(SMALL)
    assert cli(*command(SMALL, "one.zarr", scheduler="synchronous")).code == 0
    with dask.config.set(scheduler="synchronous"):
        rvdask.generate(**SMALL, out="configured.zarr")
    local = subprocess.run(
        [sys.executable, "-m", "rvdask", *command(SMALL, out, scheduler="local", quiet=True)],
        capture_output=True,
        check=True,
    )
    assert local.stdout + local.stderr == b""
    assert bits("one.zarr") == bits("configured.zarr") == bits(out) == expected


def test_a_lazy_result_is_computed_on_the_cluster(client):
    lazy = rvdask.generate(**SMALL, scheduler=client)
    np.testing.assert_array_equal(client.compute(lazy.data).result(), rvdask.generate(**SMALL))


def test_an_estimate_on_the_cluster_has_the_bits_of_threads(client):
    def answer(scheduler):
        inputs, asked = rvdask.Distribution(k=3), {"above": 4, "rtol": 0.01, "seed": 1}
        return rvdask.estimate(lambda x: x.max(axis=1), inputs, **asked, scheduler=scheduler)

    assert answer(client).to_dict() == answer("threads").to_dict()


def test_verify_and_mend_on_the_cluster(cli, cluster, out):
    cli(*command(SMALL, out))
    flip(out / "samples/c/3/0")
    (problem,) = rvdask.verify(out, scheduler=cluster.address).problems
    assert problem.startswith("samples/c/3/0 is corrupt")
    rvdask.run(out, overwrite=True, scheduler=cluster.address)
    assert rvdask.verify(out, scheduler=cluster.address).ok
    assert bits(out) == undisturbed(SMALL)


@pytest.mark.parametrize("name", ["input.zarr", "input.csv"])
def test_correct_on_the_cluster(cli, cluster, name):
    table = pd.DataFrame(np.random.default_rng(1).gamma(2, size=(3000, 3)), columns=list("abc"))
    if name.endswith(".csv"):
        table.to_csv(name, index=False)
    else:
        rvdask.correct(table, sd=2, out=name, chunk_rows=700)
    words = "correct", name, "--mean", SMALL["mean"], "--cov", SMALL["cov"], "--chunk-rows", 1000
    assert cli(*words, "-o", "threads.zarr").code == 0
    assert cli(*words, "-o", "cluster.zarr", "--scheduler", cluster.address).code == 0
    assert_exact(read("cluster.zarr"), MEAN, COV)
    assert bits("cluster.zarr") == bits("threads.zarr")


def test_a_worker_that_cannot_see_out_is_found_before_any_work(cli, cluster, client, out):
    def hide(folder):
        """Make a folder look as it does from a host that has not mounted it."""
        from rvdask.files.store import local

        def elsewhere(path, *arguments, **options):
            hidden = Path(path).is_relative_to(folder)
            return open(folder / "absent" if hidden else path, *arguments, **options)  # noqa: PTH123

        local.open = elsewhere

    blind = min(client.nthreads())
    client.run(hide, out, workers=[blind])
    before = tasks_run(client)
    refused = cli(*command(SMALL, out, scheduler=cluster.address))
    assert refused.code == 2
    assert f"The worker at {blind} cannot see {out}" in refused.err
    assert tasks_run(client) == before
    assert not out.exists()


def test_a_killed_client_stops_its_tasks_and_resumes(cli, cluster, client, out):
    gate = hold_writes(client, out)
    run = Run(*command(LARGE, out, scheduler=cluster.address))
    gate.wait()
    run.send(signal.SIGKILL)
    assert run.end().code == -signal.SIGKILL
    assert_unfinished(out)
    gate.open()
    resumed = cli(*command(LARGE, out, scheduler=cluster.address), "--json")
    assert resumed.json["status"] == "resumed"
    assert bits(out) == undisturbed(LARGE)


def test_after_sigterm_the_workers_write_no_further_chunk(cluster, client, out):
    gate = hold_writes(client, out)
    run = Run(*command(LARGE, out, scheduler=cluster.address))
    gate.wait()
    run.send(signal.SIGTERM)
    stopped = run.end()
    gate.open()
    assert (stopped.code, "To resume: rvdask generate" in stopped.err) == (3, True)
    busy = lambda dask_worker: dask_worker.state.executing_count  # noqa: E731
    wait_until(lambda: not any(client.run(busy).values()), "the workers to be idle")
    assert len(list(out.glob("samples/c/*/0"))) <= 2  # The one that each had in hand.


def test_a_killed_worker_costs_nothing_but_time(cluster, client, out):
    gate = hold_writes(client, out)
    run = Run(*command(LARGE, out, scheduler=cluster.address))
    pid = gate.wait()
    cluster.remove(*(worker for worker in cluster.workers if worker.process.pid == pid))
    assert len(cluster.workers) == 1
    gate.open()
    assert run.end().json["status"] == "written"
    assert bits(out) == undisturbed(LARGE)


def test_with_all_workers_killed_the_run_ends_and_can_resume(
    cli, cluster, client, out, monkeypatch
):
    monkeypatch.setenv("RVDASK_TIMEOUT", "3")
    gate, words = hold_writes(client, out), command(LARGE, out, scheduler=cluster.address)
    run = Run(*words)
    gate.wait()
    cluster.remove(*cluster.workers)
    early = Run(*command(SMALL, out.with_name("early.zarr"), scheduler=cluster.address))
    for stopped in (run.end(), early.end()):
        assert stopped.code == 3
        assert "had no workers within 3 s" in stopped.err
    assert not out.with_name("early.zarr").exists()
    assert_unfinished(out)
    monkeypatch.delenv("RVDASK_TIMEOUT")
    waiting = Run(*words)  # Workers may come after the job, as they do from a batch queue.
    cluster.add_workers()
    assert waiting.end().json["status"] == "resumed"
    assert bits(out) == undisturbed(LARGE)


def test_a_worker_with_another_rvdask_is_refused(cli, shared_cluster, out, tmp_path):
    cluster, other = shared_cluster, tmp_path / "other" / "rvdask"
    shutil.copytree(Path(rvdask.__file__).parent, other, ignore=shutil.ignore_patterns("__py*"))
    with (other / "kinds" / "normal" / "affine.py").open("a") as source:
        source.write("# Another checkout of the same version.\n")
    cluster.remove(*cluster.workers)
    (stranger,) = cluster.add_workers(PYTHONPATH=str(other.parent))
    refused = cli(*command(SMALL, out, scheduler=cluster.address))
    assert refused.code == 3
    assert "Install the same rvdask" in refused.err
    assert not out.exists()

    # One that joins after the cluster was checked is found out by its first task.
    cluster.remove(stranger)
    (worker,) = cluster.add_workers()
    pause = at("rvdask.kinds.normal.affine:Affine.fit", send=signal.SIGSTOP)
    run = Run(*command(SMALL, out, scheduler=cluster.address), first=pause).paused()
    cluster.remove(worker)
    (stranger,) = cluster.add_workers(PYTHONPATH=str(other.parent))
    run.send(signal.SIGCONT)
    stopped = run.end()
    cluster.remove(stranger)
    assert "A worker has rvdask" in stopped.json["message"]
    assert not out.exists()


def test_a_scheduler_that_is_silent_absent_or_not_one(tmp_path, monkeypatch):
    monkeypatch.setenv("RVDASK_TIMEOUT", "1")
    (tmp_path / "empty.json").touch()
    no_answer = "did not answer within 1 s|Timed out .* after 1 s"  # Dask's clock may be first.
    with socket.create_server((HOST, 0)) as silent:
        messages = {
            f"tcp://{HOST}:{silent.getsockname()[1]}": no_answer,
            f"tcp://{HOST}:{free_ports(1)[0]}": no_answer,
            tmp_path / "absent.json": "did not appear within 1 s",
            tmp_path / "empty.json": "empty.json",
        }
        runs = [
            Run(*command(SMALL, tmp_path / f"{i}.zarr", scheduler=where))
            for i, where in enumerate(messages)
        ]
        ends = [run.end() for run in runs]
    for ended, message in zip(ends, messages.values(), strict=True):
        assert ended.code == 3
        assert re.search(message, ended.json["message"])
        assert "Traceback" not in ended.err
    assert not list(tmp_path.glob("*.zarr"))


def test_a_finished_store_needs_no_cluster(cli, out):
    cli(*command(SMALL, out))
    assert (
        cli(*command(SMALL, out, scheduler="absent.json"), "--json").json["status"] == "unchanged"
    )


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGKILL], ids=["frozen", "killed"])
def test_a_scheduler_that_fails_during_the_run(cli, tmp_path, out, monkeypatch, number):
    with DaskCluster(tmp_path / "cluster") as cluster:
        cluster.add_workers()
        with distributed.Client(cluster.address, set_as_default=False) as client:
            gate = hold_writes(client, out)
        monkeypatch.setenv("RVDASK_TIMEOUT", "3")
        run = Run(*command(SMALL, out, scheduler=cluster.address))
        gate.wait()
        os.kill(cluster.scheduler.process.pid, number)
        stopped = run.end()
    assert stopped.code == 3
    assert f"scheduler at {cluster.address}" in stopped.json["message"]
    assert "Traceback" not in stopped.err
    assert cli(*command(SMALL, out), "--json").json["status"] == "resumed"
    assert bits(out) == undisturbed(SMALL)


def hold_writes(client, out):
    """Make every worker wait at a gate before it puts one of a store's chunks in place."""
    gate = Gate(out.with_name("gate"))

    def install(chunks, folder):
        import os
        import time

        import rvdask.pipeline.execute  # noqa: F401  (so that a short RVDASK_TIMEOUT is not spent here)

        replace = os.replace

        def held(draft, path):
            if str(path).startswith(chunks):
                (folder / str(os.getpid())).touch()
                while not (folder / "open").exists():
                    time.sleep(0.02)
            replace(draft, path)

        os.replace = held

    client.run(install, str(out / "samples/c"), gate.folder)
    return gate


class Gate:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()

    def wait(self):
        """Return the process id of a worker that has come to the gate."""
        return int(wait_until(lambda: next(self.folder.iterdir(), None), "a chunk").name)

    def open(self):
        (self.folder / "open").touch()


def test_a_cluster_object_writes_a_data_set_and_stays_open(tmp_path):
    table = {
        "id": list("abcdefgh"),
        "x": [1.0, 3, 2, 5, 4, 9, 7, 8],
        "y": [3.0, 1, 4, 1, 5, 9, 2, 6],
    }

    def parts(name, **options):
        rvdask.correct(table, corr=0.5, chunk_rows=3, out=f"{tmp_path}/{name}.parquet/", **options)
        return [path.read_bytes() for path in sorted(tmp_path.glob(f"{name}.parquet/*"))]

    settings = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(n_workers=1, **settings) as cluster:
        assert parts("there", scheduler=cluster) == parts("here")
        assert cluster.workers[0].state.executed_count > 0
        assert cluster.status.name == "running"
    with pytest.raises(rvdask.InputError, match="cluster is closed"):
        parts("late", scheduler=cluster)
