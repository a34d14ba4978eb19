"""What an estimate records of its model and its inputs, and the pages that are kept by it."""

import hashlib
import json
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rvdask
from rvdask import Distribution, InputError

JOBS = Path(__file__).parents[2] / "jobs"
QUICK = {"seed": 1, "max_calls": 512}


@pytest.fixture
def returns(tmp_path):
    return Path(shutil.copy(JOBS / "returns.csv", tmp_path))


def grow(path):
    with path.open("a") as file:
        file.write("2024-12-31,-0.03,0.004,0.011\n")


def model_digest(model):
    return rvdask.estimate(model, Distribution(k=2), **QUICK).record["model"]["sha256"]


def sample_digest(x, **options):
    return rvdask.estimate([1, 2], x, **options).record["inputs"]["sample"]["sha256"]


def test_a_file_is_recorded_as_it_was_read(returns):
    read = hashlib.sha256(returns.read_bytes()).hexdigest()
    market = Distribution(like=returns, df=5)
    grow(returns)
    for each in market, Distribution(like=market, df=6):
        found = rvdask.estimate([1, 1, 1], each, key="monday", **QUICK)
        record = found.record
        assert record.items() <= json.loads(json.dumps(found.to_dict())).items()
        assert record["inputs"]["like"] == {"name": str(returns), "sha256": read}
        assert (record["key"], record["seed"], record["calls"]) == ("monday", 1, found.calls)
        assert record["version"] == rvdask.__version__
        assert "Sobol" in record["design"]


def test_a_fresh_seed_is_recorded():
    found = rvdask.estimate([1, 1], Distribution(k=2), max_calls=512)
    again = rvdask.estimate([1, 1], Distribution(k=2), max_calls=512, seed=found.record["seed"])
    assert again.to_dict() == found.to_dict()


def test_a_sample_goes_by_its_job_or_else_by_its_values(tmp_path):
    job = {"n": 100, "k": 2, "seed": 1, "exact": False}
    x, store, recipe = rvdask.generate(**job), tmp_path / "x.zarr", tmp_path / "x.rvd"
    stored = rvdask.generate(**job, out=store, chunk_rows=30)
    rvdask.generate(**job, out=recipe)
    assert len({sample_digest(each) for each in (x, stored, store, recipe)}) == 1
    assert sample_digest(x.values) == sample_digest(da.from_array(x.values, chunks=7))
    others = x, x[:50], x * 2, x.values[::-1], rvdask.generate(**job | {"seed": 2})
    assert len({sample_digest(each) for each in others}) == len(others)


def test_a_model_goes_by_its_code_and_all_that_it_reads():
    def made(holdings, power=1):
        law = stats.gamma(2)
        return lambda rows: law.cdf(rows @ holdings) ** power

    first = model_digest(made(np.ones(2)))
    stats.norm.rvs()  # It moves the global state, which SciPy's distributions hold.
    assert model_digest(made(np.ones(2))) == first
    others = made(np.r_[1, 2.0]), made(np.ones(2), 2), lambda rows: rows[:, 0], [1, 2], [2, 1]
    assert len({first, *map(model_digest, others)}) == 6


def test_a_model_that_counts_its_calls_stays_the_same():
    seen, calls, counts = [], 0, {"rows": 0}

    def function(rows):
        nonlocal calls
        seen.append(len(rows))
        calls += 1
        counts["rows"] += len(rows)
        return rows[:, 0]

    class Counting:
        def __init__(self, scale):
            self.scale, self.calls = scale, 0

        def __call__(self, rows):
            self.calls += 1
            return self.scale * rows[:, 0]

    for model in function, Counting(1):
        assert model_digest(model) == model_digest(model)
    assert model_digest(Counting(1)) != model_digest(Counting(2))


def test_a_file_of_code_has_one_digest_in_every_process(tmp_path):
    code = "SIZE = 1\ndef sized(x): return SIZE * x * ('a' in {'a', 'b', 'c'})\n"
    code += "def loss(rows): return sized(rows[:, 0])\n"
    (file := tmp_path / "model.py").write_text(code)
    words = f"-m rvdask estimate -k 2 --max-calls 512 --json --model {file}:loss".split()
    printed = subprocess.run([sys.executable, *words], capture_output=True, check=True).stdout
    there = json.loads(printed)["model"]
    assert there == {"name": "loss", "sha256": model_digest(f"{file}:loss")}
    file.write_text(code.replace("SIZE = 1", "SIZE = 20"))
    assert model_digest(f"{file}:loss") != there["sha256"]


