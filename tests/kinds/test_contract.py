"""What holds for every kind. A kind joins by its entry in `KINDS` and its ``examples.py``."""

import json
import pickle
import shutil
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from catalog import PRESENT, covering, examples_module, gather, has_examples
from drawing import job_of
from numpy.testing import assert_allclose, assert_array_equal
from oracle import read, snapshot
from processes import DaskCluster
from stores import bits, flip

import rvdask
from rvdask import kinds
from rvdask.options import in_groups

pytestmark = pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.

SMALL = gather("EXAMPLES", "VARIANTS")
ALL = gather("EXAMPLES", "VARIANTS", "LARGE")
DRAWN = [name for name, example in ALL.items() if example.is_drawn]
UNGROUPED = [name for name, example in SMALL.items() if "groups" not in example.options]
#: Each kind with each trait of a schema, for the slow checks that see little else of a model.
TYPICAL = covering("EXAMPLES", "VARIANTS")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Gives an example, which now reads any input from a file, and its store of several chunks."""

    @cache
    def store_of(name):
        example, folder = ALL[name], tmp_path_factory.mktemp("kind")
        if not example.is_drawn:
            example.options["x"].to_parquet(path := folder / "input.parquet")
            example = replace(example, options=example.options | {"x": path})
        example.make(out=folder / "x.zarr", chunk_rows=chunk_rows(example))
        return example, folder / "x.zarr"

    return store_of


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("cluster")) as running:
        running.add_workers()
        yield running.address


@cache
def values_of(store):
    """Return what xarray reads in one of the `stored` stores, which no test changes."""
    return read(store)


def chunk_rows(example):
    return example.job.get("n", 64) * example.job.get("batches", 1) // 3 + 1


def first_chunk(store):
    return min(path for path in (store / "samples/c").rglob("*") if path.is_file())


def group_of(x, label, by="group"):
    return x.isel(sample=x[by].values.astype(str) == label)


def test_every_kind_is_registered_and_has_examples():
    folders = Path(kinds.__file__).parent.glob("*/__init__.py")
    assert {path.parent.name for path in folders} == set(PRESENT)
    for kind in PRESENT:
        assert has_examples(kind), f"Write tests/kinds/{kind}/examples.py."
        assert examples_module(kind).EXAMPLES


@pytest.mark.parametrize("name", [name for name in ALL if ALL[name].job.get("exact", True)])
def test_it_is_exact(name, stored):
    _, store = stored(name)
    job, x = ALL[name].job, rvdask.open(store).copy(data=values_of(store)).load()
    for label, own in job.get("groups", {None: {}}).items():
        group = x if label is None else group_of(x, label, job.get("by", "group"))
        for batch in group if "batch" in x.dims else [group]:
            ALL[name].judge(batch, job | own)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.sweep
def test_its_bits_depend_on_neither_chunks_nor_workers_nor_writing(name, stored):
    example, store = stored(name)
    expected = values_of(store)
    assert_array_equal(example.make(scheduler="synchronous"), expected)
    lazy = example.make(workers=3, chunk_rows=chunk_rows(example) // 2 + 1)
    assert_array_equal(pickle.loads(pickle.dumps(lazy)) if example.is_drawn else lazy, expected)
    if example.is_drawn and name in SMALL:
        assert not np.array_equal(example.make(key="other"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*gather("LARGE"), *covering("LARGE", "EXAMPLES")}))
@pytest.mark.sweep
def test_a_cluster_writes_the_same_bits(name, stored, cluster, out):
    example, store = stored(name)
    example.make(out=out, scheduler=cluster)
    assert_array_equal(read(out), values_of(store))


@pytest.mark.slow
@pytest.mark.parametrize("kind", PRESENT)
def test_a_cluster_verifies_and_reports(kind, stored, cluster):
    _, store = stored(next(iter(examples_module(kind).EXAMPLES)))
    assert rvdask.verify(store, scheduler=cluster).ok
    assert rvdask.report(store, scheduler=cluster).ok


@pytest.mark.parametrize("name", ALL)
@pytest.mark.sweep
def test_its_store_verifies_and_a_second_run_changes_nothing(name, stored, cli):
    example, store = stored(name)
    before = snapshot(store)
    assert rvdask.verify(store).ok
    example.make(out=store, chunk_rows=chunk_rows(example))
    assert cli("run", store, "--json").json["status"] == "unchanged"
    assert snapshot(store) == before


@pytest.mark.parametrize("name", ALL)
@pytest.mark.sweep
def test_its_store_is_repaired_by_its_own_record(name, stored, cli, out):
    _, store = stored(name)
    shutil.copytree(store, out)
    first_chunk(out).unlink()
    assert not rvdask.verify(out).ok
    repair = cli("run", out, "--set", "overwrite=true", "--json").json
    assert (repair["status"], repair["chunks_written"]) == ("resumed", 1)
    assert bits(out) == bits(store)


@pytest.mark.parametrize("name", TYPICAL)
def test_its_store_is_repaired_by_its_job(name, stored, out):
    example, store = stored(name)
    shutil.copytree(store, out)
    flip(first_chunk(out))
    assert not rvdask.verify(out).ok
    example.make(out=out, chunk_rows=chunk_rows(example), overwrite=True)
    assert bits(out) == bits(store)


@pytest.mark.parametrize("name", DRAWN)
def test_its_job_resolves_to_itself(name, stored):
    def text(job):
        return json.dumps(job, default=np.ndarray.tolist, allow_nan=False)

    example, store = stored(name)
    x, again = rvdask.open(store), rvdask.run(store, out=None)
    assert_array_equal(again.values, values_of(store))
    assert again.attrs["rvdask_job"] == x.attrs["rvdask_job"]
    command = json.loads(x.attrs["rvdask_job"])["command"]
    job = text(job_of(command, example.job))
    assert text(job_of(command, json.loads(job))) == job


@pytest.mark.parametrize("name", DRAWN)
@pytest.mark.sweep
def test_its_recipe_stands_for_its_store(name, stored, tmp_path):
    example, store = stored(name)
    expected, path = rvdask.open(store).load(), tmp_path / "x.rvd"
    written = example.make(out=path, chunk_rows=chunk_rows(example))
    assert written.chunks is None
    readings = [rvdask.open(path)]
    if name in TYPICAL:
        copy = pickle.loads(pickle.dumps(written))
        readings += [written, copy, rvdask.run(path), xr.open_dataarray(path)]
    for x in readings:
        xr.testing.assert_identical(x.drop_attrs(), expected.drop_attrs())
        assert x.attrs["rvdask_job"] == expected.attrs["rvdask_job"]
    found, of_store = rvdask.verify(path), rvdask.verify(store)
    assert (found.ok, found.tolerance) == (True, of_store.tolerance)
    assert found.max_error == written.max_error == pytest.approx(of_store.max_error, abs=1e-14)
    if name in TYPICAL:
        for source, file in (path, "recipe.csv"), (store, "store.csv"):
            rvdask.export(source, tmp_path / file)
        assert (tmp_path / "recipe.csv").read_bytes() == (tmp_path / "store.csv").read_bytes()


@pytest.mark.parametrize("name", [name for name in ALL if ALL[name].job.get("n", 64) > 3])
@pytest.mark.sweep
def test_a_report_passes_its_store_and_the_files_that_record_its_job(name, stored, tmp_path):
    def parts(source):
        found = rvdask.report(source, scheduler="synchronous").to_dict()
        assert found["ok"], found["verdict"]
        return list(found["groups"].values()) if "groups" in found else [found]

    _, store = stored(name)
    of_store = parts(store)
    # The two formats record a job alike, so each example goes to one.
    for suffix in ["xlsx" if name in TYPICAL else "parquet"] if name in SMALL else []:
        rvdask.export(store, file := tmp_path / f"x.{suffix}")
        for found, expected in zip(parts(file), of_store, strict=True):
            assert "recorded" in found["target"]
            for key in "names", "count", "law":
                assert found[key] == expected[key]
            pvalues = ([test["pvalue"] for test in each["tests"]] for each in (found, expected))
            assert_allclose(*pvalues, rtol=1e-6)
            assert found["verdict"].split(" (")[0] == expected["verdict"].split(" (")[0]


@pytest.mark.parametrize("name", [name for name in UNGROUPED if name in DRAWN])
@pytest.mark.sweep
def test_a_group_is_its_sample_under_the_groups_label_as_key(name):
    example = ALL[name]
    groups = {"a": {}, "b": example.other}
    x = example.make(groups=groups).load()
    for label, own in groups.items():
        alone = example.make(**own, key=label)
        xr.testing.assert_equal(group_of(x, label).drop_vars("group"), alone)


@pytest.mark.parametrize(
    "name", [name for name in covering("EXAMPLES") if name in UNGROUPED and name in DRAWN]
)
@pytest.mark.sweep
def test_its_groups_are_stored_reported_and_repaired(name, out):
    make = partial(ALL[name].make, groups={"a": {}, "b": ALL[name].other})
    xr.testing.assert_equal(make(out=out, chunk_rows=100), lazy := make().load())
    for x in out, lazy:
        found = rvdask.report(x).to_dict()
        assert found["ok"], found["verdict"]
        assert list(found["groups"]) == ["a", "b"]
    first_chunk(out).unlink()
    assert not rvdask.verify(out).ok
    assert_array_equal(rvdask.run(out, overwrite=True), lazy)
    assert rvdask.verify(out).ok


@pytest.mark.parametrize("name", [name for name in UNGROUPED if name not in DRAWN])
def test_a_group_is_corrected_as_it_is_alone(name):
    example = ALL[name]
    table = example.options["x"].assign(site=lambda rows: np.resize(["u", "v"], len(rows)))
    together = example.make(x=table, by="site")
    for _, rows in table.groupby("site"):
        pd.testing.assert_frame_equal(
            together.loc[rows.index], example.make(x=rows), check_exact=True
        )


@pytest.mark.parametrize(
    "name", [name for name in UNGROUPED if ALL[name].function in ("generate", "paths")]
)
def test_a_distribution_draws_what_its_keywords_do(name):
    example = ALL[name]
    how = {"seed", "exact", "ddof", "partial", *in_groups("Size", "Sampling", "Tail", "Output")}
    stated = {option: value for option, value in example.job.items() if option not in how}
    distribution = pickle.loads(pickle.dumps(rvdask.Distribution(**stated)))
    rest = {option: value for option, value in example.job.items() if option in how}
    found, expected = replace(example, options=rest).make(like=distribution), example.make()
    assert_array_equal(found, expected)
    assert found.attrs == expected.attrs
    assert len(repr(distribution).splitlines()) < 8 + max(expected.shape[-1] - 3, 0)
