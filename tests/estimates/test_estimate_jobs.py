"""`estimate` as a command and as a job, and where it will and will not run code."""

import json
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from scipy import stats

import rvdask
from rvdask import InputError
from rvdask.files.file import File
from rvdask.files.recipe import Recipe

JOBS = Path(__file__).parents[2] / "jobs"
MODEL = "from pathlib import Path\nPath('ran').touch()\ndef f(rows):\n    return rows[:, 0] ** 2\n"
SAMPLE = {"batches": 4, "exact": True, "ddof": 0, "k": 2, "seed": 1}


@pytest.fixture
def expected(cli):
    Path("model.py").write_text(MODEL)
    x = rvdask.generate(500, **SAMPLE, out="x.zarr")

    def f(rows):
        return rows[:, 0] ** 2

    return rvdask.estimate(f, x, quantiles=[0.5, 0.9]).to_dict()


def test_the_command_runs_a_function_in_a_file(expected, cli):
    ran = cli("estimate", "x.zarr", "--model", "model.py:f", "--quantiles", "0.5,0.9", "--json")
    assert expected.items() <= ran.json.items()
    ran = cli("estimate", "x.zarr", "--model", "model.py:ff")
    assert (ran.code, "Did you mean 'f'" in ran.err) == (2, True)


@pytest.mark.parametrize("weights", ["b=-1,a=3", '{"b": -1, "a": 3}'])
def test_weights_may_be_named_in_text(cli, weights):
    ran = cli("estimate", "--mean", "a=1,b=20", "--model", weights, "--seed", "1", "--json")
    assert ran.json["mean"]["value"] == pytest.approx(-17, abs=0.01)
    Path("job.toml").write_text(f"command = 'estimate'\nmean = 'a=1,b=20'\nmodel = '{weights}'")
    assert rvdask.run("job.toml", seed=1).mean.value == ran.json["mean"]["value"]


def test_a_job_reads_its_sample_or_draws_it(expected, tmp_path, monkeypatch):
    head = 'command = "estimate"\nmodel = "model.py:f"\nquantiles = [0.5, 0.9]\n'
    drawing = "".join(f"{name} = {json.dumps(value)}\n" for name, value in SAMPLE.items())
    Path("read.toml").write_text(head + 'input = "x.zarr"')
    Path("draw.toml").write_text(head + "n = 500\n" + drawing)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert rvdask.run(tmp_path / "read.toml").to_dict() == expected
    assert rvdask.run(tmp_path / "draw.toml").to_dict() == expected
    with pytest.raises(InputError, match="n does not apply to estimate"):
        rvdask.run(tmp_path / "read.toml", n=5)


def test_the_nightly_job_finds_the_value_at_risk(cli):
    ran = cli("run", JOBS / "value_at_risk.toml", "--html", "page.html", "--json")
    found = ran.json["quantiles"]["0.99"]
    assert [said for said in ran.json["notes"] if "date column" not in said] == []
    returns = pd.read_csv(JOBS / "returns.csv", comment="#", index_col=0)
    loss = returns @ np.array([-6e5, -3e5, -1e5])
    truth = loss.mean() + loss.std(ddof=1) * np.sqrt(4 / 6) * stats.t.ppf(0.99, 6)
    assert abs(found["value"] - truth) < 4 * found["se"] < 2e-3 * truth


@pytest.fixture
def night(cli):
    Path("jobs").mkdir()
    Path("jobs/j.toml").write_text(
        'command = "estimate"\nmodel = [1, 2]\nn = 50\nk = 2\nseed = 7\n'
    )
    return "run", "jobs/j.toml", "--set", "key=monday"


def test_a_nights_answer_says_which_night_it_is_and_where_it_went(night, cli):
    with Path("jobs/j.toml").open("a") as job:
        job.write('html = "pages/{key}.html"\nout = "{key}.csv"')
    page, out = (Path("jobs", name).resolve() for name in ("pages/monday.html", "monday.csv"))
    found = cli(*night, "--json", "--quiet").json
    told = {"status": "estimated", "key": "monday", "seed": 7, "out": str(out), "html": str(page)}
    assert told.items() <= found.items()
    assert "2.23607" in page.read_text()  # The sd, which is the root of 5.
    said = cli(*night, "--overwrite").out
    assert said.endswith(f"key monday and seed 7.\nWrote {out}\nWrote {page}\n")
    rvdask.run("jobs/j.toml", key="tuesday")
    assert page.with_stem("tuesday").exists()


