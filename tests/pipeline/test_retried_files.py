"""A job that wrote a file, run again as a scheduler retries it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from catalog import needs
from numpy.testing import assert_array_equal
from stores import SMALL, command

import rvdask

JOB = SMALL | {"n": 40}

pytestmark = pytest.mark.parametrize("name", ["s.parquet", "s.xlsx"])


def state(name):
    return Path(name).stat().st_ino, Path(name).read_bytes()


@pytest.mark.parametrize("seed", [1, 2**100, None])
def test_the_same_job_is_unchanged_and_needs_no_cluster(cli, name, seed):
    first = cli(*command(JOB, name, seed=seed), "--json")
    before = state(name)
    for given in seed, None:
        words = command(JOB, name, seed=given, scheduler="absent.json")
        again = cli(*words, "--json").json
        assert (again["status"], again["chunks_written"]) == ("unchanged", 0)
        assert again["seed"] == cli(*words, "--dry-run", "--json").json["seed"]
        assert again["seed"] == first.json["seed"]
    assert cli(*words).out.startswith("Unchanged: ")
    assert state(name) == before


@pytest.mark.parametrize(
    "make",
    [
        lambda out: rvdask.generate(50, k=40, corr=0.1, out=out),
        lambda out: rvdask.generate(50, names=["=1", "\x01"], marginals="uniform", out=out),
        pytest.param(
            lambda out: rvdask.transition_matrices(5, states=2, out=out), marks=needs("simplex")
        ),
        lambda out: rvdask.correct(np.arange(12.0).reshape(6, 2) ** 2, corr=0.5, out=out),
    ],
    ids=["a digest", "odd names", "markov", "correct"],
)
def test_python_gets_the_same_values_again(tmp_path, name, make):
    first = np.asarray(make(tmp_path / name))
    before = state(tmp_path / name)
    assert_array_equal(make(tmp_path / name), first)
    assert state(tmp_path / name) == before


@pytest.mark.parametrize(
    ("change", "named"),
    [({"seed": 2}, "seed is 1 there and 2 here"), ({"mean": "1,2,3.0000000000000004"}, "mean")],
)
def test_another_job_is_refused_unless_it_overwrites(cli, name, change, named):
    cli(*command(JOB, name))
    before = state(name)
    refused = cli(*command(JOB | change, name))
    assert (refused.code, f"different job: {named}" in refused.err) == (2, True)
    assert state(name) == before
    assert cli(*command(JOB | change, name, overwrite=True), "--json").json["status"] == "written"


def test_an_export_is_unchanged_too(cli, name):
    cli(*command(JOB, "s.zarr"))
    statuses = [cli("export", "s.zarr", name, "--json").json["status"] for _ in range(2)]
    assert statuses == ["written", "unchanged"]
    cli(*command(JOB, "s.zarr", seed=2, overwrite=True))
    assert "seed is 1 there" in cli("export", "s.zarr", name).err


def test_a_file_that_is_cut_short_or_not_ours_is_refused(cli, name):
    cli(*command(JOB, name))
    Path(name).write_bytes(Path(name).read_bytes()[:-50])
    assert "exists. Give another name" in cli(*command(JOB, name)).err
    theirs = pd.DataFrame({"a": [1.0]})
    (theirs.to_excel if name.endswith("xlsx") else theirs.to_parquet)(name)
    assert "exists. Give another name" in cli(*command(JOB, name)).err
