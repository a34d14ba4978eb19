"""A recipe stands for its sample: anywhere, at any size, and never once it has been changed."""

import hashlib
import json
import multiprocessing
import subprocess
import sys
import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import pytest
from catalog import gather, needs
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, snapshot

import rvdask
from rvdask.core.errors import DamagedError
from rvdask.kinds.normal.affine import Affine
from rvdask.pipeline import to_recipe
from rvdask.sampling.normal import Normal

MEAN, COV = [1.0, -2.0], [[4.0, 2.0], [2.0, 5.0]]
TARGET = {"mean": MEAN, "cov": COV, "seed": 1}
VAST = {"n": 10**15, "k": 16, "corr": 0.3, "sampler": "direct", "seed": 1}
FAR = slice(7 * 10**14, 7 * 10**14 + 1000)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sample.rvd"


@pytest.fixture
def small(path):
    rvdask.generate(500, **TARGET, out=path)
    return path


def forge(path, change):
    """Change a recipe, and give it the digest that docs/reference/recipes.md describes."""
    body = json.loads(path.read_text())
    del body["sha256"]
    change(body)
    digest = hashlib.sha256(json.dumps(body, separators=(",", ":")).encode()).hexdigest()
    path.write_text(json.dumps(body | {"sha256": digest}))


def test_the_readers_of_samples_take_it(small, out):
    stored = rvdask.generate(500, **TARGET, out=out)
    ours, theirs = rvdask.report(small).to_dict(), rvdask.report(out).to_dict()
    assert {key for key in ours if ours[key] != theirs[key]} <= {"source"}
    assert_array_equal(rvdask.moments(small).cov, rvdask.moments(out).cov)
    assert_allclose(rvdask.read_target(like=small).cov, COV, rtol=1e-13)
    assert_exact(rvdask.generate(9, like=small), MEAN, COV)
    assert_array_equal(rvdask.correct(small, corr=0.9), rvdask.correct(out, corr=0.9))
    expected = rvdask.estimate(lambda r: r.max(axis=1), stored).mean.value
    for x in small, rvdask.open(small), rvdask.open(small, chunks=None):
        assert rvdask.estimate(lambda r: r.max(axis=1), x).mean.value == expected
    flipped = rvdask.open(small, chunks=None)[:, ::-1]
    assert rvdask.estimate(lambda r: r[:, 0], flipped).mean.value == pytest.approx(MEAN[1])


def test_a_lazily_indexed_sample_is_not_loaded_whole(path):
    x = rvdask.generate(2**20, k=8, exact=False, seed=1, chunk_rows=2**14, out=path)
    rvdask.moments(x[: 2**18], workers=1)
    tracemalloc.start()
    assert rvdask.moments(x, workers=1).count == 2**20
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * x.nbytes


def test_the_commands_take_it(cli):
    job = ["generate", "-n", "1e15", "-k", 3, "--sampler", "direct", "-o", "vast.rvd", "--json"]
    assert cli(*job, "--dry-run").json["status"] == "planned"
    assert not Path("vast.rvd").exists()
    first = cli(*job).json
    assert (first["status"], first["max_error"], first["bytes"]) == ("written", None, 24 * 10**15)
    for again in cli(*job).json, cli("run", "vast.rvd", "--json").json:
        assert (again["status"], again["seed"]) == ("unchanged", first["seed"])
    checked = cli("verify", "vast.rvd")
    assert (checked.code, "not measured" in checked.out) == (0, True)
    assert cli("run", "vast.rvd", "--set", "n=99", "--set", "out=few.rvd").code == 0
    for line in "report few.rvd", "export few.rvd few.csv", "check --like few.rvd":
        assert cli(*line.split()).code == 0
    assert cli("correct", "few.rvd", "--corr", 0.5, "-o", "moved.zarr").code == 0
    assert cli("run", "moved.zarr", "--json").json["status"] == "unchanged"


def test_a_slice_of_a_vast_sample_costs_its_own_blocks(path, monkeypatch):
    rvdask.generate(**VAST, out=path)
    assert path.stat().st_size < 12_000
    x, drawn, fill = rvdask.open(path, chunks=None), [], Normal.fill
    monkeypatch.setattr(Normal, "fill", lambda *given: drawn.append(given[-1]) or fill(*given))
    tracemalloc.start()
    values = x[FAR].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(drawn), values.shape) == (1, (1000, 16))
    assert peak < 4e6
    assert_array_equal(x[[FAR.start + 3, 0, FAR.start]][::2], values[[3, 0]])
    assert_array_equal(x[:: 10**14][7], values[0])
    assert len(drawn) == 1  # It was kept.
    assert_array_equal(rvdask.open(path)[FAR], values)
    assert rvdask.report(x[FAR]).to_dict()["ok"]


