"""What a report reads, which target it takes, and how it is shown."""

import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from cases import COV
from catalog import needs
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import linalg, stats

import rvdask
from rvdask import InputError, StoreError, generate, report
from rvdask.reports import ecdf

TARGET = {"mean": [1, 2, 3], "cov": COV}
HOSTILE = ["<script>alert(1)</script>", "$\\frac{$ & {{7*7}}", "\x1b[2J\nPassed", "荷重"]


@pytest.fixture(scope="module")
def rows():
    return np.random.default_rng(1).multivariate_normal(TARGET["mean"], TARGET["cov"], 1500)


def statistics(found):
    found = found.to_dict()
    tests = [test["statistic"] for test in found["tests"]]
    return [found["mean_norm"], *found["eigenvalues"], *found["outliers"]["rows"], *tests]


def saved(path, write):
    write(path)
    return path


KINDS = {
    "list": lambda x, folder: x.tolist(),
    "pandas": lambda x, folder: pd.DataFrame(x, columns=list("abc")).assign(label="text"),
    "dask": lambda x, folder: da.from_array(x, chunks=(70, 2)),
    "xarray": lambda x, folder: xr.DataArray(x.T, dims=("component", "sample")),
    "batches": lambda x, folder: x.reshape(15, 100, 3),
    "npy": lambda x, folder: saved(folder / "x.npy", lambda path: np.save(path, x)),
    "csv": lambda x, folder: saved(folder / "x.csv", pd.DataFrame(x, columns=list("abc")).to_csv),
    "zarr": lambda x, folder: saved(folder / "x.zarr", lambda path: zarr.save_array(path, x)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input_gives_the_same_figures(kind, rows, tmp_path):
    found = report(KINDS[kind](rows, tmp_path), **TARGET)
    assert_allclose(statistics(found), statistics(report(rows, **TARGET)), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "origin", "exact"),
    [
        ({}, "the sample's own moments", True),
        ({"ddof": 0}, "the sample's own moments", True),
        (TARGET, "as given (mean, cov)", False),
        ({"cov": TARGET["cov"]}, "as given (cov), with mean 0", False),
    ],
)
def test_the_report_says_what_its_target_is(rows, options, origin, exact):
    found = report(rows, **options)
    assert found.to_dict()["target"].startswith(origin)
    assert origin in str(found)
    assert found.to_dict()["tests"][0]["by_construction"] == exact
    assert found.ok == ("mean 0" not in origin)


def test_options_outrank_a_stores_target_part_by_part(out):
    generate(2000, seed=1, out=out, **TARGET)
    found = report(out, mean=[1, 2, 3.5]).to_dict()
    assert found["target"] == "as given (mean), and otherwise as recorded in the store"
    assert (found["mean_norm"], found["ok"]) == (pytest.approx(0.5), False)
    assert found["cov_error"] < 1e-14


def test_a_labelled_target_is_aligned(rows):
    frame, names = pd.DataFrame(rows, columns=list("abc")), list("abc")
    cov = pd.DataFrame(TARGET["cov"], names, names).iloc[::-1, ::-1]
    assert report(frame, mean=TARGET["mean"], cov=cov).ok
    assert report(frame, columns=["c", "a"], mean=[3, 1], cov=cov).to_dict()["names"] == ["c", "a"]


@pytest.mark.parametrize("method", ["symmetric", "cholesky"])
def test_before_is_the_plain_sample_of_the_same_seed(method, out):
    generate(500, seed=1, method=method, out=out, **TARGET)
    found = report(out).to_dict()
    plain = report(generate(500, seed=1, method=method, exact=False, **TARGET)).to_dict()
    assert len(found["before"]) == 4
    for key, value in found["before"].items():
        assert_allclose(value, plain[key], rtol=1e-9)
    assert found["mean_norm"] < 1e-14 < found["before"]["mean_norm"]
    assert plain["before"] is None


def test_before_a_correction_is_its_input(rows, out):
    rvdask.correct(rows, out=out, **TARGET)
    found = report(out).to_dict()
    expected = linalg.eigvalsh(np.cov(rows.T), TARGET["cov"])[::-1]
    assert_allclose(found["before"]["eigenvalues"], expected, rtol=1e-12)
    assert found["ok"]


@pytest.mark.parametrize("cells", [ecdf.CELLS, 2**15])
def test_a_weighted_store_is_judged_with_its_weights(cells, out, monkeypatch):
    """Rows drawn too wide are normal only once they are weighted back."""
    monkeypatch.setattr(ecdf, "CELLS", cells)
    x = 1.5 * np.random.default_rng(1).standard_normal((4000, 2))
    weights = stats.norm.pdf(x).prod(axis=1) / stats.norm.pdf(x, 0, 1.5).prod(axis=1)
    y = rvdask.correct(x, mean=0, sd=1, corr=0, weights=weights, out=out)
    found = report(out, marginals="normal").to_dict()
    assert found["ok"]
    assert found["cov_error"] < 1e-14
    assert not report(np.asarray(y), k=2).ok
    order = np.argsort(column := np.asarray(y)[:, 0])
    mass, law = np.cumsum([0, *weights[order]]) / weights.sum(), stats.norm.cdf(column[order])
    distance = max((mass[1:] - law).max(), (law - mass[:-1]).max())
    assert abs(found["tests"][3]["statistic"] - distance) <= found["ks_bound"] + 1e-12
    assert report(rvdask.open(out), marginals="normal").verdict == found["verdict"]


def test_a_corrected_array_keeps_what_its_job_left_alone(rows):
    found = report(rvdask.correct(xr.DataArray(rows), corr=0.5)).to_dict()
    assert found["target"] == "the recorded corr, and otherwise the sample's own moments"
    assert found["ok"]


def test_parts_of_a_result_keep_its_target(out):
    x = generate(2000, seed=1, names=list("abc"), out=out, **TARGET)
    for part in report(x.sel(component=["c", "a"])), report(out, columns="c,a"):
        assert part.ok
        assert part.to_dict()["names"] == ["c", "a"]
        assert "sample's own" not in part.to_dict()["target"]
    head = report(x[:500]).to_dict()
    assert (head["ok"], head["tests"][0]["by_construction"]) == (True, False)
    assert report(xr.open_zarr(out)).verdict == report(out).verdict
    renamed = report(x.assign_coords(component=list("uvw")))
    assert "is not used" in str(renamed)


@pytest.mark.parametrize(("exact", "count"), [(True, 50), (False, 2000)])
def test_plain_batches_are_pooled_and_exact_ones_are_not(exact, count, out):
    x = generate(50, batches=40, exact=exact, seed=1, chunk_rows=150, out=out, **TARGET)
    found, same = report(out), report(x.values.reshape(-1, 3)[:count], **TARGET)
    assert found.to_dict()["count"] == count
    assert_allclose(statistics(found), statistics(same), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "passes"),
    [(TARGET, 1), ({}, 2), (TARGET | {"df": 9}, 2), ({"marginals": [stats.logistic()] * 3}, 2)],
)
def test_passes_are_counted(rows, options, passes):
    reads = []
    x = da.from_array(rows, chunks=(500, 3)).map_blocks(
        lambda b: reads.append(1) or b, meta=rows[:0]
    )
    report(x, scheduler="synchronous", **options)
    assert len(reads) == 3 * passes


