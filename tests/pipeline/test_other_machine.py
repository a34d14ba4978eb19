"""Recipes and jobs mean the same on another CPU, for which OpenBLAS's older kernels stand in."""

import os
import platform
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from catalog import PRESENT, Example, can_run, gather
from numpy.testing import assert_allclose, assert_array_equal
from oracle import snapshot
from stores import bits

import rvdask
from rvdask import generate
from rvdask.files.store.writer import Writer

pytestmark = pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.

EQUAL = {"k": 5, "corr": 0.3}
TIED = gather("TIED")
DRAWN = {
    name: each for name, each in gather("EXAMPLES", "VARIANTS", "TIED").items() if each.is_drawn
}
if "four_moments" in PRESENT:
    # Rounding decides where this fit ends, so only its recipe gives the same rows.
    ERRATIC = {"n": 16, "skew": 1.5, "kurtosis": 2, "method": "cholesky", "batches": 2, "ddof": 0}
    DRAWN["erratic"] = Example("generate", EQUAL | ERRATIC | {"exact": True, "edition": "first"})

TABLE = np.random.default_rng(1).gamma(2, size=(500, 40)).cumsum(axis=1)
INVALID = np.eye(40) + np.sin(np.add.outer(*[np.arange(40.0) ** 2] * 2)) * (1 - np.eye(40)) / 2
#: Jobs whose targets are computed. Those of 40 variables are recorded by a digest.
COMPUTED = {
    "like": {"like": TABLE},
    "repair": {"corr": INVALID, "repair": True},
    "given": {"like": TABLE[:, :9], "given": {1: 3, 5: 14}},
    "groups": {"like": TABLE, "groups": {"a": {}, "b": {"given": {0: 3}}}},
    "match": {"like": TABLE[:, :3], "match": 4},
    "partial": EQUAL | {"n": 4, "partial": True, "chunk_rows": 2},
}
COMPUTED = {name: job for name, job in COMPUTED.items() if can_run(job)}
SUFFIXES = ".zarr", ".rvd", ".parquet"


def computed(name, out):
    return generate(**{"n": 64, "seed": 1, "chunk_rows": 24} | COMPUTED[name], out=out)


def corrected(out):
    return rvdask.correct(TABLE[::2, :9] ** 1.1, like=TABLE[:, :9], chunk_rows=100, out=out)


def write_everything(folder):
    for name, example in DRAWN.items():
        np.save(folder / name, example.make(out=folder / f"{name}.rvd"))
    for name in COMPUTED:
        for suffix in SUFFIXES:
            computed(name, folder / f"computed-{name}{suffix}")
    corrected(folder / "computed-corrected.zarr")


@pytest.fixture(scope="module")
def written_elsewhere(tmp_path_factory):
    if platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("OpenBLAS has these kernels only for x86.")
    folder, here = tmp_path_factory.mktemp("elsewhere"), Path(__file__)
    places = os.pathsep.join(map(str, [here.parents[1], *sys.path]))
    env = os.environ | {"OPENBLAS_CORETYPE": "Sandybridge", "PYTHONPATH": places}
    subprocess.run([sys.executable, "-W", "ignore", here, folder], env=env, check=True)
    return folder


@pytest.mark.slow
def test_recipes_and_jobs_from_another_cpu(written_elsewhere):
    folder = written_elsewhere
    for name, example in DRAWN.items():
        rows = np.load(folder / f"{name}.npy")
        allowed = 1e-6 if rows.dtype == np.float32 else 1e-9
        assert_allclose(
            rvdask.open(folder / f"{name}.rvd"), rows, atol=allowed, err_msg=name, rtol=0
        )
        if name in TIED:
            assert_allclose(example.make(), rows, atol=allowed, err_msg=name, rtol=0)
    before = snapshot(folder)
    for name in COMPUTED:
        for suffix in SUFFIXES:
            computed(name, folder / f"computed-{name}{suffix}")
    corrected(folder / "computed-corrected.zarr")
    assert snapshot(folder) == before


COV = np.cov(TABLE.T)


