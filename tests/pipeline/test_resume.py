"""Running a job again: onto a store that is finished, unfinished, or another job's."""

import errno
import json
import os
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from catalog import needs
from oracle import assert_exact, read, snapshot
from stores import (
    COV,
    LARGE,
    MEAN,
    SMALL,
    assert_unfinished,
    bits,
    command,
    flip,
    readings,
    shift_every_value,
    tear,
    undisturbed,
)

import rvdask
from rvdask.files.store.backend import STAGED
from rvdask.pipeline.blocks import DrawnRows

NIGHTLY = Path(__file__).parents[2] / "jobs" / "nightly.toml"


@pytest.fixture
def stop_before(cli, monkeypatch):
    """Runs a command line, and interrupts it when it is about to put a file in place."""

    def run(name, words):
        replace = os.replace

        def interrupted(draft, path):
            if Path(path).match(name):
                raise KeyboardInterrupt
            replace(draft, path)

        with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
            patch.setattr(os, "replace", interrupted)
            assert cli(*words).code == 3

    return run


@pytest.fixture
def no_pass_1(monkeypatch):
    return lambda: monkeypatch.setattr(
        DrawnRows, "summarise", lambda *_: pytest.fail("Pass 1 ran.")
    )


def test_a_finished_store_is_left_alone(cli, out, no_pass_1):
    first = cli(*command(SMALL, out), "--json").json
    before = snapshot(out)
    no_pass_1()
    for options in ({}, {"seed": None}, {"overwrite": True}, {"workers": 1}):
        again = cli(*command(SMALL, out, **options), "--json")
        assert (again.code, again.json["status"]) == (0, "unchanged")
        assert again.json["chunks_written"] == 0
        assert (again.json["seed"], again.json["max_error"]) == (1, first["max_error"])
    assert snapshot(out) == before


def test_resuming_writes_only_what_is_missing_or_damaged(cli, out, stop_before, no_pass_1):
    expected = undisturbed(LARGE)
    stop_before("sample_mean/zarr.json", command(LARGE, out))
    assert_unfinished(out)
    chunks = [out / f"samples/c/{i}/0" for i in range(9)]
    tear(chunks[0])
    flip(chunks[2])
    chunks[3].unlink()
    (out / "_rvdask/receipts/c/2/0").unlink()  # The receipt of chunk 8.
    kept = {i: chunks[i].stat().st_mtime_ns for i in (1, 4, 5, 6, 7)}
    no_pass_1()
    resumed = cli(*command(LARGE, out), "--json").json
    assert (resumed["status"], resumed["chunks_written"]) == ("resumed", 4)
    assert {i: chunks[i].stat().st_mtime_ns for i in kept} == kept
    assert bits(out) == expected


def test_an_omitted_seed_is_the_recorded_one(cli, out, stop_before):
    stop_before("samples/c/4/0", command(SMALL, out, seed=None))
    begun = (out / "samples/c/0/0").read_bytes()
    resumed = cli(*command(SMALL, out, seed=None), "--json").json
    assert resumed["status"] == "resumed"
    assert (out / "samples/c/0/0").read_bytes() == begun
    assert bits(out) == undisturbed(SMALL, seed=resumed["seed"])


@pytest.mark.parametrize(
    "words",
    [
        "generate -n 50 -k 3 --batches 7 --exact --chunk-rows 100",
        "generate -n 500 -k 3 --no-exact --chunk-rows 100",
        "generate -n 512 -k 3 --sampler sobol --chunk-rows 100",
        "generate -n 4 -k 3 --mean 1e6 --chunk-rows 1",
        pytest.param("simplex -n 500 --states 4 --chunk-rows 100", marks=needs("simplex")),
        pytest.param("markov -n 500 --states 3 --chunk-rows 100", marks=needs("simplex")),
    ],
)
def test_a_store_can_resume_its_own_job(cli, out, stop_before, words):
    words = [*words.split(), "--seed", 3, "--key", "monday"]
    assert cli(*words, "-o", "whole.zarr").code == 0
    stop_before("receipts/c/0/0", [*words, "-o", out])
    assert cli("run", out, "--json").json["status"] == "resumed"
    assert bits(out) == bits("whole.zarr")


def test_a_job_with_marginals_resumes_with_its_stored_map(cli, out, stop_before, no_pass_1):
    job = NIGHTLY.with_name("cantilever.toml")
    words = ["run", job, "--set", "n=2000", "--set", "chunk_rows=500", "--set", "seed=1"]
    assert cli(*words, "--set", "out=whole.zarr").code == 0
    stop_before("samples/c/2/0", [*words, "--set", f"out={out}"])
    no_pass_1()
    assert cli("run", out, "--json").json["status"] == "resumed"
    assert bits(out) == bits("whole.zarr")