@pytest.mark.parametrize("options", [TARGET, {}])
def test_the_first_pass_finds_codes_for_missing_values(rows, options):
    coded = rows.copy()
    coded[[3, -2], 1] = -9999
    with pytest.raises(InputError, match=r"-9999 in .*x1.* may be a code"):
        report(da.from_array(coded, chunks=(500, 3)), scheduler="synchronous", **options)


@pytest.mark.slow
def test_many_tasks_merge_alike_on_any_scheduler(out, monkeypatch):
    monkeypatch.setattr("rvdask.core.layout.CHUNK_BYTES", 2**21)
    x = generate(400_000, seed=1, exact=False, out=out, **TARGET)
    assert x.data.numblocks[0] > 4
    found = report(out, scheduler="synchronous")
    assert found.to_dict()["ks_bound"] > 0
    monkeypatch.undo()
    assert_allclose(statistics(found), statistics(report(x.values, **TARGET)), rtol=0, atol=1e-12)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    settings |= {
        "processes": False,
        "protocol": "tcp://",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, **settings) as cluster, Client(cluster) as client:
        assert report(out, scheduler=client).to_dict() == found.to_dict()
        assert report(generate(500, k=2, rank_corr=0.5, marginals="uniform", seed=1)).ok


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        ([[1.0, 2]], {}, "at least 2 rows"),
        ([[1.0, 2], [3, np.nan], [0, 1]], {}, r"row 2 .*'x1'.*dropna"),
        ([[1.0, 2], [np.inf, 1], [0, 1]], {"k": 2}, r"row 2 .*'x0'"),
        ([[1.0, 2], [1e200, 1], [0, 1]], {}, "too large"),
        (np.eye(3), {"cov": np.eye(2)}, "2 variables"),
        (np.eye(3), {"marginals": ["normal"] * 2}, "2 variables"),
        (np.eye(3), {"corr": -0.9}, "not positive semidefinite"),
        (np.eye(3) * 1e139, {"sd": 1e-100}, "Check the units"),
        (np.eye(3), {"df": 2}, "df must be above 2"),
        (np.zeros((2, 2, 2, 2)), {}, "shape"),
        ("nowhere.zarr", {}, "nowhere.zarr"),
    ],
)
def test_bad_input_is_refused(sample, options, message):
    with pytest.raises(InputError, match=message):
        report(sample, **options)


