"""Every form in which marginals can be given reads as the same target."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask.core.errors import InputError

BY_NAME = {
    "load": {"distribution": "lognormal", "mean": 300.5, "sd": 30},
    "NA": {"distribution": "triangular", "lower": 0, "mode": 1.5, "upper": 3},
}
FRAME = pd.DataFrame(BY_NAME.values(), index=list(BY_NAME))
TEXTS = {
    "plain.csv": "name,distribution,mean,sd,lower,mode,upper\n"
    "load,lognormal,300.5,30,,,\nNA,triangular,,,0,1.5,3\n",
    "european.csv": "\ufeffInputs;;;;;;;\r\nInput;Law;Mean;Std. dev.;Min;Most likely;Max;Who\r\n"
    "load;Log-normal;300,5;30;-;-;inf;Ann\r\nNA;Triangle;-;-;0;1,5;3;Bo\r\n",
    "report.csv": "No.,Symbol,Type,PDF,Average,Std,Low,Mode,High\n,,,,[kN],[kN],,,\n,Actions\n"
    "1,load,wind,lognormal,300.5,30,,,\u221e\n2,NA,gap,triangular,,,0,1.5,3\n,Source: survey\n",
    "german.csv": "Name,Verteilung,mean,sd,min,mode,max\n"
    "load,Lognormal,300.5,30,,,\nNA,Triangular,,,0,1.5,3\n",
    "sideways.csv": FRAME.T.to_csv(),
    "indexed.csv": FRAME.to_csv(),
    "numbered.csv": FRAME.rename_axis("name").reset_index().to_csv(),
    "mapping.json": json.dumps(BY_NAME),
    "list.json": json.dumps([{"name": name, **entry} for name, entry in BY_NAME.items()]),
}


def assert_reads(marginals):
    target = rvdask.read_target(marginals=marginals)
    assert target.names == ("load", "NA")
    assert_allclose(target.mean, [300.5, 1.5], rtol=1e-12)
    assert_allclose(target.cov, np.diag([900, 0.375]), rtol=1e-12)


@pytest.mark.parametrize("name", TEXTS)
def test_text_files(name, tmp_path):
    (tmp_path / name).write_text(TEXTS[name], "utf-8")
    assert_reads(tmp_path / name)


def test_a_workbook(tmp_path):
    FRAME.to_excel(tmp_path / "book.xlsx", sheet_name="Inputs")
    assert_reads(f"{tmp_path}/book.xlsx#Inputs")


@pytest.mark.parametrize(
    "marginals", [BY_NAME, FRAME, FRAME.T, pd.Series(BY_NAME), json.dumps(BY_NAME)]
)
def test_python_objects_and_json_text(marginals):
    assert_reads(marginals)


def test_components_may_be_named_like_parameters():
    marginals = {"mean": {"mean": 1}, "distribution": {"mean": 2}}
    assert rvdask.read_target(marginals=marginals).names == ("mean", "distribution")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,distribution,lower,uper\na,uniform,0,1\n", "Did you mean 'upper'"),
        ("name,distribution,mean\na,normal,2*3\n", "mean of the marginal of 'a' must be a finite"),
        ("name,distribution\na,normal\na,gumbel\n", "'a' is used twice"),
        ("name,distribution,min,lower\na,uniform,0,1\n", "'lower' is used twice"),
        ("name,distribution\na,normal\n,gumbel\n", "number 2 has no name"),
        ("name,distribution,mean\na,normal,1\nTotal,,1\n", "'Total 1' has numbers but no distr"),
        ("name,law,mean\na,gumbell,1\n", "Did you mean 'gumbel'"),
        ("name,distribution,sd,Nominal\na,gumbel,1,300 kN\n", "no parameter 'Nominal'"),
        ("name,distribution,mean,sd\na,normal,210,000,1\n", "numbers under no heading"),
        ("name,distribution,mean,sd\na,lognormal,300,10%\n", "sd in the mean's own units"),
        ("name,mean,sd\na,1,#N/A\nb,1,2\n", "Nothing gives the sd of 'a'"),
        ("name,mean,sd\na,#N/A,#N/A\nb,1,2\n", "Nothing gives the mean of 'a'"),
        ("name,mean,sd\na,1,2\nb,,\n", "Nothing gives the mean of 'b'"),
        ("name,distribution\n", "holds no marginals"),
        ("1,0\n0,1\n", "has no header"),
    ],
)
def test_bad_tables_are_refused(text, message, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        rvdask.read_target(marginals=tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("text", "message"), [('{"a": ', "not valid JSON"), ('{"a": {}, "a": {}}', "used twice")]
)
def test_bad_json_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        rvdask.read_target(marginals=text)


def test_the_command_line_reads_a_table(cli, tmp_path):
    (tmp_path / "m.csv").write_text(TEXTS["plain.csv"])
    done = cli("generate", "-n", 500, "--marginals", "m.csv", "--rank-corr", 0.5, "-o", "x.npy")
    assert done.code == 0
    assert_allclose(np.load("x.npy").mean(axis=0), [300.5, 1.5], rtol=1e-13)


def test_variables_may_be_named_like_distributions(tmp_path):
    (tmp_path / "m.csv").write_text("Symbol,mean,sd\nbeta,5%,1%\ngamma,2,3\n")
    target = rvdask.read_target(marginals=tmp_path / "m.csv")
    assert target.names == ("beta", "gamma")
    assert_allclose(target.cov, np.diag([1e-4, 9]), rtol=1e-12)


def test_a_header_may_name_only_the_distributions(tmp_path):
    (tmp_path / "m.csv").write_text("name,law\na,gamma\nb,gumbel\n")
    x = rvdask.generate(500, marginals=tmp_path / "m.csv", mean=1, sd=1, seed=1).values
    assert x[:, 0].min() > 0 > x[:, 1].min()


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A"])
def test_a_lost_cell_is_not_filled_in_silently(cell, tmp_path):
    (tmp_path / "m.csv").write_text(f"name,law,mean,sd\na,gumbel,{cell},2\nb,normal,4,1\n")
    with pytest.raises(InputError, match="Nothing gives the mean of 'a'"):
        rvdask.read_target(marginals=tmp_path / "m.csv")
    assert_allclose(
        rvdask.read_target(marginals=tmp_path / "m.csv", mean=[3, 4]).mean, [3, 4], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("text", "laws"), [("gamma", ["gamma"] * 2), ("Gumbel, uniform", ["gumbel", "uniform"])]
)
def test_text_may_name_the_families(text, laws, cli, tmp_path):
    job = f'n = 50\nseed = 1\nmean = [3, 4]\nsd = 1\nout = "x.npy"\nmarginals = "{text}"'
    (tmp_path / "job.toml").write_text(job)
    assert cli("run", "job.toml").code == 0
    listed = rvdask.generate(50, seed=1, mean=[3, 4], sd=1, marginals=laws)
    assert_array_equal(np.load("x.npy"), listed)
