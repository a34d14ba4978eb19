"""The multivariate t."""

import numpy as np
import pytest
from cases import COV
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, numpy_stream
from scipy import stats

import rvdask
from rvdask.core.errors import InputError
from rvdask.core.layout import Tile
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Purpose, Streams
from rvdask.sampling.student import Student

MEAN = np.array([1.0, 2, 3])


@pytest.mark.parametrize("df", [2.1, 5, 300])
def test_each_batch_follows_numpys_own_streams(df):
    streams, rows = Streams(7, "key"), np.empty((2, 3_000, 3))
    Student(Normal(), df).fill(rows, streams, Tile(range(4, 6), range(3_000), 0, 9))
    for batch, found in enumerate(rows, start=4):
        normal = numpy_stream(7, "key", batch, 9, Purpose.NORMAL).standard_normal(found.shape)
        squares = numpy_stream(7, "key", batch, 9, Purpose.RADIUS).chisquare(df, (len(found), 1))
        assert_allclose(found, normal * np.sqrt((df - 2) / squares), rtol=1e-13)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_cov_is_the_covariance_and_the_radius_is_shared(sampler, exact):
    x = rvdask.generate(
        2**16, mean=MEAN, cov=COV, df=8, sampler=sampler, exact=exact, seed=1
    ).values
    if exact:
        assert_exact(x, MEAN, COV)
    distances = np.sum((x - MEAN) @ np.linalg.inv(COV * 6 / 8) * (x - MEAN), axis=1)
    assert stats.kstest(distances / 3, stats.f(3, 8).cdf).pvalue > 0.01


def test_antithetic_pairs_stay_mirrored():
    x = rvdask.generate(70_000, k=3, df=5, antithetic=True, exact=False, seed=1).values
    assert_array_equal(x[0::2], -x[1::2])
    assert stats.kstest(x[0::2, 0], stats.t(5, scale=0.6**0.5).cdf).pvalue > 0.01


@pytest.mark.filterwarnings("ignore:.* can bias")
def test_small_batches_are_each_exact():
    for x in rvdask.generate(10, batches=50, exact=True, mean=MEAN, cov=COV, df=5, seed=1).values:
        assert_exact(x, MEAN, COV)


def test_plain_rows_are_finite_with_hardly_a_variance():
    assert np.isfinite(rvdask.generate(1_000, k=2, df=2.01, exact=False, seed=1)).all()


@pytest.mark.parametrize("exact", [True, False])
def test_a_t_without_a_covariance_is_refused(exact):
    with pytest.raises(InputError, match="df must be above 2"):
        rvdask.generate(100, k=2, df=2, exact=exact)
