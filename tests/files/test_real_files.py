"""Real matrices and tables, against the answers that were published with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask import InputError, nearest_correlation, read_target

USGS_BLOCKS = (12, 5, 1, 14, 12, 1, 10, 4, 5, 9, 13, 8)
NIST_SLOPES = [
    15.0618722713733, -0.0358191792925910, -2.02022980381683,
    -1.03322686717359, -0.0511041056535807, 1829.15146461355,
]  # fmt: skip


@pytest.mark.parametrize(
    ("name", "least", "blocks", "distance"),
    [
        ("high02", -0.414214, (), 0.527790464),
        ("tec03", -0.027759, (), 0.037416673),
        ("fing97", -0.038292, (), 0.049078081),
        ("fing97", -0.038292, (3,), 0.049515781),
        ("usgs13", -0.046407, (), 0.055051059),
        ("usgs13", -0.046407, USGS_BLOCKS, 0.063698025),
        ("mmb13", -21.461277, (), 30.332357037),
    ],
)
def test_an_invalid_matrix_is_found_out_and_repaired(name, least, blocks, distance, data, cli):
    path, ends = data / f"{name}.csv", np.cumsum(blocks, dtype=int)
    checked = cli("check", "--corr", path, "--json")
    assert (checked.code, checked.json["valid"]) == (1, False)
    assert checked.json["min_eigenvalue"] == pytest.approx(least, abs=5e-7)

    runs = [(end - size, end) for size, end in zip(blocks, ends, strict=True)]
    fixed = ["--fixed", "; ".join(f"x{start}..x{end - 1}" for start, end in runs)] if runs else []
    result = cli("repair", path, *fixed, "-o", "repaired.csv", "--json")
    before, after = (np.loadtxt(file, delimiter=",") for file in (path, "repaired.csv"))
    assert np.linalg.norm(after - before) == pytest.approx(distance, abs=1e-9)
    assert result.json["distance"] == pytest.approx(distance, abs=1e-9)
    for start, end in runs:
        assert_array_equal(after[start:end, start:end], before[start:end, start:end])
    assert cli("check", "--corr", "repaired.csv").code == 0


def test_an_indefinite_covariance_keeps_its_variances(data, cli):
    path = data / "mmb13_covariance.csv"
    found = cli("check", "--cov", path, "--json").json
    assert found["min_eigenvalue"] == pytest.approx(-0.00158663, abs=5e-9)
    before, after = np.loadtxt(path, delimiter=","), nearest_correlation(path)
    assert_array_equal(np.diag(after), np.diag(before))
    scale = np.sqrt(np.outer(np.diag(before), np.diag(before)))
    assert np.linalg.norm((after - before) / scale) == pytest.approx(30.332357037, abs=1e-7)


def test_a_sample_like_longley_has_the_certified_slopes(data):
    sample = rvdask.generate(200, like=data / "longley.csv", seed=1).to_pandas()
    assert list(sample) == list(pd.read_csv(data / "longley.csv").drop(columns="Obs"))
    standard = (sample - sample.mean()) / sample.std()
    others = sample.columns.drop("TOTEMP")
    slopes = np.linalg.lstsq(standard[others], standard["TOTEMP"])[0]
    assert_allclose(slopes * sample["TOTEMP"].std() / sample[others].std(), NIST_SLOPES, rtol=1e-8)


def test_a_large_labelled_covariance(data, cli):
    path = data / "pypfopt_cov_matrix.csv"
    target = read_target(cov=path)
    assert target.rank == 95
    assert "M:SWVXX" in target.names
    assert_allclose(np.linalg.eigvalsh(target.cov)[[0, -1]], [2.08056e-6, 3.98837], rtol=3e-6)
    found = cli("check", "--cov", path, "--json").json
    assert found["min_eigenvalue"] == pytest.approx(2.08056e-6, rel=3e-6)


def test_returns_with_a_date_column(data):
    target = read_target(like=data / "stock_returns.csv")
    i = target.names.index("AAPL")
    assert len(target.names) == 20
    assert_allclose([target.mean[i], target.cov[i, i]], [0.00105614736, 1.619471336e-4], rtol=1e-9)
    assert round(np.linalg.cond(target.cov)) == 173


def test_a_covariance_from_fewer_days_than_assets(data):
    target = read_target(cov=data / "stock_cov_rank14.csv")
    assert (len(target.names), target.rank) == (20, 14)
    assert np.linalg.eigvalsh(target.cov)[6] == pytest.approx(9.9123e-6, rel=1e-5)


def test_a_european_spreadsheet(data):
    target = read_target(corr=data / "solvency2_bscr_corr.csv")
    assert target.cov.sum() == 9.5
    assert np.linalg.eigvalsh(target.cov)[0] == pytest.approx(0.401914, abs=5e-7)


def test_a_journals_table(data):
    path = data / "paper_table_handwashing.csv"
    assert read_target(corr=path).cov[0, 1] == pytest.approx(134.79606, rel=1e-14)
    values = np.linalg.eigvalsh(read_target(corr=path, sd=1).cov)
    assert_allclose(values[[0, -1]], [0.133579, 4.733048], rtol=0, atol=5e-7)
    with pytest.raises(InputError, match="Give it as corr"):
        read_target(cov=path)


def test_rank_correlations(data):
    target = read_target(corr=data / "cantilever_spearman.csv")
    assert target.cov[target.names.index("L"), target.names.index("I")] == -0.2


#: The means, the variances, and the covariance of sepal length and width.
IRIS = {
    "setosa": ([5.006, 3.428, 1.462, 0.246], [0.124249, 0.14369, 0.030159, 0.011106], 0.099216),
    "versicolor": ([5.936, 2.77, 4.26, 1.326], [0.266433, 0.098469, 0.220816, 0.039106], 0.085184),
    "virginica": ([6.588, 2.974, 5.552, 2.026], [0.404343, 0.104004, 0.304588, 0.075433], 0.093763),
}


@pytest.mark.parametrize("species", IRIS)
def test_iris_by_species(species, data, tmp_path):
    header, *rows = (data / "iris.csv").read_text().splitlines()
    path = tmp_path / "one.csv"
    path.write_text("\n".join([header, *(row for row in rows if species in row)]))
    target, (mean, variances, cov) = read_target(like=path), IRIS[species]
    assert_allclose(target.mean, mean, rtol=1e-14)
    assert_allclose([*np.diag(target.cov), target.cov[0, 1]], [*variances, cov], rtol=0, atol=5e-7)