def test_a_pass_over_a_vast_sample_is_refused_at_once(path, tmp_path):
    x = rvdask.generate(**VAST, out=path)
    for read in rvdask.moments, rvdask.report, lambda x: rvdask.estimate(np.ones(16), x):
        for given in path, x:
            with pytest.raises(rvdask.InputError, match="too many to read whole"):
                read(given)
    with pytest.raises(rvdask.InputError, match="too many to read whole"):
        rvdask.export(path, tmp_path / "all.npy")
    with pytest.raises(rvdask.InputError, match="would mean drawing every chunk"):
        rvdask.generate(10**15, k=2, out=tmp_path / "other.rvd")
    with pytest.raises(rvdask.InputError, match=r"A recipe .* has no such limit"):
        rvdask.generate(**VAST)
    with pytest.raises(rvdask.InputError, match="at most 9,007,199,254,740,992 rows"):
        rvdask.generate(**VAST, batches=10, exact=True, out=tmp_path / "other.rvd")


def test_what_is_measured_follows_the_stated_limits(path, monkeypatch):
    monkeypatch.setattr(to_recipe, "ALWAYS_MEASURED", 200)
    monkeypatch.setattr(to_recipe, "MOST_VERIFIED", 400)

    def measured(n, sampler):
        x = rvdask.generate(n, k=2, sampler=sampler, out=path, overwrite=True)
        found = rvdask.verify(path)
        assert found.ok
        return "max_error" in x.attrs, found.max_error is not None

    assert measured(100, "direct") == (True, True)
    assert measured(101, "direct") == measured(200, "direct") == (False, True)
    assert measured(201, "direct") == (False, False)
    assert measured(201, "random") == (True, False)


def test_a_sample_that_misses_its_target_is_neither_written_nor_verified(small, monkeypatch):
    apply = Affine.apply

    def wrong_in_one_row(self, parameters, raw, out):
        apply(self, parameters, raw, out)
        out[0, 100] += 1e-6

    monkeypatch.setattr(Affine, "apply", wrong_in_one_row)
    found = rvdask.verify(small)
    assert not found.ok
    assert found.max_error > found.tolerance
    before = snapshot(small.parent)
    with pytest.raises(rvdask.InputError, match="was not written"):
        rvdask.generate(501, **TARGET, out=small, overwrite=True)
    assert snapshot(small.parent) == before


def test_the_stored_fit_is_used_and_no_new_one(small, monkeypatch):
    monkeypatch.setattr(Affine, "fit", None)
    assert_exact(rvdask.open(small), MEAN, COV)


def test_a_rerun_changes_nothing_and_another_job_needs_overwrite(small):
    before = snapshot(small.parent)
    rvdask.generate(500, mean=MEAN, cov=COV, out=small)
    rvdask.run(small, overwrite=True)
    with pytest.raises(rvdask.InputError, match=r"job: n is 500 there and 600 here[^;]*$"):
        rvdask.generate(600, **TARGET, out=small)
    assert snapshot(small.parent) == before
    assert len(rvdask.run(small, n=600, overwrite=True)) == len(rvdask.open(small)) == 600


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace('"n": 500', '"n": 501'), "edited or corrupted"),
        (lambda text: text.replace("-2.0", "-2.5"), "edited or corrupted"),
        (lambda text: text[:-80], "cut short"),
        (lambda text: "", "is not a recipe"),
        (lambda text: "a,b\n1,2\n", "is not a recipe"),
        (lambda text: '["rvdask_recipe"]', "not a recipe's JSON"),
        (lambda text: '{"rvdask_recipe": "1"}', "not a recipe's JSON"),
    ],
)
def test_a_damaged_one_is_refused_until_its_job_overwrites_it(small, damage, message):
    values = rvdask.open(small).values
    small.write_text(damage(small.read_text()))
    again = lambda path, **more: rvdask.generate(500, **TARGET, out=path, **more)  # noqa: E731
    for use in rvdask.open, rvdask.run, rvdask.moments, again:
        with pytest.raises(rvdask.StoreError, match=message):
            use(small)
    assert message in rvdask.verify(small).problems[0]
    assert_array_equal(again(small, overwrite=True), values)


def narrowed(name):
    """Return an edit that leaves a parameter only the first entry along its last axis."""

    def edit(body):
        array = body["parameters"][name]
        array["shape"][-1] = 1
        array["values"] = array["values"][: np.prod(array["shape"])]

    return edit


