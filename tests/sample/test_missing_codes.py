"""Codes for a missing value: ``na_values``, and the refusal where it was not given."""

import json
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import FILES
from numpy.testing import assert_allclose, assert_array_equal
from saving import save

import rvdask
from rvdask import InputError, read_target

PATH = FILES / "missing_code_returns.csv"
FRAME = pd.read_csv(PATH, index_col=0)
RNG = np.random.default_rng(1)


@pytest.mark.parametrize("table", [PATH, FRAME], ids=["file", "frame"])
def test_a_code_is_refused_until_na_values_says_either_way(table):
    with pytest.raises(InputError, match=r"-99.99 in 'Drink'.*na_values=\[-99.99\]"):
        read_target(like=table)
    assert read_target(like=table, na_values=[]).mean[1] < -27


def coded():
    values = np.random.default_rng(2).normal(size=(500, 2))
    values[300::40, 1] = -99.99
    return values


@pytest.mark.parametrize(
    "use",
    [
        rvdask.moments,
        rvdask.report,
        partial(rvdask.correct, sd=1),
        partial(rvdask.estimate, [1, 1]),
        lambda x, **options: rvdask.generate(9, like=x, **options),
    ],
    ids=["moments", "report", "correct", "estimate", "like"],
)
def test_every_function_refuses_a_code_in_every_kind_of_input(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = coded()
    np.save("x.npy", values)
    np.savetxt("x.txt", values)
    labelled = xr.DataArray(values, dims=("sample", "component"))
    for x in (values, values.astype("f4"), da.from_array(values, 64), labelled, "x.npy", "x.txt"):
        with pytest.raises(InputError, match=r"-99.99 in .*na_values=\[\]"):
            use(x)
    use(values, na_values=[])


def test_no_codes_in_a_flag_a_job_file_and_a_store_s_record(cli):
    assert cli("correct", PATH, "--sd", 1, "-o", "s.zarr").code == 2
    assert cli("correct", PATH, "--sd", 1, "--na-values=[]", "-o", "s.zarr").code == 0
    assert cli("run", "s.zarr", "--json").json["status"] == "unchanged"
    Path("job.toml").write_text(f"n = 9\nlike = '{PATH}'\nna_values = []\nout = 't.npy'\n")
    assert cli("run", "job.toml").code == 0


def test_a_second_code_must_be_settled_too():
    values = coded()
    values[:2, 0] = 9999
    with pytest.raises(InputError, match=r"9999 in 'x0'.*by column"):
        rvdask.moments(values, na_values=-99.99, dropna=True)
    assert rvdask.moments(values, na_values={"x0": [], "x1": -99.99}, dropna=True).count == 495


def test_our_own_results_hold_no_codes():
    assert rvdask.moments(rvdask.generate(50, mean=[0, -999], sd=[1, 0])).mean[1] == -999


@pytest.mark.parametrize(
    "rows",
    [
        coded()[:30],
        coded()[:30, :1],
        np.arange(16).reshape(8, 2),
        np.c_[np.linspace(0, 1, 40), np.zeros(40)],
    ],
)
def test_a_last_row_of_totals_is_refused(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.vstack([rows, rows.sum(axis=0)])
    np.savetxt("t.csv", table, delimiter=",")
    for x in (table, da.from_array(table, 7), "t.csv"):
        with pytest.raises(InputError, match="sum of the others"):
            rvdask.moments(x)
    assert_allclose(rvdask.moments(f"t.csv#1:{len(rows)}").mean, rows.mean(axis=0), rtol=1e-12)


def test_a_rare_event_in_the_last_row_is_no_total():
    assert rvdask.moments([0, 1, 0, 0, 0, 1]).count == 6


@pytest.mark.parametrize("codes", [-99.99, "-99.990, -999", [-99.99], {"Drink": -99.99}])
def test_declared_codes_are_missing_values(codes):
    target = read_target(like=PATH, na_values=codes, dropna=True)
    assert_allclose([target.mean, np.diag(target.cov)], [[1, 1, 1], [2.5, 3.5, 3.5]], rtol=1e-14)
    with pytest.raises(InputError, match=r"data row 1 .*'Drink'.*na_values.*dropna"):
        read_target(like=PATH, na_values=codes)


def test_codes_in_every_kind_of_sample(tmp_path):
    values = FRAME.to_numpy()
    np.save(tmp_path / "x.npy", values)
    FRAME.astype("float32").to_parquet(tmp_path / "x.parquet")
    kinds = [values, values.astype("f4"), da.from_array(values, 2), FRAME.to_xarray()]
    for x in [*kinds, *tmp_path.iterdir()]:
        assert_allclose(rvdask.moments(x, na_values=-99.99, dropna=True).mean, 1, rtol=1e-14)
    assert values[0, 1] == -99.99


@pytest.mark.parametrize(
    ("others", "code", "is_flagged"),
    [
        (RNG.integers(1, 6, 50), 9, True),
        (RNG.integers(18, 80, 50), -9, True),
        (RNG.integers(18, 80, 50), 999, True),
        (RNG.normal(15, 9, 50), 9999.9, True),
        (np.append(RNG.normal(1, 9, 50), [-60, 300]), -99.99, True),
        (RNG.integers(0, 9, 50), 9, False),
        (RNG.integers(18, 90, 50), 99, False),
        (RNG.uniform(5, 80, 50), 99.99, False),
        (RNG.normal(0, 500, 50), -999, False),
        (np.arange(-99, 100), -99, False),
        (np.zeros(50), 999, False),
    ],
)
def test_only_a_code_that_stands_out_is_suspected(others, code, is_flagged):
    with pytest.raises(InputError, match="na_values") if is_flagged else nullcontext():
        rvdask.moments(pd.DataFrame({"q": [code, *others, code]}))


def test_a_word_may_be_a_code_and_fill_most_of_a_column(tmp_path):
    path = save(tmp_path, "a,b\n1.5,2\n2.5,none given\n3.5,none given\n4.5,none given\n5.5,4\n")
    assert_array_equal(rvdask.moments(path, na_values="none given", dropna=True).mean, [3.5, 3])


def test_a_correction_records_its_codes_and_keeps_those_that_it_carries(cli, out):
    flags = ["--na-values=-99.99", "--dropna", "--corr", 0.5]
    assert cli("correct", PATH, *flags, "-o", out).code == 0
    assert json.loads(rvdask.open(out).attrs["rvdask_job"])["na_values"] == ["-99.99"]
    assert cli("run", out, "--json").json["status"] == "unchanged"
    assert cli("correct", PATH, *flags, "--columns", "Grain,Tools", "-o", "x.csv").code == 0
    assert pd.read_csv("x.csv")["Drink"].tolist() == FRAME["Drink"].tolist()
    assert "na_values" not in rvdask.correct(out, corr=0.1).attrs["rvdask_job"]


def test_a_weight_may_be_a_code():
    found = rvdask.moments(FRAME, weights="Drink", na_values=[-99.99, -2], dropna=True)
    assert found.count == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": 2, "na_values": 9}, "na_values does not apply without a table"),
        ({"like": FRAME.iloc[2:], "na_values": {"drinks": 9}}, "Did you mean 'Drink'"),
        ({"like": PATH, "na_values": [[9]]}, "numbers or words"),
    ],
)
def test_codes_that_cannot_apply_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        read_target(**options)