def test_gaps_can_be_left_out(rows):
    gappy = np.vstack([[np.nan, 0, 0], rows])
    assert_allclose(
        statistics(report(gappy, dropna=True)), statistics(report(rows)), rtol=0, atol=1e-12
    )


def test_a_damaged_store_is_an_error(out):
    generate(1000, k=2, seed=1, chunk_rows=100, out=out)
    (out / "samples/c/3/0").unlink()
    with pytest.raises(StoreError, match="damaged"):
        report(out)


class Page(HTMLParser):
    """A page's tags, its text, and the text of its pictures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            if name in ("src", "href"):
                kind, _, content = value.partition(",")
                assert kind == "data:image/svg+xml;base64"
                self.pictures.append("".join(ElementTree.XML(base64.b64decode(content)).itertext()))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_the_page_its_plots_and_the_terminal():
    x = generate(500, k=4, corr=0.5, seed=1).values ** 3
    found = report(pd.DataFrame(x, columns=HOSTILE))
    page = Page(html := found.to_html())
    assert len(page.pictures) == 4 + 1 + 2  # Histograms, the correlations, and the rest.
    assert not page.tags & {"script", "link", "iframe"}
    assert not re.search(r"https?:|url\(|\x1b", html)
    for name in HOSTILE[0][:17], HOSTILE[1], r"\x1b[2J\nPassed", HOSTILE[3]:
        assert name in page.text
        assert name in "".join(page.pictures[:4])
    assert "\x1b" not in str(found)
    assert not any(line.startswith("Passed") for line in str(found).splitlines())
    assert found.to_dict()["names"] == HOSTILE


@pytest.mark.parametrize(
    ("make", "pictures"),
    [
        (lambda: generate(2, k=1, seed=1), 3),
        (lambda: generate(9, mean=[1, 2], sd=0, seed=1), 4),
        pytest.param(
            lambda: rvdask.probability_vectors(300, states=2, nonzeros=1, seed=1),
            8,
            marks=needs("simplex"),
        ),
    ],
)
def test_degenerate_samples_show_in_a_notebook(make, pictures):
    found = report(make())
    page = Page(found._repr_html_())
    assert len(page.pictures) == pictures
    assert not page.tags & {"html", "head", "body"}
    assert found.verdict in page.text
    json.dumps(found.to_dict(), allow_nan=False)


def test_the_command(cli, tmp_path):
    cli("generate", "-n", 500, "--sd", "1,2", "--seed", 1, "-o", "x.zarr")
    (tmp_path / "x.html").touch()
    shown = cli("report", "x.zarr", "--html", "x.html")
    assert shown.code == 0
    assert shown.out.startswith("Passed")
    order = ["achieved", "whitened", "p-value  found in", "exact by construction"]
    assert sorted(order, key=shown.out.index) == order
    assert "P(better)" not in shown.out
    assert "P(better)" in (tmp_path / "x.html").read_text().partition("Every test")[2]
    assert "Report on x.zarr" in (tmp_path / "x.html").read_text()

    again = cli("report", "x.zarr", "--sd", "1,1", "--html", "x.html", "--json")
    assert (again.code, again.json["ok"], again.json["count"]) == (0, False, 500)
    assert {"count", "expected", "rows"} <= again.json["outliers"].keys()
    assert "Flagged" in (tmp_path / "x.html").read_text()


@pytest.mark.parametrize("page", ["x.csv", ".", "x.csv/page.html", "s3://bucket/page.html"])
def test_a_page_never_replaces_another_file(cli, tmp_path, page):
    (tmp_path / "x.csv").write_text(table := "a,b\n1,2\n3,5\n4,4\n")
    assert cli("report", "x.csv", "--html", page).code == 2
    assert (tmp_path / "x.csv").read_text() == table


def test_a_report_never_replaces_an_estimates_page(cli, tmp_path):
    x, page = generate(100, k=2, exact=False, seed=1, out="x.zarr"), tmp_path / "page.html"
    kept = rvdask.estimate([1, 1], x).to_html(page)
    with pytest.raises(InputError, match="an estimate's page"):
        report(x).to_html(page)
    assert cli("report", "x.zarr", "--html", page).code == 2
    assert page.read_text() == kept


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
