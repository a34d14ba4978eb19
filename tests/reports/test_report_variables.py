"""The table that a report opens with, and what a corrected sample is judged on."""

import re

import dask.array as da
import numpy as np
import pytest
from catalog import needs
from numpy.testing import assert_allclose
from scipy import stats

import rvdask
from rvdask import generate, report
from rvdask.reports import plots


def figures(found, side):
    """Return each figure of all the variables, with NaN for null."""
    rows = [variable[side] for variable in found.to_dict()["variables"]]
    return {key: np.array([row[key] for row in rows], float) for key in rows[0]}


@pytest.fixture(scope="module")
def skewed():
    return np.random.default_rng(1).lognormal(size=(3000, 2))


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e7, 1), (0, 1e100)])
def test_achieved_figures_are_scipys_however_far_the_target_is(skewed, offset, scale, monkeypatch):
    monkeypatch.setattr("rvdask.model.reference.rows._SLAB_VALUES", 1000)
    x = np.sort(skewed, axis=0) + offset
    found = figures(report(da.from_array(x * scale, chunks=(700, 2)), sd=scale, k=2), "achieved")
    assert_allclose(found["skew"], stats.skew(x - offset), rtol=1e-10)
    assert_allclose(found["kurtosis"], stats.kurtosis(x - offset), rtol=1e-10)
    expected = x.mean(axis=0), x.std(axis=0, ddof=1), x.min(axis=0), x.max(axis=0)
    for key, values in zip(("mean", "sd", "min", "max"), expected, strict=True):
        assert_allclose(found[key], values * scale, rtol=1e-10)


def test_weights_count_as_repeated_rows_and_a_row_without_one_is_left_out(skewed, out):
    weights = np.arange(len(skewed)) % 3
    weights[skewed.argmax(axis=0)] = 0
    y = np.asarray(rvdask.correct(skewed, mean=0, sd=1, weights=weights, out=out))
    found, repeated = figures(report(out), "achieved"), np.repeat(y, weights, axis=0)
    assert_allclose(found["skew"], stats.skew(repeated), rtol=1e-10)
    assert_allclose(found["max"], repeated.max(axis=0), rtol=0)


def test_the_target_of_marginals_is_theirs_and_lacks_what_they_lack():
    marginals = [stats.gamma(4), stats.beta(2, 5), stats.poisson(4), stats.t(5), stats.cauchy()]
    with pytest.warns(rvdask.RvdaskWarning, match="no finite variance"):
        x = generate(300, marginals=marginals, rank_corr=0.2, exact=False, seed=1)
    found = figures(report(x), "target")
    mean, variance, skew = np.array([each.stats("mvs") for each in marginals], float).T
    assert_allclose([found["mean"], found["sd"] ** 2], [mean, variance], rtol=1e-12)
    assert_allclose(found["skew"], skew, rtol=1e-3)
    assert_allclose(found["min"], [0, 0, 0, np.nan, np.nan], rtol=0)
    assert_allclose(found["max"], [np.nan, 1, np.nan, np.nan, np.nan], rtol=0)


@needs("simplex")
@pytest.mark.parametrize("alpha", [0.05, 2, 3000])
def test_the_target_skewness_of_a_probability_is_the_betas(alpha):
    x = rvdask.probability_vectors(50, states=4, alpha=alpha, seed=1)
    expected = stats.beta(alpha, 3 * alpha).stats("s")
    assert_allclose(figures(report(x), "target")["skew"], expected, rtol=2e-3)


@needs("four_moments")
def test_four_moments_are_shown_with_their_targets():
    found = report(generate(500, k=2, skew=[1, 0], kurtosis=[3, -0.5], seed=1))
    for side in "target", "achieved":
        assert_allclose(figures(found, side)["kurtosis"], [3, -0.5], rtol=1e-9)
    assert "kurtosis" in str(found).split("\n\n")[2]


def test_a_samples_own_moments_are_not_shown_as_a_target(skewed):
    found = report(rvdask.correct(skewed, mean=[1, 2]))
    assert np.isnan([figures(found, "target")[key] for key in ("mean", "sd")]).all()
    assert "no target" in str(found)


def test_a_corrected_sample_is_judged_on_its_moments_unless_a_distribution_is_named(skewed, out):
    rvdask.correct(skewed, mean=[5, 6], sd=[2, 3], corr=0.3, out=out)
    found, y = report(out), rvdask.open(out)
    assert found.verdict == "Passed: the moments are exact."
    assert found.to_dict()["outliers"]["count"] > 3 * found.to_dict()["outliers"]["expected"]
    assert report(y[:1000]).ok
    assert report(out, corr=0.3).ok
    assert "not exact (error 0.01)" in report(out, corr=0.31).verdict
    assert report(y).verdict == found.verdict
    assert "the mean of x0" in report(y.copy(data=y.values + 1)).verdict
    assert not report(out, marginals="normal").ok
    assert not report(out, df=30).ok


def test_a_plain_array_that_hits_its_target_exactly_is_taken_as_corrected(skewed):
    target = {"mean": [5, 6], "sd": [2, 3], "corr": 0.3}
    y = rvdask.correct(skewed, **target)
    assert report(y, **target).verdict == "Passed: the moments are exact."
    assert not report(y, **target, marginals="normal").ok
    assert not report(y[1:], **target).ok
    assert "give the mean and covariance" in report(y).to_dict()["remarks"][0]


