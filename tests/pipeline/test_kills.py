"""Real runs that are killed, signalled, raced or starved of disk, and then run again."""

import resource
import shlex
import signal
import subprocess

import numpy as np
import pytest
from oracle import snapshot
from processes import Run, at
from stores import (
    LARGE,
    SMALL,
    assert_unfinished,
    bits,
    command,
    readings,
    tear,
    undisturbed,
)

import rvdask

pytestmark = pytest.mark.slow

MEASURING, PLACING = "rvdask.pipeline.blocks:DrawnRows.summarise", "os:replace"
PUBLISHING = "rvdask.files.store.writer:Writer.publish"


@pytest.mark.parametrize(
    ("moment", "status"),
    [
        (at(MEASURING, call=2), "written"),
        (at(PLACING, naming="target_cov"), "written"),
        (at(PLACING, naming="samples/c/6/"), "resumed"),
        (at(PLACING, naming="receipts/c/", call=2), "resumed"),
        (at(PUBLISHING), "resumed"),
        (at(PLACING, naming="samples/zarr.json", call=2), "resumed"),
    ],
    ids=["pass 1", "laying out", "a chunk", "a receipt", "publishing", "the array's guard"],
)
@pytest.mark.sweep
def test_a_killed_run_leaves_a_shut_store_and_resumes(cli, out, moment, status):
    assert Run(*command(LARGE, out), first=moment).end().code == -signal.SIGKILL
    assert_unfinished(out)
    assert cli("verify", out).code == 1
    assert cli(*command(LARGE, out), "--json").json["status"] == status
    assert bits(out) == undisturbed(LARGE)


@pytest.mark.parametrize(
    ("moment", "readers", "status"),
    [
        (at(PLACING, naming="samples/zarr.json", call=2, after=True), 2, "resumed"),
        (at(PUBLISHING, after=True), 6, "unchanged"),
    ],
    ids=["between the guards", "before the claim is released"],
)
def test_what_opens_after_a_late_kill_is_whole(cli, out, moment, readers, status):
    assert Run(*command(SMALL, out), first=moment).end().code == -signal.SIGKILL
    seen = readings(out)
    assert len(seen) == readers
    for values in seen.values():
        np.testing.assert_array_equal(values, rvdask.generate(**SMALL))
    again = cli(*command(SMALL, out), "--json").json
    assert (again["status"], again["chunks_written"]) == (status, 0)
    assert bits(out).items() >= undisturbed(SMALL).items()


def test_a_chunk_torn_after_a_kill_is_written_again(cli, out):
    assert Run(*command(SMALL, out), first=at(PUBLISHING)).end().code == -signal.SIGKILL
    tear(out / "samples/c/2/0")
    assert cli(*command(SMALL, out), "--json").json["chunks_written"] == 1
    assert bits(out) == undisturbed(SMALL)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_stops_the_run_with_the_command_that_resumes(cli, tmp_path, number):
    out = tmp_path / "a sample.zarr"
    moment = at(PLACING, send=number, naming="samples/c/")
    stopped = Run(*command(LARGE, out, workers=1), first=moment).end()
    assert (stopped.code, stopped.json["status"]) == (3, "error")
    assert "Traceback" not in stopped.err
    assert len(list(out.glob("samples/c/*/*"))) <= 2  # Not even its task went on to the end.
    assert not (out / "_rvdask/claim").exists()
    resumption = shlex.split(stopped.json["message"].partition("To resume: rvdask ")[2])
    assert cli(*resumption).json["status"] == "resumed"
    assert bits(out) == undisturbed(LARGE)


@pytest.mark.parametrize("step", [MEASURING, PUBLISHING], ids=["pass 1", "publishing"])
def test_a_second_run_is_refused_while_the_first_lives(cli, out, step):
    first = Run(*command(SMALL, out), first=at(step, send=signal.SIGSTOP)).paused()
    before = snapshot(out)
    seconds = [cli(*command(SMALL, out)), cli(*command(SMALL, out, seed=2, overwrite=True))]
    after = snapshot(out)
    first.send(signal.SIGCONT)
    assert first.end().code == 0
    assert [(run.code, "Another run is writing" in run.err) for run in seconds] == [(3, True)] * 2
    assert after == before
    assert bits(out) == undisturbed(SMALL)


def test_of_different_jobs_started_at_once_one_wins(out):
    runs = {seed: Run(*command(SMALL, out, seed=seed)) for seed in (1, 2, 3)}
    codes = {seed: run.end().code for seed, run in runs.items()}
    (winner,) = (seed for seed, code in codes.items() if code == 0)
    assert set(codes.values()) <= {0, 2, 3}
    assert bits(out) == undisturbed(SMALL, seed=winner)


@pytest.mark.parametrize("naming", ["target_mean/c/", "samples/c/3/"])
def test_a_run_that_has_lost_its_claim_writes_no_more(out, naming):
    pause = at(PLACING, send=signal.SIGSTOP, naming=naming, after=True)
    run = Run(*command(SMALL, out, scheduler="synchronous"), first=pause).paused()
    (out / "_rvdask/claim").unlink()
    rvdask.generate(**SMALL | {"seed": 2}, out=out, overwrite=True)
    run.send(signal.SIGCONT)
    ended = run.end()
    assert ended.code == 3
    assert "no longer holds" in ended.err
    assert bits(out) == undisturbed(SMALL, seed=2)


def test_a_limit_on_file_size_stops_the_run_at_once(cli, out):
    limit = resource.setrlimit, resource.RLIMIT_FSIZE, (3_000_001, 3_000_001)
    stopped = Run(*command(LARGE, out), first=limit).end()
    assert stopped.code == 3
    assert "File too large. Free some space" in stopped.err
    assert_unfinished(out)
    assert cli(*command(LARGE, out), "--json").json["status"] == "resumed"
    assert bits(out) == undisturbed(LARGE)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_disk_that_fills_during_the_run(cli, small_disk):
    out, ballast = small_disk / "sample.zarr", small_disk / "ballast"
    run = Run(*command(LARGE, out, workers=1), first=at(MEASURING, send=signal.SIGSTOP)).paused()
    ballast.write_bytes(bytes(24 * 2**20))
    run.send(signal.SIGCONT)
    stopped = run.end()
    assert stopped.code == 3
    assert "No space left on device. Free some space" in stopped.err
    assert_unfinished(out)
    assert cli(*command(LARGE, out)).code == 2  # It still does not fit, and now that is known.
    ballast.unlink()
    resumed = cli(*command(LARGE, out), "--json").json
    assert resumed["chunks_written"] < resumed["chunks"]
    assert bits(out) == undisturbed(LARGE)
