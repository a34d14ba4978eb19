"""The report's figures, against SciPy, the papers' tables and their own laws."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from cases import COV
from numpy.testing import assert_allclose
from scipy import linalg, stats

import rvdask
from rvdask.reports import battery, ecdf


def figures(x, **options):
    return rvdask.report(x, scheduler="synchronous", **options).to_dict()


def normal(n, k, seed=0):
    return np.random.default_rng(seed).standard_normal((n, k))


def feller(n, seed):
    """Normal marginals and no correlation, yet not the normal law."""
    rng = np.random.default_rng(seed)
    (x, y), c = rng.standard_normal((2, n)), rng.choice([-0.9, 0.9], n)
    return np.column_stack([x, c * x + np.sqrt(1 - c**2) * y])


def by_scipy(z, test):
    """Return a test's statistic and p-value, from standard rows."""
    columns = z[:, [int(name[1:]) for name in test["components"]]]
    v, n = columns.shape[1], len(z)
    match test["kind"]:
        case "mean":
            return columns.mean(), 2 * stats.norm.sf(abs(columns.mean()) * n**0.5)
        case "correlation":
            return tuple(stats.pearsonr(*columns.T))
        case "sum_of_squares":
            return tuple(stats.kstest((columns**2).sum(axis=1), stats.chi2(v).cdf))
    signs = [1, -1] if test["kind"] == "difference" else np.ones(v)
    return tuple(stats.kstest(columns @ signs, stats.norm(0, v**0.5).cdf))


@pytest.mark.parametrize("n", [12, 3000])
def test_every_test_agrees_with_scipy(n):
    sd = np.sqrt(np.diag(COV))
    z = normal(n, 3)
    x = [1, 2, 3] + z @ linalg.sqrtm(COV / np.outer(sd, sd)) * sd
    found = figures(x, mean=[1, 2, 3], cov=COV)
    assert {test["kind"] for test in found["tests"]} == set(battery.KINDS)
    assert found["ks_bound"] == 0
    for test in found["tests"]:
        statistic, pvalue = by_scipy(z, test)
        assert test["statistic"] == pytest.approx(statistic, abs=1e-12)
        assert test["pvalue"] == pytest.approx(pvalue, abs=1e-4)
        assert test["prob_better"] == 1 - test["pvalue"]
        assert not test["by_construction"]


def test_defects_and_outliers_agree_with_numpy():
    x = np.random.default_rng(1).multivariate_normal([0, 0, 0], COV, 4000)
    found, cov, inverse = figures(x, cov=COV), np.cov(x.T), np.linalg.inv(COV)
    assert found["count"] == 4000
    assert found["mean_norm"] == pytest.approx((x.mean(0) @ inverse @ x.mean(0)) ** 0.5)
    assert_allclose(found["eigenvalues"], linalg.eigvalsh(cov, COV)[::-1], rtol=1e-12)
    assert_allclose(
        found["eigenvalue_range"], (1 + np.array([-1, 1]) * (3 / 4000) ** 0.5) ** 2, rtol=1e-12
    )
    sd = np.sqrt(np.diag(COV))
    assert found["cov_error"] == pytest.approx(np.abs((cov - COV) / np.outer(sd, sd)).max())

    def tilt(a, b):
        cosines = np.abs((np.linalg.eigh(a)[1] * np.linalg.eigh(b)[1]).sum(axis=0))
        return np.degrees(np.arccos(cosines.min()))

    assert found["axis_tilt"] == pytest.approx(tilt(cov, COV))
    squares, outliers = np.einsum("ij,jk,ik->i", x, inverse, x), found["outliers"]
    beyond = squares > stats.chi2.isf(0.0027, 3)
    assert outliers["radius"] == pytest.approx(3.76, abs=0.005)
    assert (outliers["count"], outliers["expected"]) == (beyond.sum(), pytest.approx(10.8))
    assert outliers["rows"] == np.argsort(-squares)[: beyond.sum()].tolist()
    assert_allclose(outliers["distances"], squares[outliers["rows"]] ** 0.5, rtol=1e-12)
    assert outliers["axis_tilt"] == pytest.approx(tilt(cov, np.cov(x[~beyond].T)), rel=1e-6)


def test_a_sphere_has_no_axes_to_tilt():
    assert figures(normal(500, 4), k=4)["axis_tilt"] is None


@pytest.mark.parametrize("spoil", [lambda z: z, lambda z: z.round(2), lambda z: z**3])
def test_streamed_distances_keep_their_bound(spoil, monkeypatch):
    monkeypatch.setattr(ecdf, "CELLS", 2**17)
    z = spoil(normal(20_000, 3))
    found = figures(z, k=3)
    assert 0 < found["ks_bound"] < 0.021 / len(z) ** 0.5
    assert any("Streamed" in remark for remark in found["remarks"])
    for test in found["tests"][6:]:
        assert abs(test["statistic"] - by_scipy(z, test)[0]) <= found["ks_bound"]


@pytest.mark.parametrize("df", [None, 2, 3, 20, 5000])
def test_tables_keep_their_error(df):
    centre, table = ecdf._table(df)
    t = np.random.default_rng(0).normal(0, 2, 100_000).clip(min=-centre if df else -np.inf)
    found = np.interp(t / (1 + np.abs(t)), np.linspace(-1, 1, len(table) - 1), table[:-1])
    law = stats.chi(df) if df else stats.norm()
    assert np.abs(found - law.cdf(centre + t)).max() < ecdf._TABLE_ERROR


