"""Slow models: their calls spread over the workers, and a checkpoint keeps them."""

import os
import signal
import threading
import time

import dask.array as da
import numpy as np
import pytest

import rvdask
from rvdask.core import layout
from rvdask.estimates import runner, scheduling
from tests.helpers.processes import DaskCluster, Run, at, wait_until

PAIR = rvdask.Distribution(k=2)
ASKED = {"quantiles": [0.99], "max_calls": 2048, "seed": 1}
#: Each call logs its process and its thread.
SLOW_MODEL = """\
import math, os, threading, time

def loss(row):
    time.sleep(float(os.environ["SECONDS_A_ROW"]))
    with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as calls:
        calls.write(f"{os.getpid()}:{threading.get_ident()}\\n")
    return math.nan if row[1] > 2.33 else math.exp(row[0]) + row[1]
"""


def figures(found):
    printed = found if isinstance(found, dict) else found.to_dict()
    return {name: printed[name] for name in ("mean", "sd", "quantiles", "calls")}


class Model:
    """Keeps its state in files, as a simulator does, so that its record does not show it."""

    def __init__(self, folder):
        self.log, self.scale = folder / "log", folder / "scale"
        self.log.touch()
        self.scale.write_text("1")

    def __call__(self, rows):
        with self.log.open("a") as log:
            log.write("." * len(np.atleast_2d(rows)))
        return float(self.scale.read_text()) * np.exp(rows[..., 0]) + rows[..., 1]

    def calls(self):
        """Return the rows that it has seen since it was last asked."""
        count = self.log.stat().st_size
        self.log.write_text("")
        return count