def test_a_named_family_takes_the_moments_of_the_correction(out):
    x = np.random.default_rng(1).standard_normal((2000, 2))
    rvdask.correct(x, mean=[5, 6], sd=[2, 3], corr=0.3, out=out)
    found = report(out, marginals="normal").to_dict()
    assert (found["ok"], found["law"]) == (True, "normal")


def test_whole_values_are_called_nearly_exact_and_each_bar_spans_equally_many():
    def integer(lower, upper, mean, sd):
        return {"distribution": "integer", "lower": lower, "upper": upper, "mean": mean, "sd": sd}

    marginals = [integer(1, 5, 3.9, 0.8), integer(18, 80, 41.3, 12.2), "normal"]
    x = generate(300, marginals=dict(zip("abc", marginals, strict=True)), corr=0.2, seed=1)
    found = report(x)
    assert found.ok
    errors = "correlations within {corr_error:.2g}, sds within {sd_error:.2g}".format(**x.attrs)
    assert f"covariance     nearly exact ({errors})" in str(found)
    scanner = found._judged.scanner
    assert np.histogram(range(1, 6), scanner.edges[0])[0][:6].tolist() == [1] * 5 + [0]
    assert np.histogram(range(18, 81), scanner.edges[1])[0][:33].tolist() == [2] * 31 + [1, 0]
    assert scanner.plotted == [1, 2]


def test_the_samples_own_correlations_are_not_drawn_as_a_target(skewed, out):
    rvdask.correct(skewed, rank_corr=0.4, method="reorder", out=out)
    ranked = rvdask.open(out)
    assert "meets its variances and rank correlations" in str(report(out))
    error = ranked.attrs["max_error"]
    assert (f"tolerance (error {error:.2g})" in report(out).verdict) == (error > 1e-9)
    loose = report(ranked.compute())
    assert loose.verdict == "Passed, though no test applies to this sample."
    assert "rank correlations are not checked" in str(loose)
    reports = report(out), report(skewed), report(skewed, corr=0.4)
    assert [len(list(plots.heat_maps(found._judged))) for found in reports] == [1, 1, 3]


def in_the_table(found):
    return re.findall(r"^  (\S+) +target ", str(found), re.MULTILINE)


def titles(pictures):
    return [picture.axes[0].get_title() for picture in pictures]


def test_the_first_table_of_many_variables_passes_over_constants():
    found = report(generate(100, sd=[0, 1, 0] * 8, seed=1))
    assert in_the_table(found) == [f"x{j}" for j in range(1, 24, 3)]


@pytest.mark.parametrize(("k", "count"), [(3, 3), (12, 12), (95, 8)])
def test_the_table_and_the_plots_show_the_same_variables_and_every_spoilt_one(k, count):
    rng, spoilt = np.random.default_rng(1), [k - 3, k - 2]
    x = rng.standard_normal((1000, k))
    x[:, spoilt] = rng.exponential(size=(1000, 2)) - 1
    found = report(x, k=k)
    names, (scatter,) = in_the_table(found), plots.scatter(found._judged)
    assert len(names) == count
    assert titles(plots.marginals(found._judged)) == names
    assert {scatter.axes[0].get_xlabel(), scatter.axes[0].get_ylabel()} < set(names)
    assert {f"x{j}" for j in spoilt} < set(names)


def test_the_table_shows_the_variable_that_has_one_wild_value():
    x = np.random.default_rng(1).standard_normal((1000, 40))
    assert "x37" not in in_the_table(report(x, k=40))
    x[5, 37] = 11
    assert "x37" in in_the_table(report(x, k=40))


@needs("paths")
def test_the_paths_that_are_drawn_are_those_of_the_table():
    found = report(rvdask.paths(100, 24, k=20, seed=1))
    components = dict.fromkeys(name.partition("(")[0] for name in in_the_table(found))
    assert sorted(titles(plots.traces(found._judged))) == sorted(components)


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (0, 1.2)])
def test_the_first_table_shows_the_variable_that_the_verdict_names(shift, stretch):
    x = np.random.default_rng(1).standard_normal((1000, 30))
    assert "x28" not in in_the_table(report(x, k=30))
    x[:, 28] = x[:, 28] * stretch + shift
    found = report(x, k=30)
    figure = f"sd {x[:, 28].std(ddof=1):.4g}" if not shift else f"{x[:, 28].mean():.4g}"
    assert f"({figure} for a target of {int(not shift)})" in found.verdict
    assert "x28" in in_the_table(found)


def test_weighted_outliers_are_counted_by_their_weight():
    x = generate(2000, k=2, tail=0.999, loss=[1, 1], seed=1)
    weights = x.weights.values
    beyond = (x.values**2).sum(axis=1) > stats.chi2.isf(2 * stats.norm.sf(3), 2)
    count = round(2000 * weights[beyond].sum() / weights.sum())
    assert beyond.sum() > 10 * count
    assert f"the weight of {count} rows beyond" in str(report(x))