@pytest.mark.parametrize("series", [14, 69, 170, 5100])
@pytest.mark.parametrize("n", [10**5, 10**7, 10**9, 10**12])
def test_a_sketch_stays_small_and_its_bound_too(series, n):
    binning = ecdf.Binning(series, n)
    assert (binning.bins or n) * series <= ecdf.CELLS
    assert binning.likely_bound * n**0.5 < (0.1 if series < 1000 else 0.2)


@cache
def point_set(n, k=None, per_circle=None):
    sampler = {"sampler": "circles", "per_circle": per_circle} if per_circle else {}
    options = {"sampler": "halton", "k": k or 2} | sampler
    z = rvdask.generate(n, scramble=False, exact=False, **options).values
    return z, figures(z, k=k or 2)


def as_the_tables_have_it(quantity, z, found, columns):
    kind = quantity.removeprefix("p_")
    if kind in ("mean", "correlation"):
        names = [f"x{j}" for j in columns]
        (test,) = (t for t in found["tests"] if (t["kind"], t["components"]) == (kind, names))
        return test["statistic" if kind == quantity else "prob_better"]
    # The tables compare the CDF with i / N alone, and use the limiting law.
    pairs, groups = [columns] * (len(columns) == 2), [columns] * (len(columns) > 2)
    selection, sketch = battery.Selection(z.shape[1], pairs, groups), ecdf.ExactEcdf([], [])
    sketch.add(selection.series(z.T, z.T), np.ones(len(z)))
    values, mass = sketch.steps(selection.entries.index((kind, columns)))
    return stats.kstwobign.cdf(len(z) ** 0.5 * np.abs(mass - values).max())


@pytest.mark.filterwarnings("ignore::rvdask.core.errors.RvdaskWarning")
@pytest.mark.parametrize("table", [1, 2, 4, 5, 6, 7])
def test_published_tables(published, table):
    entries = [
        e for e in published["reproduced"] if e["source"] == f"forced-generators Table {table}"
    ]
    assert len(entries) >= 25
    for entry in entries:
        given = entry["parameters"]
        z, found = point_set(given["N"], given.get("k"), given.get("l"))
        columns = tuple(j - 1 for j in given["components"])
        ours = as_the_tables_have_it(entry["quantity"], z, found, columns)
        if entry["published"] == "<0.001":
            assert ours < 0.001, entry
        else:
            assert abs(ours - entry["published"]) <= entry["tolerance"], entry


def test_pvalues_of_random_samples_are_uniform():
    reports = [figures(normal(300, 3, seed), k=3) for seed in range(500)]
    pvalues = np.array([[test["pvalue"] for test in found["tests"]] for found in reports])
    assert pvalues.shape == (500, 20)
    assert min(stats.kstest(column, "uniform").pvalue for column in pvalues.T) > 0.01 / 20
    assert sum(not found["ok"] for found in reports) <= 2  # At most 0.5 are expected.


@pytest.mark.parametrize("target", [{"k": 2}, {}])
def test_fellers_mixture_is_flagged(target):
    for seed in range(20):
        found = figures(feller(1000, seed), **target)
        chances = {test["kind"]: test["prob_better"] for test in found["tests"]}
        assert min(chances[kind] for kind in ("sum", "difference", "sum_of_squares")) > 0.99
        assert not found["ok"]
        assert found["verdict"].startswith("Flagged")


def test_a_correction_does_not_hide_the_mixture():
    found = figures(rvdask.correct(feller(1000, 0), mean=0, sd=1, corr=0), k=2, marginals="normal")
    forced = {test["kind"] for test in found["tests"] if test["by_construction"]}
    assert (forced, found["ok"]) == ({"mean", "correlation"}, False)


def test_one_stray_row_is_flagged_and_tilts_the_axes():
    x = normal(2000, 3) * [3, 2, 1]
    x[1234] = [90, 90, 0]
    found = figures(x)
    assert "row 1,234 lies too far out" in found["verdict"]
    assert found["outliers"]["rows"][0] == 1234
    assert found["outliers"]["axis_tilt"] > 20


def test_one_wrong_correlation_among_thousands_is_found_and_listed():
    x = normal(2000, 95)
    x[:, 70] = 0.2 * x[:, 11] + 0.96**0.5 * x[:, 70]
    found = figures(x, k=95)
    assert "correlation of x11, x70" in found["verdict"]
    assert len(found["tests"]) < 300
    assert found["threshold"] < 0.001 / (95 * 94 / 2)
    assert any("21 pairs of neighbours" in remark for remark in found["remarks"])


@pytest.mark.parametrize("check", ["centre", "spectrum"])
def test_an_error_spread_thinly_over_all_components_is_flagged(check):
    x = normal(2000, 60)
    x += 0.04 if check == "centre" else 0.15 * normal(2000, 1, seed=1)
    found = figures(x, k=60)
    assert found["checks"][check] < found["threshold"]
    assert not found["ok"]


def test_tyanevs_table_is_rebuilt(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "tyanev_table.py"))["main"]()
    rows = [line.replace(" - ", " ").split() for line in capsys.readouterr().out.splitlines()[2:]]
    table = np.array(rows, float)
    n, norm, eigenvalues = table[:, 0], table[:, 4], table[:, 7:9]
    assert n.tolist() == [200, 500, 1500, 3000, 5000]
    assert np.all(np.abs(stats.chi2.cdf(n * norm**2, 7) - 0.5) < 0.499)
    assert np.all(np.abs(np.sqrt(eigenvalues) - 1) < 1.3 * np.sqrt(7 / n)[:, None])
    assert np.all(np.ptp(eigenvalues, axis=1) > np.ptp(table[:, 5:7], axis=1))
    assert table[:, 9:].max() < 1e-14
