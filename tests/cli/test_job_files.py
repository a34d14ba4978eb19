"""Job files as people save them, and the paths inside them."""

from pathlib import Path

import numpy as np
import pytest
from oracle import assert_exact

import rvdask
from rvdask import InputError
from rvdask.jobfile import load

JOB = """# Zürich
n = 1e2
seed = 1
cov = "in/cov {key}.csv"
mean = "1, 2"
key = 2024-01-31
out = "../out/{key}.npy"
"""
SAVINGS = {
    "plain": JOB.encode(),
    "with a mark": JOB.encode("utf-8-sig"),
    "Notepad": JOB.replace("\n", "\r\n").encode(),
    "old Mac": JOB.replace("\n", "\r").encode(),
    "fenced": f"```toml\n{JOB}```\n".encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_job_runs_from_any_folder_however_it_was_saved(saving, cli):
    Path("my jobs/in").mkdir(parents=True)
    Path("my jobs/in/cov 2024-01-31.csv").write_text("7;-3\n-3;7\n")
    Path("my jobs/job.toml").write_bytes(SAVINGS[saving])
    assert cli("run", "my jobs/job.toml").code == 0
    assert_exact(np.load("out/2024-01-31.npy"), [1, 2], [[7, -3], [-3, 7]])


@pytest.mark.parametrize(
    ("name", "text", "is_path"),
    [
        ("cov", "cov.csv", True),
        ("cov", "book.xlsx#Sheet 2", True),
        ("cov", "in/2024", True),
        ("cov", "no suffix", True),
        ("cov", "7,-3;-3,7", False),
        ("cov", "1.,0;0,1.e5", False),
        ("cov", ",a,b\na,1,0\nb,0,1", False),
        ("cov", "s3://bucket/cov.csv", False),
        ("sd", "5%", False),
        ("like", "returns", True),
        ("input", "old.zarr", True),
        ("fixed", "mask.csv", True),
        ("fixed", "a..d", False),
        ("fixed", "Sepal.Length,Sepal.Width", False),
        ("weights", "weights.txt", True),
        ("weights", "w.final", False),
        ("marginals", "laws.csv", True),
        ("marginals", '{"a": "uniform"}', False),
        ("scheduler", "cluster.json", True),
        ("scheduler", "127.0.0.1:8786", False),
        ("names", "a.csv", False),
    ],
)
def test_only_paths_are_relative_to_the_job(name, text, is_path, tmp_path):
    (tmp_path / "job.toml").write_text(f"{name} = '''{text}'''")
    assert load(tmp_path / "job.toml", {}) == {name: str(tmp_path / text) if is_path else text}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (r'cov = "C:\Users\me\cov.csv"', "line 1.*single quotes"),
        (r'out = "results\test.zarr"', "control character.*single quotes"),
        ("n = 5\ncov = \u201ccov.csv\u201d", "line 2.*left double quotation mark"),
        ("n =\xa05", "no-break space"),
        ("cov = cov.csv", "go in quotes"),
        ("exact = True", "lower case"),
        ("n = 5\nn = 6\n", "line 2"),
        ('command = "generat"', "Did you mean 'generate'"),
        ("PK\3\4\0\0\0\1\0\0\7\0", "is not valid TOML"),
    ],
)
def test_a_spoilt_job_is_refused_with_its_cause(content, cause, tmp_path):
    (tmp_path / "job.toml").write_bytes(content.encode())
    with pytest.raises(InputError, match=cause):
        rvdask.run(tmp_path / "job.toml")


def test_a_stores_job_at_another_size_gets_chunks_of_its_own(cli):
    rvdask.generate(200, k=3, out="small.zarr")
    ran = cli("run", "small.zarr", "--set", "n=1e7", "--set", "out=big.zarr", "--dry-run", "--json")
    assert ran.json["chunks"] == 8


SEA = """n = 100
seed = 1
out = "sea.npy"
[marginals]
sea-level = { distribution = "normal", mean = 0, sd = 1 }
surge = { distribution = "normal", mean = 2, sd = 1 }
wave = { distribution = "normal", mean = 4, sd = 1 }
"""


@pytest.mark.parametrize(
    "arguments",
    [
        ["--set", "corr={surge={wave=0.5}}"],
        ["--set", 'corr={"surge, wave"=0.5}'],
        ["--set", 'corr={("surge","wave"): 0.5}'],
        ["--set", 'corr=[["surge","wave",0.5]]'],
        ["--set", "corr.surge.wave=0.5"],
        ["--set", "corr={surge={sea-level=0}, wave={sea-level=0, surge=0.5}}"],
        ["--set", "corr={surge={wave=0.5}, sea-level={wave=0, surge=0}}"],
        ["--corr", '{"wave": {"surge": 0.5}}'],
    ],
)
def test_pairs_and_entries_are_set_as_people_type_them(arguments, cli):
    Path("sea.toml").write_text(SEA)
    assert cli("run", "sea.toml", "--set", "marginals.sea-level.mean=3", *arguments).code == 0
    assert_exact(np.load("sea.npy"), [3, 2, 4], [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"seed.a": 1}, "not give seed as a table"),
        ({"marginals.surg.mean": 1}, "Did you mean 'surge'"),
        ({"corr": "{a: b}"}, "a table such as"),
    ],
)
def test_what_cannot_be_set_is_refused(overrides, message, tmp_path):
    (tmp_path / "sea.toml").write_text(SEA)
    with pytest.raises(InputError, match=message):
        rvdask.run(tmp_path / "sea.toml", **overrides)
