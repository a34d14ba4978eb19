"""`verify` names each fault of a store, and the command that it prints repairs them."""

import json
import shlex
import shutil

import numpy as np
import pytest
from oracle import max_error, read, snapshot
from stores import (
    COV,
    LARGE,
    MEAN,
    SMALL,
    bits,
    command,
    flip,
    shift_every_value,
    tear,
    undisturbed,
)

import rvdask
from rvdask.core.guarantee import MomentGuarantee


@pytest.fixture
def store(cli, tmp_path):
    path = tmp_path / "it's a sample.zarr"  # The printed command must quote it.
    assert cli(*command(SMALL, path)).code == 0
    return path


def chunk(store, number):
    return store / f"samples/c/{number}/0"


def swap(one, other):
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0])
    one.write_bytes(contents[1])


def replace_from_another_run(path):
    other = path.parents[4] / "other.zarr"
    rvdask.generate(**SMALL | {"seed": 2}, out=other)
    shutil.copy(chunk(other, 3), path)


def repair(cli, store):
    """Run the command that verify prints, as a shell would read it."""
    failed = cli("verify", store, "--quiet")
    assert failed.code == 1
    program, *words = shlex.split(failed.out.partition("To repair it: ")[2])
    assert program == "rvdask"
    repaired = cli(*words, "--json")
    assert repaired.code == 0, repaired.err
    assert cli("verify", store).code == 0
    return repaired.json


def test_a_sound_store_passes_and_is_only_read(cli, store):
    before = snapshot(store)
    verified = cli("verify", store, "--json")
    assert (verified.code, verified.json["ok"], verified.json["problems"]) == (0, True, [])
    assert verified.json["max_error"] == pytest.approx(max_error(read(store), MEAN, COV), abs=1e-15)
    assert snapshot(store) == before


@pytest.mark.parametrize(
    ("damage", "kind", "count"),
    [
        (lambda path: path.unlink(), "lost", 1),
        (flip, "corrupt: flipped bits", 1),
        (lambda path: flip(path, -1), "corrupt: flipped bits", 1),
        (tear, "torn: it has 1,202 bytes, not 2,404", 1),
        (lambda path: path.write_bytes(b""), "torn: it has 0 bytes", 1),
        (lambda path: path.write_bytes(bytes(2404)), "corrupt", 1),
        (replace_from_another_run, "foreign", 1),
        (lambda path: shutil.copy(path.parents[1] / "7/0", path), "foreign", 1),
        (lambda path: swap(path, path.parents[1] / "7/0"), "swapped: it holds the rows of", 2),
    ],
    ids=["lost", "flipped", "checksum", "torn", "empty", "zeros", "foreign", "copied", "swapped"],
)
def test_a_bad_chunk_is_named_refused_and_repaired(cli, store, damage, kind, count):
    whole = read(store)
    damage(chunk(store, 3))
    found = rvdask.verify(store)
    assert (found.ok, found.max_error, len(found.problems)) == (False, None, count)
    assert found.problems[0].startswith(f"samples/c/3/0 is {kind}")
    samples = rvdask.open(store)
    np.testing.assert_array_equal(samples[:300], whole[:300])
    with pytest.raises(rvdask.StoreError, match="samples/c/3/0"):
        samples[300].compute()
    assert repair(cli, store)["chunks_written"] == count
    assert bits(store) == undisturbed(SMALL)


