"""``given`` in a copula, judged by quadrature over the latent values' joint density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_exact
from scipy import stats

import rvdask
from rvdask import InputError
from rvdask.copula.joint import Copula
from rvdask.univariate.families.specification import marginal_of

MARGINALS = [stats.lognorm(0.5), stats.gamma(2), stats.beta(2, 3)]
LATENT = np.array([[1, 0.6, -0.4], [0.6, 1, 0.1], [-0.4, 0.1, 1]])


def moments_given(value, df):
    """Return the others' mean and covariance, given the first variable."""
    one = stats.norm() if df is None else stats.t(df)
    joint = stats.multivariate_t(shape=LATENT, df=df or np.inf)
    z = np.linspace(-7, 7, 141)
    nodes = one.ppf(stats.norm.cdf(z))
    widths = stats.norm.pdf(z) / one.pdf(nodes)
    points = np.stack(np.broadcast_arrays(one.ppf(MARGINALS[0].cdf(value)), nodes[:, None], nodes))
    weights = (joint.pdf(np.moveaxis(points, 0, -1)) * np.outer(widths, widths)).ravel()
    values = [each.ppf(one.cdf(points[j]).ravel()) for j, each in enumerate(MARGINALS) if j]
    return np.average(values, 1, weights), np.cov(values, aweights=weights, ddof=0)


@pytest.mark.parametrize("df", [None, 4])
def test_the_conditional_moments_are_exact(df):
    stated = [marginal_of("x", each) for each in MARGINALS]
    corr = Copula.of_latent("abc", stated, LATENT, df).pearson
    job = {"marginals": MARGINALS, "corr": corr, "df": df, "given": {0: 3.0}}
    target, (mean, cov) = rvdask.read_target(**job), moments_given(3.0, df)
    assert_allclose(target.mean, [3, *mean], rtol=1e-5)
    assert_allclose(target.cov[1:, 1:], cov, rtol=1e-4)
    assert_exact(rvdask.generate(500, **job, seed=1), target.mean, target.cov)


def test_a_sample_has_the_conditional_distributions_and_a_report_knows_them():
    job = {"marginals": [stats.lognorm(1), stats.lognorm(1), stats.poisson(3)], "seed": 1}
    ranks = np.where(np.eye(3), 1, [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
    x = rvdask.generate(4000, **job, rank_corr=ranks, given={0: np.e}).load()
    r = 2 * np.sin(np.pi / 12)
    assert stats.kstest(np.log(x[:, 1]), stats.norm(r, np.sqrt(1 - r**2)).cdf).pvalue > 0.01
    assert abs(x[:, 2].mean() - 3) < 1 / 4000
    assert rvdask.report(x).ok
    x[:, 1] *= 1.2
    assert not rvdask.report(x).ok


def test_conditioning_twice_is_conditioning_on_both():
    before = rvdask.Distribution(marginals=MARGINALS, rank_corr=LATENT, df=5)
    both = rvdask.Distribution(like=before, given={0: 2, 1: 1}).target
    first = rvdask.Distribution(like=before, given={0: 2})
    twice = rvdask.Distribution(like=first, given={1: 1}).target
    assert_allclose(twice.mean, both.mean, rtol=1e-6)
    assert_allclose(twice.cov, both.cov, rtol=1e-6)
    with pytest.raises(InputError, match="takes no mean or sd"):
        rvdask.Distribution(like=first, mean=[2, 3, 0.4])


@pytest.mark.parametrize(
    ("given", "message"), [({0: -1}, "all but never reaches"), ({1: 2}, "marginal is discrete")]
)
def test_a_value_that_fixes_no_latent_one_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        rvdask.generate(100, marginals="gamma,poisson", mean=3, corr=0.3, given=given)