def test_a_correction_resumes_unless_its_input_has_changed(cli, out, stop_before):
    table = pd.DataFrame(np.random.default_rng(1).gamma(2, size=(900, 3)), columns=list("abc"))
    table.insert(0, "name", [f"row {i}" for i in range(900)])
    table.to_csv("input.csv", index=False)
    words = ["correct", "input.csv", "--corr", 0.5, "--chunk-rows", 300]
    assert cli(*words, "-o", "whole.zarr").code == 0
    stop_before("samples/c/2/0", [*words, "-o", out])
    table.iloc[::-1].to_csv("input.csv", index=False)
    assert "the input has changed" in cli(*words, "-o", out).err
    table.to_csv("input.csv", index=False)
    assert cli("run", out, "--json").json["status"] == "resumed"
    assert bits(out) == bits("whole.zarr")


@pytest.mark.parametrize("finished", [True, False], ids=["finished", "unfinished"])
def test_a_different_job_is_refused_by_name(cli, out, stop_before, finished):
    if finished:
        cli(*command(SMALL, out))
    else:
        stop_before("samples/c/4/0", command(SMALL, out))
    before = snapshot(out)
    for options, named in [
        ({"seed": 2}, "seed is 1 there and 2 here"),
        ({"n": 951}, "n is 950 there and 951 here"),
        ({"mean": "1,2,4"}, "mean differs"),
        ({"key": "monday"}, "key is not given there and 'monday' here"),
        ({"chunk_rows": 200}, "chunk_rows is 100 there and 200 here"),
        ({"method": "pca", "dry_run": True}, "method is 'symmetric' there and 'pca' here"),
    ]:
        refused = cli(*command(SMALL, out, **options))
        assert refused.code == 2
        assert named in refused.err
        assert ("an unfinished" in refused.err) != finished
    assert snapshot(out) == before


def test_overwrite_keeps_the_old_store_until_pass_1_is_done(cli, out, monkeypatch):
    cli(*command(SMALL, out))
    before = snapshot(out)
    assert cli(*command(SMALL, out, cov="1,2,0;2,1,0;0,0,1", overwrite=True)).code == 2

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(DrawnRows, "summarise", interrupt)
    assert cli(*command(SMALL, out, seed=2, overwrite=True)).code == 3
    assert snapshot(out) == before


@needs("simplex")
def test_overwrite_leaves_nothing_of_the_old_job_and_all_of_the_users(cli, out):
    cli("markov", "-n", 3000, "--states", 3, "--chunk-rows", 100, "-o", out)
    (out / "notes.txt").write_text("mine")
    assert cli(*command(SMALL, out, overwrite=True), "--json").json["status"] == "written"
    found = bits(out)
    assert found.pop("notes.txt")
    assert found == undisturbed(SMALL)


@pytest.mark.parametrize("name", ["samples", "samples/c/0", "zarr.json"])
def test_a_users_file_is_never_touched_whatever_its_name(cli, out, name):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("mine")
    before = snapshot(out)
    refused = cli(*command(SMALL, out, overwrite=True))
    assert refused.code == 2
    assert "not an rvdask store" in refused.err
    assert snapshot(out) == before


@pytest.mark.parametrize("old_seed", [None, 2], ids=["new", "overwriting"])
@pytest.mark.sweep
def test_every_step_leaves_a_store_that_is_whole_or_shut(cli, out, monkeypatch, old_seed):
    """A copy made before a change to the folder is what a kill at that moment would leave.

    The old sample has the new one's shape, so a reader would not notice a mixture. The steps of
    staging the new one are left to test_overwrite.py.
    """
    job = SMALL | {"chunk_rows": 500}
    right = [rvdask.generate(**job).values]
    if old_seed:
        right.append(rvdask.generate(**job | {"seed": old_seed}, out=out).values)
    copies = []

    def copying(change):
        def copy_first(*arguments, **options):
            if not Path(arguments[-1]).is_relative_to(out / STAGED):
                copies.append(shutil.copytree(out, out.with_name(f"{len(copies)}.zarr")))
            return change(*arguments, **options)

        return copy_first

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying(os.replace))
        patch.setattr(shutil, "rmtree", copying(shutil.rmtree))
        assert cli(*command(job, out, overwrite=True, scheduler="synchronous")).code == 0
    opened = 0
    for copy in copies:
        seen = readings(copy)
        opened += bool(seen)
        for reader, values in seen.items():
            assert any(np.array_equal(values, whole) for whole in right), (copy, reader)
        assert cli(*command(job, copy, overwrite=True)).code == 0
        assert bits(copy) == undisturbed(job), copy
    assert len(copies) > 25
    assert opened == len(copies) if old_seed else opened == 1  # Between the guards' lifting.


def test_a_reader_that_makes_an_empty_group_does_not_spoil_the_folder(cli, out):
    (out / "_rvdask").mkdir(parents=True)  # As a run that was killed in pass 1 leaves it.
    (out / "_rvdask/claim").write_text("dead")
    zarr.open(out)
    zarr.open(out / "samples")
    assert cli(*command(SMALL, out)).code == 0
    assert bits(out) == undisturbed(SMALL)


