"""The forced generators against every legible figure of their report's tables."""

import numpy as np
import pytest
from drawing import draw
from scipy import stats

import rvdask

pytestmark = pytest.mark.filterwarnings("ignore:Unscrambled Halton")


def kolmogorov(values, law):
    """The report's P, whose distance looks only at the top of each step."""
    n = len(values)
    distance = np.abs(np.arange(1, n + 1) / n - law.cdf(np.sort(values))).max()
    return stats.kstwobign.cdf(np.sqrt(n) * distance)


def correlation(x):
    return np.corrcoef(x.T)[0, 1]


def within(z):
    return 2 * stats.norm.cdf(abs(z)) - 1


QUANTITIES = {
    "mean": np.mean,
    "correlation": correlation,
    "p_mean": lambda x: within(x.mean() * np.sqrt(len(x))),
    "p_correlation": lambda x: within(np.sqrt((len(x) - 2) / (correlation(x) ** -2 - 1))),
    "p_marginal": lambda x: kolmogorov(x[:, 0], stats.norm),
    "p_sum": lambda x: kolmogorov(x.sum(axis=1) / np.sqrt(x.shape[1]), stats.norm),
    "p_difference": lambda x: kolmogorov((x[:, 0] - x[:, 1]) / np.sqrt(2), stats.norm),
    "p_sum_of_squares": lambda x: kolmogorov((x**2).sum(axis=1), stats.chi2(x.shape[1])),
}


def points(parameters):
    n = parameters["N"]
    if "l" in parameters:
        x = draw(n, 2, sampler="circles", scramble=False, per_circle=parameters["l"])
    else:
        x = draw(n, parameters["k"], sampler="halton", scramble=False)
    return x[:, np.array(parameters["components"]) - 1]


@pytest.mark.parametrize(("table", "count"), [(1, 41), (2, 35), (4, 26), (5, 60), (6, 25), (7, 70)])
def test_every_figure_of_a_table_is_reproduced(published, table, count):
    source = f"forced-generators Table {table}"
    entries = [entry for entry in published["reproduced"] if entry["source"] == source]
    assert len(entries) == count
    for entry in entries:
        ours, printed = (
            QUANTITIES[entry["quantity"]](points(entry["parameters"])),
            entry["published"],
        )
        if printed == "<0.001":
            assert ours < 0.001, entry
        else:
            assert abs(ours - printed) <= entry["tolerance"], entry


def test_generate_gives_the_means_of_table_1():
    x = rvdask.generate(100, k=6, sampler="halton", scramble=False, exact=False).values
    printed = [-0.042, -0.047, -0.035, -0.062, -0.060, -0.106]
    assert x.mean(axis=0) == pytest.approx(printed, abs=0.001)


def test_the_two_misprints_are_one_mark_away_from_ours():
    # Table 1 prints 0.071, without its sign. Table 5 prints -0.069, beside the P of -0.059.
    assert correlation(points({"N": 100, "k": 6, "components": [3, 4]})) == pytest.approx(
        -0.071, abs=0.001
    )
    column = points({"N": 1000, "k": 20, "components": [18]})
    assert column.mean() == pytest.approx(-0.059, abs=0.001)
    assert QUANTITIES["p_mean"](column) == pytest.approx(0.94, abs=0.005)


def test_reversing_every_second_sign_mends_the_total():
    def fit_of_total(**options):
        x = draw(1000, 20, sampler="halton", scramble=False, **options)
        return QUANTITIES["p_sum"](x)

    assert fit_of_total() > 0.998
    assert fit_of_total(flip=range(1, 20, 2)) == pytest.approx(0.53, abs=0.015)


@pytest.mark.parametrize("scramble", [True, False])
@pytest.mark.parametrize("sampler", ["sobol", "halton", "systematic"])
def test_corrected_samples_keep_their_forced_marginals(sampler, scramble):
    x = rvdask.generate(40_000, k=9, sampler=sampler, scramble=scramble, seed=1).values
    assert stats.ks_1samp(x, stats.norm.cdf).statistic.max() < 0.4 / np.sqrt(40_000)