def test_no_secret_of_a_url_is_recorded(returns):
    url = "memory://me:hunter2@records/returns.csv"
    fsspec.filesystem("memory").pipe(url, returns.read_bytes())
    for x in Distribution(like=url), url:
        found = rvdask.estimate([1, 1, 1], x, max_calls=512)
        assert "records/returns.csv" in json.dumps(found.record)
        assert "hunter2" not in json.dumps(found.to_dict()) + found.to_html()


def test_a_kept_page_is_not_replaced_by_one_of_other_inputs(returns, tmp_path):
    page, seen = tmp_path / "page.html", []

    def loss(rows):
        seen.append(len(rows))
        return rows.sum(axis=1)

    def run(**options):
        return rvdask.estimate(loss, Distribution(like=returns), **QUICK, **options)

    run(html=page)
    run(html=page, quantiles=[0.5])
    kept = page.read_text()
    assert "quantile 0.5" in kept
    with pytest.raises(InputError, match="differs in its key"):
        run(html=page, key="tuesday")
    grow(returns)
    later = run()
    seen.clear()
    for replace in (lambda: run(html=page)), (lambda: later.to_html(page)):
        with pytest.raises(InputError, match=r"differs in its like.*overwrite"):
            replace()
    assert (seen, page.read_text()) == ([], kept)
    run(html=page, overwrite=True)
    assert page.read_text() == later.to_html(page) != kept


PAGE_JOB = {"seed": 1, "above": [5.0], "rtol": 0.5, "max_calls": 512}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 5}, "differs in its seed"),
        ({"confidence": 0.9}, "differs in its confidence"),
        ({"above": [6.0]}, r"lacks above=\[5\]"),
        ({"rtol": 0.9}, "because of its rtol"),
        ({"atol": 1}, "because of its atol"),
        ({"max_calls": 256}, "only 256 calls, where the page has 512"),
        ({"above": [6.0, 5.0], "quantiles": [0.5], "rtol": 0.4, "max_calls": 1024}, None),
    ],
)
@pytest.mark.filterwarnings("ignore:The tolerance was not met")
def test_a_page_is_replaced_only_if_nothing_on_it_is_lost(change, reason, tmp_path):
    page, pair = tmp_path / "page.html", Distribution(k=2)
    rvdask.estimate([1, 2], pair, **PAGE_JOB, html=page)
    kept = page.read_text()
    with pytest.raises(InputError, match=reason) if reason else nullcontext():
        rvdask.estimate([1, 2], pair, **PAGE_JOB | change, html=page)
    assert (page.read_text() == kept) == bool(reason)


@pytest.mark.parametrize("size", [[], ["--set", "n=100"]])
def test_a_job_without_a_seed_takes_that_of_its_page(cli, size):
    Path("j.toml").write_text('command = "estimate"\nmodel = [1, 2]\nk = 2\nhtml = "a.html"')
    night = "run", "j.toml", "--max-calls=512", "--json", *size
    first = cli(*night).json
    assert cli(*night).json == first
    assert cli(*night, "--overwrite").json["seed"] != first["seed"]


def test_a_seed_may_differ_only_if_neither_estimate_was_given_one(tmp_path):
    first, second, seeded = (
        rvdask.estimate([1, 2], Distribution(k=2), max_calls=64, seed=s) for s in (None, None, 1)
    )
    page = tmp_path / "page.html"
    assert first.to_html(page) != second.to_html(page) == page.read_text()
    for earlier, later in (second, seeded), (seeded, second):
        earlier.to_html(page, overwrite=True)
        with pytest.raises(InputError, match="differs in its seed"):
            later.to_html(page)


