"""Where one feature meets another."""

from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rvdask

CYCLE = [[0.1, 0.9, 0], [0, 0.1, 0.9], [0.9, 0, 0.1]]  # Its transpose is a valid matrix too.


@pytest.mark.parametrize(
    "around",
    [
        dict(zip("abc", CYCLE, strict=True)),
        {a: dict(zip("abc", row, strict=True)) for a, row in zip("abc", CYCLE, strict=True)},
        xr.DataArray(CYCLE, dims=("from_state", "to_state")).T,
    ],
)
def test_the_keys_of_around_are_the_states_moved_from(around):
    drawn = rvdask.transition_matrices(50, around=around, concentration=50, seed=1)
    assert_allclose(drawn.mean("sample"), CYCLE, rtol=0, atol=1e-12)


@pytest.mark.parametrize("file", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("names", ["0.5,1,2,5,10", "10%,20%,30%"])
def test_names_that_are_numbers_are_never_read_back_as_a_row(cli, names, file):
    cli("generate", "-n", 30, "--names", names, "--seed", 1, "-o", file)
    with pytest.raises(rvdask.InputError, match="may be a header or data"):
        rvdask.read_target(like=file)


@pytest.mark.parametrize("marginals", [None, "lognormal"])
def test_a_report_takes_what_rank_corr_leaves_out_from_the_job(out, marginals):
    target = {"mean": [100, 200], "sd": [50, 9], "marginals": marginals}
    rvdask.generate(2000, **target, rank_corr=0.5, seed=1, out=out)
    assert rvdask.report(out, rank_corr=0.5).ok
    assert not rvdask.report(out, rank_corr=0.1).ok


def test_a_report_takes_what_marginals_leave_out_from_the_job(out):
    laws = [{"distribution": "gamma", "mean": 2, "sd": 1}] * 2
    rvdask.generate(2000, marginals=laws, corr=0.6, seed=1, out=out)
    assert rvdask.report(out, marginals=laws).ok


def test_a_key_that_can_change_nothing_is_pointed_out():
    with pytest.warns(UserWarning, match="every key gives the same"):
        rvdask.generate(64, k=2, sampler="sobol", scramble=False, seed=1, key="a")


def test_a_stores_job_at_another_size_gets_chunks_of_its_own(cli):
    rvdask.generate(200, k=3, out="small.zarr")
    ran = cli("run", "small.zarr", "--set", "n=1e7", "--set", "out=big.zarr", "--dry-run", "--json")
    assert ran.json["chunks"] == 8


def test_a_dry_run_refuses_a_store_under_a_file_and_json_gives_full_paths(cli):
    job = ["generate", "-n", 9, "-k", 2, "--json", "-o"]
    assert cli(*job, "t.csv").json["out"] == str(Path("t.csv").resolve())
    assert cli(*job, "t.csv/x.zarr", "--dry-run").code == 2