def nudged(matrix, by):
    changed = matrix.copy()
    changed[1, 2] = changed[2, 1] = matrix[1, 2] * (1 + by)
    return changed


def jobs_of(cov, grouped):
    return {"groups": {"a": {"cov": cov}, "b": {"cov": 2 * cov}}} if grouped else {"cov": cov}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("k", "grouped"), [(3, False), (40, False), (40, True)])
def test_only_rounding_leaves_a_job_the_same(suffix, k, grouped, tmp_path):
    def run(cov, **more):
        generate(64, **jobs_of(cov, grouped), **more, seed=1, out=tmp_path / f"x{suffix}")

    cov = COV[:k, :k]
    run(cov)
    before = snapshot(tmp_path)
    run(nudged(cov, 1e-15) * (1 + 4e-16))
    for other in nudged(cov, 1e-10), cov * (1 + 1e-11), cov * 4:
        with pytest.raises(rvdask.InputError, match="a different job"):
            run(other)
    with pytest.raises(rvdask.InputError, match="mean differs"):
        run(cov, mean=1e-17)
    assert snapshot(tmp_path) == before


def test_a_file_knows_a_matrix_that_it_has_no_room_for(tmp_path):
    run = partial(generate, 1, exact=False, method="cholesky", seed=1, out=tmp_path / "x.parquet")
    run(cov=(cov := 0.7 * np.eye(1025) + 0.3))
    run(cov=cov * (1 + 2e-16 * np.sin(np.add.outer(*[np.arange(1025)] * 2))))
    for other in nudged(cov, 1e-9), cov * 4:
        with pytest.raises(rvdask.InputError, match="cov differs"):
            run(cov=other)


def test_the_scale_of_a_difference_is_each_variables_own(out):
    generate(10, sd=[1e9, 1e-9], seed=1, out=out)
    with pytest.raises(rvdask.InputError, match="cov differs"):
        generate(10, sd=[1e9, 1.0000000001e-9], seed=1, out=out)


def stop_while_writing(monkeypatch, run):
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run()


@pytest.mark.parametrize("command", ["generate", "correct"])
def test_a_stopped_job_resumes_with_its_stored_target(command, out, tmp_path, monkeypatch):
    def run(cov, out):
        first = {"generate": 200, "correct": TABLE}[command]
        seed = {"seed": 1} if command == "generate" else {}
        return getattr(rvdask, command)(first, cov=cov, chunk_rows=50, out=out, **seed)

    stop_while_writing(monkeypatch, lambda: run(COV, out))
    run(COV * (1 + 1e-14), out)
    run(COV, whole := tmp_path / "whole.zarr")
    assert bits(out) == bits(whole)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_overwriting_without_a_seed_gives_a_new_sample(suffix, tmp_path):
    out = tmp_path / f"s{suffix}"
    samples = [generate(100, k=2, out=out, overwrite=True).values for _ in range(3)]
    assert len({sample.tobytes() for sample in samples}) == 3
    assert_array_equal(generate(100, k=2, out=out), samples[-1])
    if suffix != ".parquet":
        assert_array_equal(rvdask.run(out, overwrite=True), samples[-1])


def test_an_unfinished_store_keeps_its_seed_even_with_overwrite(out, monkeypatch):
    stop_while_writing(monkeypatch, lambda: generate(100, k=2, seed=5, out=out))
    assert_array_equal(generate(100, k=2, out=out, overwrite=True), generate(100, k=2, seed=5))


@pytest.mark.parametrize(
    "name",
    [name for name in ("tied paths", "grouped paths", "tied tail", "tied factors") if name in TIED],
)
def test_a_store_with_lapacks_basis_is_repaired_to_its_own_rows(name, out):
    draw = partial(TIED[name].make, out=out, chunk_rows=40)
    assert "basis" not in draw(basis="lapack").attrs["rvdask_job"]  # As 0.2.0 wrote it.
    before = bits(out)
    for repair in draw, partial(rvdask.run, out):
        next(file for file in (out / "samples" / "c").rglob("*") if file.is_file()).unlink()
        repair(overwrite=True)
        assert bits(out) == before


if __name__ == "__main__":
    write_everything(Path(sys.argv[1]))