@pytest.mark.parametrize(
    "edit",
    [
        narrowed("matrix"),
        narrowed("offset"),
        lambda body: body["parameters"].pop("offset"),
        lambda body: body["parameters"].update(matrix="x"),
        lambda body: body["parameters"]["matrix"].update(shape=[10**9, 10**9, 0], values=[]),
        lambda body: body.update(parameters=None, job=body["job"] | {"n": 10**12}),
        lambda body: body.update(
            parameters=None, job=body["job"] | {"n": 10**10, "batches": 10**5}
        ),
        lambda body: body.update(probes=[["x"]]),
        lambda body: body.update(raw=[1]),
        lambda body: body.update(max_error="small"),
        lambda body: body["job"].update(groups={"a": 1}),
        lambda body: body["job"].update(k=10**9),
        pytest.param(
            lambda body: body["job"].update(command="paths", times=10**12), marks=needs("paths")
        ),
        lambda body: body["job"].update(command="correct"),
    ],
)
def test_one_that_was_edited_and_digested_again_is_refused(small, edit):
    forge(small, edit)
    with pytest.raises(DamagedError, match=r"sample\.rvd"):
        rvdask.open(small)
    assert not rvdask.verify(small).ok
    assert_exact(rvdask.generate(500, **TARGET, out=small, overwrite=True).values, MEAN, COV)


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        pytest.param(
            "around a chain", lambda body: body["job"].update(batches=1000), marks=needs("simplex")
        ),
        pytest.param("around a chain", narrowed("weights"), marks=needs("simplex")),
        pytest.param("factors", narrowed("scale"), marks=needs("factors")),
    ],
)
def test_an_edit_never_takes_a_kernel_outside_its_arrays(name, edit, path):
    gather("EXAMPLES", "VARIANTS")[name].make(out=path)
    forge(path, edit)
    with pytest.raises(DamagedError):
        rvdask.open(path)


def test_an_edited_warp_stays_within_its_table(path):
    job = {"k": 2, "marginals": "uniform", "corr": 0.4, "edition": "first", "seed": 1}
    x = rvdask.generate(300, **job, out=path).values
    forge(path, lambda body: body["parameters"]["reach"].update(values=[-1e9]))
    assert_allclose(
        rvdask.open(path), x, atol=1e-9, rtol=0
    )  # A uniform's warp is the same at any reach.


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_line_endings_indentation_and_encoding_do_not_matter(small, encoding):
    text = json.dumps(json.loads(small.read_text()), indent=4).replace("\n", "\r\n")
    small.write_bytes(text.encode(encoding))
    assert rvdask.verify(small).ok


@pytest.mark.parametrize(
    "change", [lambda body: body.update(rvdask_recipe=2), lambda body: body["job"].update(new=1)]
)
def test_a_newer_one_asks_for_an_upgrade_and_is_never_overwritten(small, change):
    forge(small, change)
    for use in rvdask.open, rvdask.verify, lambda p: rvdask.generate(9, k=1, out=p, overwrite=True):
        with pytest.raises(rvdask.StoreError, match="Upgrade"):
            use(small)


@pytest.mark.parametrize(
    "job",
    [
        {"like": "table.csv"},
        {"cov": "cov.csv"},
        {"model": "model.py:run"},
        {"groups": {"a": {"like": "table.csv"}}},
        {"scheduler": "local"},
        {"out": "elsewhere.zarr"},
        {"command": "correct", "input": [[1.0], [2.0]]},
    ],
)
def test_it_names_no_file_no_code_and_no_place(small, job):
    forge(small, lambda body: body["job"].update(job))
    for use in rvdask.open, rvdask.run:
        with pytest.raises(rvdask.StoreError, match="a recipe is only data"):
            use(small)


@pytest.mark.parametrize(("shift", "is_refused"), [(1e-13, False), (1e-7, True)])
def test_rows_that_have_moved_past_rounding_are_refused(small, monkeypatch, shift, is_refused):
    fill = Normal.fill
    monkeypatch.setattr(Normal, "fill", lambda *a: (fill(*a), np.add(a[1], shift, out=a[1])))
    if is_refused:
        with pytest.raises(DamagedError, match="probe rows have moved"):
            rvdask.open(small)
        rvdask.run(small, overwrite=True)
    assert_exact(rvdask.open(small), MEAN, COV)


def test_a_correction_has_no_recipe(path):
    with pytest.raises(rvdask.InputError, match="A recipe holds no rows"):
        rvdask.correct(np.eye(3), sd=2, out=path)


def test_a_url_serves_as_a_path_does(small):
    url = "memory://recipes/sample.rvd"
    try:
        assert_array_equal(rvdask.generate(500, **TARGET, out=url), rvdask.open(small))
        assert_array_equal(rvdask.run(url), rvdask.open(url))
        assert rvdask.verify(url).ok
        assert rvdask.moments(url).count == 500
    finally:
        fsspec.filesystem("memory").rm("/recipes", recursive=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_it_gives_the_same_values_in_another_process_a_fork_and_a_cluster(small, tmp_path):
    vast, saved = tmp_path / "vast.rvd", tmp_path / "slice.npy"
    x = rvdask.generate(**VAST, out=vast)
    values = x[FAR].values
    code = f"import numpy, rvdask; x = rvdask.open({str(vast)!r}, chunks=None)[{FAR}].values\n"
    subprocess.run([sys.executable, "-c", f"{code}numpy.save({str(saved)!r}, x)"], check=True)
    assert_array_equal(np.load(saved), values)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(np.asarray, [x[FAR]]).get(60), values)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp",
        "processes": False,
    }
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        assert_array_equal(x[FAR].chunk(sample=300).compute(), values)
        assert rvdask.verify(small).ok
        assert_exact(rvdask.open(small), MEAN, COV)