@pytest.mark.parametrize("resumed", [False, True], ids=["written", "resumed"])
def test_all_is_on_the_disk_before_the_store_is_published(
    cli, out, monkeypatch, stop_before, resumed
):
    unflushed, late = set(), []
    fsync, replace = os.fsync, os.replace

    def flushing(descriptor):
        fsync(descriptor)
        unflushed.discard(os.fstat(descriptor).st_ino)
        flushed.add(os.fstat(descriptor).st_ino)

    def replacing(draft, path):
        path = Path(path)
        assert Path(draft).stat().st_ino in flushed
        flushed.remove(Path(draft).stat().st_ino)
        if path == out / "zarr.json":
            late[:] = unflushed
        replace(draft, path)
        unflushed.add(path.parent.stat().st_ino)
        if resumed and path.match("receipts/c/0/0") and not stopped:
            stopped.append(path)
            raise KeyboardInterrupt

    flushed, stopped = set(), []
    monkeypatch.setattr(os, "fsync", flushing)
    monkeypatch.setattr(os, "replace", replacing)
    for code in [3, 0] if resumed else [0]:
        assert cli(*command(SMALL, out, scheduler="synchronous")).code == code
    assert not late
    assert not unflushed


def test_a_passing_fault_is_ridden_out_and_a_lasting_one_is_named(cli, out, monkeypatch):
    expected, replace = undisturbed(SMALL), os.replace

    def failing(draft, path):
        if Path(path).match("samples/c/3/0") and next(failures, False):
            raise OSError(errno.ESTALE, "Stale file handle")
        replace(draft, path)

    monkeypatch.setattr(os, "replace", failing)
    monkeypatch.setenv("RVDASK_TIMEOUT", "0.3")
    failures = iter(lambda: True, None)
    stopped = cli(*command(SMALL, out))
    assert stopped.code == 3
    assert "samples/c/3/0: Stale file handle. Gave up after 0.3 s" in stopped.err
    monkeypatch.delenv("RVDASK_TIMEOUT")
    failures = iter([True] * 3)
    assert cli(*command(SMALL, out)).code == 0
    assert bits(out) == expected


def test_a_sample_that_misses_its_target_is_not_published(cli, out, monkeypatch):
    with monkeypatch.context() as patch:
        shift_every_value(patch, 1e-9)
        failed = cli(*command(SMALL, out))
    assert failed.code == 2
    assert "was not published" in failed.err
    assert "resume" not in failed.err
    assert_unfinished(out)
    assert cli(*command(SMALL, out), "--json").json["status"] == "written"
    assert bits(out) == undisturbed(SMALL)


def test_a_job_that_cannot_fit_on_the_disk_is_refused_at_once(cli, out):
    refused = cli("generate", "-n", "1e13", "-k", 16, "-o", out)
    assert refused.code == 2
    assert "needs 1.28 PB" in refused.err
    assert not out.exists()


def test_logs_are_plain_lines_and_standard_output_is_one_json_object(cli, out):
    logged = cli(*command(SMALL, out), "--json")
    assert logged.out.count("\n") == 1
    assert logged.json.keys() >= {
        *("status", "out", "seed", "bytes", "chunks", "tasks", "chunks_written"),
        *("max_error", "tolerance", "seconds"),
    }
    lines = logged.err.splitlines()
    assert [line[20:26] for line in lines] == ["pass 1", "pass 1", "pass 2", "pass 2"]
    assert all(line.isprintable() for line in lines)
    quiet = cli(*command(SMALL, "quiet.zarr"), "--quiet")
    assert (quiet.code, quiet.out, quiet.err) == (0, "", "")
    failed = cli(*command(SMALL, out, seed=2), "--quiet", "--json")
    assert json.loads(failed.out) == {"status": "error", "message": failed.err[7:-1]}


def test_each_key_has_a_store_and_a_stream_of_its_own(cli):
    for key in ("2026-01-05", "2026-01-06"):
        assert cli(*command(SMALL, "{key}.zarr", key=key)).code == 0
    monday, tuesday = read("2026-01-05.zarr"), read("2026-01-06.zarr")
    assert_exact(monday, MEAN, COV)
    assert abs(np.corrcoef(monday[:, 0], tuesday[:, 0])[0, 1]) < 4 / np.sqrt(len(monday))
    assert cli(*command(SMALL, "{key}.zarr", key="../up")).code == 2


def test_the_nightly_job_runs_once_for_each_date(cli, tmp_path):
    (tmp_path / "jobs").mkdir()
    job = shutil.copy(NIGHTLY, tmp_path / "jobs")
    runs = [cli("run", job, "--set", f"key=2026-01-0{day}", "--json").json for day in (5, 5, 6)]
    assert [run["status"] for run in runs] == ["written", "unchanged", "written"]
    assert runs[2]["out"] == str(tmp_path / "out/nightly/2026-01-06.zarr")