def test_one_pass_screens_and_digests_a_lazy_sample():
    values, reads = np.random.default_rng(1).random((100, 2)), []

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    def lazy():
        return da.from_array(values, 50).map_blocks(read, meta=values[:0])

    assert rvdask.estimate([1, 1], lazy()).mean.value == pytest.approx(values.sum() / 100)
    assert sum(reads) == 2 * len(values)  # The second pass runs the model.
    values[7, 1] = -9999
    with pytest.raises(InputError, match="-9999 in 'x1' may be a code"):
        rvdask.estimate([1, 1], lazy())


def test_other_columns_of_a_file_are_other_inputs(returns, tmp_path):
    rvdask.estimate(1, returns, columns="gold", html=tmp_path / "page.html")
    with pytest.raises(InputError, match="is kept"):
        rvdask.estimate(1, returns, columns="bonds", html=tmp_path / "page.html")


def test_a_page_without_a_record_needs_overwrite(tmp_path):
    page, found = tmp_path / "page.html", rvdask.estimate([1, 1], Distribution(k=2), **QUICK)
    page.write_text(re.sub('<meta name="rvdask-record".*\n', "", found.to_html()))
    with pytest.raises(InputError, match="does not say what it was made from"):
        found.to_html(page)
    assert found.to_html(page, overwrite=True) == page.read_text()


@pytest.mark.parametrize("size", [[], ["--set", "n=100"]])
def test_the_nightly_job_keeps_its_page(cli, size):
    shutil.copytree(JOBS, "jobs")
    night = "run", "jobs/portfolios.toml", "--max-calls=4096", "--html=page.html", "--json", *size
    first = cli(*night).json
    assert cli(*night).json == first
    grow(Path("jobs/returns.csv"))
    assert cli(*night).code == 2
    later = cli(*night, "--overwrite").json
    assert later["inputs"]["like"] != first["inputs"]["like"]
    assert later["model"] == first["model"]


def test_many_outputs_make_one_short_page_on_which_labels_stay_text():
    names = [f"<b>$fund_{i}$" for i in range(200)]
    weights = pd.DataFrame(np.arange(400.0).reshape(2, 200), ["x0", "x1"], names)
    before, after = (rvdask.estimate(weights, Distribution(k=2, sd=s), **QUICK) for s in (1, 2))
    named = rvdask.estimate(
        lambda x: pd.DataFrame(x @ weights.values, columns=names), Distribution(k=2), **QUICK
    )
    for found in before, after - before, named:
        page = found.to_html()
        assert (page.count("<h1>"), page.count("<img"), page.count("<b>")) == (1, 2, 0)
        assert page.count("&lt;b&gt;$fund_199$") >= 1
        assert len(page) < 200_000


@pytest.mark.parametrize("shape", [(), (1,), (5,), (3000,), (100, 100), (1, 40), (3, 4, 5)])
def test_a_difference_of_any_shape_has_a_page(shape, tmp_path):
    def field(rows):
        return np.multiply.outer(rows[:, 0], np.arange(np.prod(shape)).reshape(shape) + 1)

    a, b = (rvdask.estimate(field, Distribution(k=1, sd=sd), seed=1, max_calls=64) for sd in (1, 2))
    page = (b - a).to_html(tmp_path / "change.html")
    assert "<h1>Difference" in page
    assert "<img" in page
    assert page.count("<tr>") < 100
    with pytest.raises(InputError, match="is kept"):
        b.to_html(tmp_path / "change.html")
    with pytest.raises(InputError, match="is kept"):
        (b - b).to_html(tmp_path / "change.html")


def test_the_nightly_job_finds_each_portfolios_risk():
    found = rvdask.run(JOBS / "portfolios.toml").quantiles[0.99]
    returns, weights = (
        pd.read_csv(JOBS / name, comment="#", index_col=0)
        for name in ("returns.csv", "portfolios.csv")
    )
    losses = (returns @ weights.T).ewm(halflife=20)
    truth = losses.mean().iloc[-1] + losses.std().iloc[-1] * np.sqrt(4 / 6) * stats.t.ppf(0.99, 6)
    assert found.value.to_pandas().index.tolist() == truth.index.tolist()
    assert (abs(found.value.values - truth) < 4.5 * found.se.values).all()
    assert (found.se.values < 0.005 * truth).all()