def test_quiet_silences_only_an_answer_that_a_page_keeps(night, cli):
    for words in [*night, "-o", "x.zarr"], ["estimate", "x.zarr", "--model", "1,2"]:
        assert "2.23607" in cli(*words, "--quiet").out
        kept = cli(*words, "--quiet", "--html", "page.html")
        assert (kept.code, kept.out, kept.err) == (0, "", "")


def test_a_page_that_cannot_be_written_is_refused_before_the_sample_is(night, cli):
    Path("mine.html").write_text("Mine")
    for dry in [], ["--dry-run"]:
        assert cli(*night, "--html", "mine.html", "-o", "x.zarr", *dry).code == 2
    assert (Path("mine.html").read_text(), Path("x.zarr").exists()) == ("Mine", False)


def test_the_flags_that_messages_advise_work_with_a_job_file(night, cli):
    assert [cli(*night, "-o", "x.csv").code for _ in range(2)] == [0, 2]
    assert cli(*night, "-o", "x.csv", "--overwrite").code == 0
    flagged = cli(*night, "--batches", "4", "--no-exact", "--json").json
    assert flagged == cli(*night, "--set", "batches=4", "--set", "exact=false", "--json").json
    assert flagged["count"] == 200
    assert "Both --set and a flag give key" in cli(*night, "--key", "tuesday").err
    assert "alpha does not apply to estimate" in cli(*night, "--alpha", "2").err


def test_an_option_that_does_not_exist_is_answered_with_what_does(night, cli):
    with pytest.raises(InputError, match="negate the model"):
        rvdask.estimate([1], np.eye(3)[0], below=[0])
    assert "negate the model" in cli(*night, "--set", "below=0").err
    assert "negate the model" in cli("estimate", "x.zarr", "--below", "0").err
    listed = cli(*night, "--set", "qqq=0").err.split("are: ")[1].strip(".\n").split(", ")
    assert len(listed) == len(set(listed)) > 20


def test_a_recipe_never_runs_code(cli, monkeypatch):
    Path("model.py").write_text(MODEL)
    rvdask.generate(100, k=2, tail=0.9, loss=[1, 1], out="x.rvd")
    recipe = Recipe.read(File("x.rvd"))
    del recipe.job["direction"]
    recipe.job["loss"] = "model.py:f"
    monkeypatch.setattr(Recipe, "read", lambda file: recipe)
    for command in (["run"], ["report"], ["estimate", "--model", "1,1"]):
        assert cli(*command, "x.rvd").code == 2
    assert not Path("ran").exists()


@pytest.mark.parametrize("seed", ["", "seed = 1"])
def test_a_job_that_draws_puts_its_key_into_the_path_of_its_model(cli, seed):
    Path("w_monday.csv").write_text("2\n3\n")
    Path("job.toml").write_text(
        f'command = "estimate"\nmodel = "w_{{key}}.csv"\nn = 50\nmean = [1, 10]\n{seed}'
    )
    assert rvdask.run("job.toml", key="monday").mean.value == pytest.approx(32, rel=1e-12)
    assert cli("run", "job.toml", "--set", "key=monday", "--dry-run").code == 0


@pytest.mark.parametrize("remote", ["model", "mean"])
def test_either_half_of_a_job_gets_the_settings_of_its_url(cli, monkeypatch, remote):
    seen = []

    class Guarded(MemoryFileSystem):
        protocol, cachable = "guarded", False

        def __init__(self, **settings):
            super().__init__()
            seen.append(settings.get("token"))

        @classmethod
        def _strip_protocol(cls, path):
            return "/" + path.removeprefix("guarded://").lstrip("/")

    monkeypatch.setattr(Guarded, "store", {})
    fsspec.register_implementation("guarded", Guarded, clobber=True)
    Guarded(token="t").pipe_file("/bucket/v.csv", b"2\n3\n")
    Path("job.toml").write_text('command = "estimate"\nn = 50\nmodel = [2, 3]\nmean = [2, 3]')
    settings = {"storage_options": {"token": "t"}}
    found = rvdask.run("job.toml", **{remote: "guarded://bucket/v.csv"}, **settings)
    assert (found.mean.value, set(seen)) == (pytest.approx(13, rel=1e-12), {"t"})
    with pytest.raises(InputError, match="storage_options does not apply"):
        rvdask.run("job.toml", **settings)