@pytest.fixture
def model(tmp_path):
    return Model(tmp_path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "work.checkpoint"


@pytest.fixture
def slow(tmp_path, monkeypatch):
    """The options of a model of 20 ms a row, which gives NaN on 1% of them."""
    monkeypatch.setenv("SECONDS_A_ROW", "0.02")
    (tmp_path / "model.py").write_text(SLOW_MODEL)
    (tmp_path / "calls").touch()
    return "--model", f"{tmp_path}/model.py:loss", "--no-vectorized", "--nan-policy", "omit"


def callers(folder):
    return (folder / "calls").read_text().split()


@pytest.mark.slow
def test_a_slow_model_uses_every_worker_and_survives_a_kill(cli, slow, path, tmp_path, monkeypatch):
    job = "estimate", *slow, "-k", 2, "--max-calls", 512, "--workers", 8
    kill = at("rvdask.estimates.checkpoint:Checkpoint.keep", call=40, after=True)
    assert Run(*job, "--checkpoint", path, first=kill).end().code == -signal.SIGKILL
    before = len(callers(tmp_path))
    assert len(set(callers(tmp_path))) >= 8

    resumed = cli(*job, "--checkpoint", path, "--json").json
    assert 0 < len(callers(tmp_path)) - before < resumed["calls"]
    monkeypatch.setenv("SECONDS_A_ROW", "0")
    undisturbed = cli(*job[:-1], 1, "--seed", resumed["seed"], "--json").json
    assert figures(resumed) == figures(undisturbed)


@pytest.mark.slow
def test_a_cluster_shares_the_rows_and_changes_no_bit(cli, slow, tmp_path, monkeypatch):
    job = "estimate", *slow, "-k", 2, "--max-calls", 64, "--seed", 1, "--json"
    with DaskCluster(tmp_path) as cluster:
        cluster.add_workers(2)
        remote = cli(*job, "--scheduler", cluster.address).json
    processes = {caller.partition(":")[0] for caller in callers(tmp_path)}
    assert len(processes - {str(os.getpid())}) == len(processes) == 2
    monkeypatch.setenv("SECONDS_A_ROW", "0")
    assert figures(remote) == figures(cli(*job).json)


@pytest.mark.slow
@pytest.mark.parametrize("is_kept", [False, True])
def test_a_signal_does_not_wait_for_the_model(tmp_path, path, is_kept):
    (tmp_path / "model.py").write_text(
        "import pathlib, threading, time\n"
        "def loss(row):\n"
        "    if threading.current_thread() is not threading.main_thread():\n"
        "        pathlib.Path(__file__).with_name('stuck').touch()\n"
        "        time.sleep(3600)\n"
        "    time.sleep(0.1)\n"
        "    return row[0]\n"
    )
    model = "--model", f"{tmp_path}/model.py:loss", "--no-vectorized"
    run = Run("estimate", *model, "-k", 2, *(("--checkpoint", path) if is_kept else ()))
    wait_until((tmp_path / "stuck").exists, "a worker to call the model")
    run.send(signal.SIGTERM)
    stopped = run.end()
    assert (stopped.code, "To resume" in stopped.err) == (3, is_kept)


def test_the_pilot_runs_on_every_worker(monkeypatch):
    threads = set()

    def loss(rows):
        time.sleep(0.03)
        threads.add(threading.get_ident())
        if len(threads - {threading.main_thread().ident}) == 3:
            raise RuntimeError("Every worker has been used")
        return rows[:, 0]

    with pytest.raises(rvdask.InputError, match=r"(?s)pilot's rows.*Every worker"):
        rvdask.estimate(loss, PAIR, seed=1, workers=3)


@pytest.mark.parametrize("as_given", [np.asarray, lambda x: da.from_array(x, (1300, 2))])
def test_tasks_that_the_client_tallies_have_the_same_bits(monkeypatch, model, as_given):
    monkeypatch.setattr(layout, "CHUNK_BYTES", 2**16)
    monkeypatch.setattr(layout, "BLOCK_VALUES", 2**11)
    x, found = as_given(np.random.default_rng(0).standard_normal((40_000, 2))), []
    for is_quick in (False, True):
        monkeypatch.setattr(runner.Runner, "_is_quick", lambda *_, is_quick=is_quick: is_quick)
        found.append(figures(rvdask.estimate(model, x, quantiles=[0.9])))
        assert model.calls() == len(x)
    assert found[0] == found[1]


def test_the_error_is_that_of_the_earliest_row(monkeypatch):
    def loss(row):
        time.sleep(0.2 if row[0] == 20 else 0.001)
        return 1 / int(row[0] < 20)

    monkeypatch.setattr(scheduling, "_INLINE_SECONDS", 0)
    with pytest.raises(rvdask.InputError, match="failed on row 20:"):
        rvdask.estimate(loss, np.arange(200.0)[:, None], vectorized=False, workers=4)


def test_a_quick_run_to_a_tolerance_logs_one_line(cli):
    run = cli("estimate", "--model", "1,2", "-k", 2, "--quantiles", 0.7, "--rtol", 2e-3, "--json")
    (line,) = [line for line in run.err.splitlines() if line[:2] == "20"]
    assert f"estimate: {run.json['calls']:,} calls, done in" in line


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_finished_checkpoint_gives_the_same_bits_with_few_calls(model, path, vectorized):
    plain = rvdask.estimate(model, PAIR, **ASKED, vectorized=vectorized)
    for _ in range(2):
        model.calls()
        kept = rvdask.estimate(model, PAIR, **ASKED, vectorized=vectorized, checkpoint=path)
        assert figures(kept) == figures(plain)
    assert 0 < model.calls() < plain.calls / 20


def test_a_tighter_tolerance_goes_on_from_a_checkpoint(model, path):
    asked = {"quantiles": [0.7], "checkpoint": path}
    loose = rvdask.estimate(model, PAIR, rtol=2e-2, **asked)
    model.calls()
    tight = rvdask.estimate(model, PAIR, rtol=4e-3, **asked)
    assert tight.calls > loose.calls
    assert model.calls() < tight.calls - 0.9 * loose.calls
    afresh = rvdask.estimate(model, PAIR, quantiles=[0.7], rtol=4e-3, seed=loose.seed)
    assert figures(tight) == figures(afresh)


def test_named_arrays_over_an_exact_sample_resume_with_its_second_run(model, path):
    def outputs(row):
        return {"both": model(row) * np.array([1, 2]), "a": row[0] ** 3}

    x = rvdask.generate(256, k=2, batches=4, exact=True, seed=1)
    first = rvdask.estimate(outputs, x, vectorized=False, checkpoint=path)
    assert model.calls() > 1024
    second = rvdask.estimate(outputs, x, vectorized=False, checkpoint=path)
    assert model.calls() < 100
    assert first["a"].mean == second["a"].mean
    np.testing.assert_array_equal(first["both"].sd.high, second["both"].sd.high)


def test_blocks_that_are_too_long_to_protect_get_one_warning(model, path, monkeypatch):
    monkeypatch.setattr(runner, "_LOST_SECONDS", 0)
    with pytest.warns(rvdask.RvdaskWarning, match="a kill would lose") as given:
        rvdask.estimate(model, PAIR, **ASKED, checkpoint=path)
    assert len(given) == 1


def test_a_job_that_draws_its_sample_resumes_without_a_seed(cli, tmp_path):
    (tmp_path / "job.toml").write_text(
        'command = "estimate"\nn = 500\nk = 2\nmodel = [1, 2]\nquantiles = [0.9]\n'
        'checkpoint = "{key}.checkpoint"\nkey = "monday"\n'
    )
    first, second = (cli("run", "job.toml", "--json").json for _ in range(2))
    assert figures(first) == figures(second)
    assert (tmp_path / "monday.checkpoint").exists()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"x": rvdask.Distribution(k=2, corr=0.5)}, "distribution"),
        ({"seed": 2}, "seed"),
        ({"key": "tuesday"}, "key"),
        ({"model": lambda rows: rows[:, 0]}, "model"),
    ],
)
def test_another_jobs_checkpoint_is_refused_unless_overwritten(model, path, change, named):
    job = {"model": model, "x": PAIR, **ASKED}
    rvdask.estimate(**job, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(rvdask.InputError, match=f"another job's.*{named}"):
        rvdask.estimate(**job | change, checkpoint=path)
    assert path.read_bytes() == before
    replaced = rvdask.estimate(**job | change, checkpoint=path, overwrite=True)
    assert figures(replaced) == figures(rvdask.estimate(**job | change))


def test_a_change_in_a_file_that_the_model_reads_is_noticed(model, path):
    rvdask.estimate(model, PAIR, **ASKED, checkpoint=path)
    model.scale.write_text("1.0001")
    with pytest.raises(rvdask.InputError, match="other outputs for the same rows"):
        rvdask.estimate(model, PAIR, **ASKED, checkpoint=path)
    replaced = rvdask.estimate(model, PAIR, **ASKED, checkpoint=path, overwrite=True)
    assert figures(replaced) == figures(rvdask.estimate(model, PAIR, **ASKED))


def test_a_model_with_noise_of_its_own_resumes(path):
    def noisy(rows):
        return rows[:, 0] + np.random.default_rng().standard_normal(len(rows))

    first, second = (rvdask.estimate(noisy, PAIR, **ASKED, checkpoint=path) for _ in range(2))
    assert figures(first) == figures(second)


@pytest.mark.parametrize("is_cut", [False, True])
def test_damage_is_noticed_and_costs_only_the_work_that_it_hit(model, path, is_cut):
    whole = rvdask.estimate(model, PAIR, **ASKED, checkpoint=path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(path.read_bytes()[:-5] if is_cut else content)
    model.calls()
    with pytest.warns(rvdask.RvdaskWarning, match="damaged or cut short"):
        assert figures(rvdask.estimate(model, PAIR, **ASKED, checkpoint=path)) == figures(whole)
    assert model.calls() < whole.calls / 20


def test_a_checkpoint_whose_record_is_damaged_is_refused(model, path):
    rvdask.estimate(model, PAIR, **ASKED, checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"seed": 1', b'"seed": 2'))
    with pytest.raises(rvdask.StoreError, match="no longer says whose it is"):
        rvdask.estimate(model, PAIR, **ASKED | {"seed": 2}, checkpoint=path)


def test_what_is_no_checkpoint_is_never_touched(model, path, tmp_path):
    path.write_text("a,b\n1,2\n3,5\n2,2\n")
    for place in (path, tmp_path):
        with pytest.raises(rvdask.InputError, match="is not a checkpoint"):
            rvdask.estimate(model, PAIR, checkpoint=place, overwrite=True)
    with pytest.raises(rvdask.InputError, match="checkpoint is the input"):
        rvdask.estimate(model, path, checkpoint=path)
    with pytest.raises(rvdask.InputError, match="one lies within the other"):
        rvdask.estimate(model, PAIR, checkpoint=tmp_path / "a.html", html=tmp_path / "a.html")
    assert (path.read_text(), model.calls()) == ("a,b\n1,2\n3,5\n2,2\n", 0)


def test_two_runs_cannot_share_a_checkpoint(path):
    def starts_another(rows):
        return rvdask.estimate([1, 1], PAIR, checkpoint=path, overwrite=True)

    with pytest.raises(rvdask.InputError, match="Another run is using the checkpoint"):
        rvdask.estimate(starts_another, PAIR, checkpoint=path)