def test_faults_of_several_tasks_are_all_named(cli, out):
    cli(*command(LARGE, out))
    swap(chunk(out, 1), chunk(out, 6))
    chunk(out, 2).unlink()
    flip(chunk(out, 8))
    assert rvdask.verify(out).problems == [
        "samples/c/1/0 is swapped: it holds the rows of samples/c/6/0.",
        "samples/c/2/0 is lost (rows 700,000 to 1,049,999).",
        "samples/c/6/0 is swapped: it holds the rows of samples/c/1/0.",
        "samples/c/8/0 is corrupt: flipped bits fail its checksum (rows 2,800,000 to 2,999,999).",
    ]
    assert repair(cli, out)["chunks_written"] == 4
    assert bits(out) == undisturbed(LARGE)


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), tear], ids=["lost", "torn"])
@pytest.mark.sweep
def test_the_loss_of_any_file_is_found_and_repaired(cli, store, damage):
    for name in undisturbed(SMALL).keys() - {f"samples/c/{i}/0" for i in range(1, 10)}:
        damage(store / name)
        assert name in " ".join(rvdask.verify(store).problems)
        if name == "_rvdask/zarr.json":  # The record is what tells the job.
            assert "run the job that wrote it again, with overwrite" in cli("verify", store).out
            assert cli(*command(SMALL, store)).code == 2
            assert cli(*command(SMALL, store, overwrite=True)).code == 0
        else:
            repair(cli, store)
        assert bits(store) == undisturbed(SMALL), name


@pytest.mark.parametrize("name", ["zarr.json", "samples/zarr.json"])
def test_metadata_that_would_mislead_a_reader_is_found(cli, store, name):
    document = json.loads((store / name).read_text())
    listed = document.get("consolidated_metadata", {}).get("metadata", {})
    listed.get("samples", document)["shape"][0] = 900
    (store / name).write_text(json.dumps(document))
    assert rvdask.verify(store).problems[0].startswith(f"{name} is changed")
    repair(cli, store)
    assert bits(store) == undisturbed(SMALL)


def test_the_moments_are_measured_afresh(cli, out, monkeypatch):
    """Here every digest is right, and the writer's own check was blind."""
    with monkeypatch.context() as patch:
        shift_every_value(patch, 1e-6)
        patch.setattr(MomentGuarantee, "error", lambda *_: np.zeros(1))
        assert rvdask.generate(**SMALL, out=out).attrs["max_error"] == 0
    found = rvdask.verify(out)
    assert found.problems == ["The moments miss the target by 1.0e-06, past the tolerance."]
    assert found.max_error == pytest.approx(max_error(read(out), MEAN, COV))
    assert repair(cli, out)["status"] == "written"
    assert bits(out) == undisturbed(SMALL)


def test_a_store_is_repaired_without_the_files_that_it_came_from(cli, out, tmp_path):
    table = tmp_path / "cov.csv"
    np.savetxt(table, np.eye(40) + 0.1, delimiter=",")
    assert cli("generate", "-n", 200, "--cov", table, "-o", out).code == 0
    whole = bits(out)
    table.unlink()
    flip(chunk(out, 0))
    repair(cli, out)
    assert bits(out) == whole


def test_no_command_is_printed_that_would_fail(cli, out):
    job = {"n": 200, "k": 40, "seed": 1}
    cli(*command(job, out))
    (out / "_rvdask/job_cov/c/0/0").unlink()
    assert "mend" not in cli("verify", out, "--json").json
    assert cli(*command(job, out, overwrite=True)).code == 0
    assert rvdask.verify(out).ok


def test_a_chunk_of_batches_is_named_by_its_batches(cli, out):
    rvdask.generate(50, k=2, batches=6, exact=True, chunk_rows=100, out=out)
    whole = bits(out)
    flip(out / "samples/c/1/0/0")
    assert "(batches 2 to 3, rows 0 to 49)" in rvdask.verify(out).problems[0]
    assert repair(cli, out)["chunks_written"] == 1
    assert bits(out) == whole


def test_a_store_can_be_moved(cli, store, out):
    store.rename(out)
    assert rvdask.verify(out).ok
    assert cli(*command(SMALL, out), "--json").json["status"] == "unchanged"


def test_an_absent_store_is_bad_input_and_not_a_finding(cli, out):
    absent = cli("verify", out, "--json")
    assert (absent.code, absent.json["message"]) == (2, f"There is no store at {out}.")
    assert not out.exists()
