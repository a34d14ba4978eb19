"""An exact t with heavy tails keeps the bulk that a plain one has."""

import numpy as np
import pytest
from cases import COV
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read
from scipy import stats

import rvdask

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95])


def quantiles(df):
    return stats.t.ppf(LEVELS, df) * np.sqrt(1 - 2 / df)


def errors(n, batches, df, **options):
    """Return the RMSE of each quantile, and of a rank correlation."""
    x = rvdask.generate(n, k=3, df=df, batches=batches, seed=1, **options).values
    misses = np.quantile(x, LEVELS, axis=1) - quantiles(df)[:, None, None]
    ranks = stats.zscore(stats.rankdata(x[..., :2], axis=1), axis=1)
    return np.sqrt([*(misses**2).mean(axis=(1, 2)), (ranks.prod(-1).mean(-1) ** 2).mean()])


@pytest.mark.parametrize("seed", range(4))
def test_quantiles_are_true_with_hardly_a_variance(seed):
    x = rvdask.generate(100_000, k=3, df=2.1, seed=seed).values
    assert_exact(x, np.zeros(3), np.eye(3))
    assert_allclose(np.quantile(x, LEVELS), quantiles(2.1), rtol=0.04, atol=0.002)


@pytest.mark.parametrize("options", [{}, {"antithetic": True}], ids=str)
@pytest.mark.parametrize("df", [2.1, 3, 5])
def test_an_exact_sample_is_no_worse_than_a_plain_one(df, options):
    exact, plain = (errors(2000, 60, df, exact=exact, **options) for exact in (True, False))
    assert (exact <= 1.2 * plain + 1e-12).all()


@pytest.mark.parametrize(("n", "df"), [(6, 5), (20, 7), (200, 7.9)])
def test_few_rows_and_light_tails_lose_nothing_against_the_affine_map(n, df):
    new, affine = (errors(n, 500, df, exact=True, edition=each) for each in ("second", "first"))
    assert (new <= 1.05 * affine).all()


def test_one_huge_row_does_not_shrink_the_others():
    job = {"k": 3, "df": 2.5, "batches": 400, "seed": 1}
    plain = rvdask.generate(1000, **job, exact=False).values
    batch = plain.var(axis=1).max(axis=1).argmax()
    assert plain[batch].var(axis=0).max() > 20
    exact = rvdask.generate(1000, **job, exact=True)[batch].values
    assert_exact(exact, np.zeros(3), np.eye(3))
    assert_allclose(stats.iqr(exact, axis=0), stats.iqr(plain[batch], axis=0), rtol=0.08)


def test_pairs_stay_mirrored():
    x = rvdask.generate(70_000, k=3, df=2.5, antithetic=True, seed=1).values
    assert_allclose(x[0::2], -x[1::2], rtol=0, atol=1e-11)


@pytest.mark.parametrize(("n", "batches"), [(4, 300), (5, 300), (9, 300), (70_000, 2)])
def test_every_batch_is_exact_and_the_same_in_any_chunks(n, batches, out):
    job = {"mean": 1, "cov": COV, "df": 2.1, "batches": batches, "exact": True, "seed": 1}
    rvdask.generate(n, **job, chunk_rows=7 * n if n < 10 else 9_999, workers=2, out=out)
    x = rvdask.generate(n, **job).values
    assert_array_equal(read(out), x)
    assert_exact(x[-1], np.ones(3), COV)
    assert rvdask.verify(out).ok


def test_aimed_rows_have_only_an_affine_map_and_refuse_heavy_tails():
    options = {"k": 2, "tail": 0.99, "loss": [1, 1]}
    with pytest.raises(rvdask.InputError, match=r"df of at least 4, not 3.*exact=False"):
        rvdask.generate(1000, df=3, **options)
    assert np.isfinite(rvdask.generate(1000, df=3, exact=False, seed=1, **options)).all()
