"""What sets each forced or quasi-random sampler apart."""

from fractions import Fraction

import numpy as np
import pytest
from drawing import draw, rows_at
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from rvdask.core.target import MAX_COMPONENTS
from rvdask.sampling.ndtri import to_normal
from rvdask.sampling.scrambling import permute

pytestmark = pytest.mark.filterwarnings("ignore:Unscrambled Halton")


def quantiles(probabilities):
    values = np.array(probabilities, dtype=float)
    to_normal(values)
    return values


def radical_inverse(index, base):
    return Fraction(index % base + (radical_inverse(index // base, base) if index else 0), base)


def cells(x, counts):
    """Return the cell of each row in a grid of equal probabilities."""
    return np.ravel_multi_index((ndtr(x) * counts).astype(int).T, counts)


def test_quantiles_are_scipys_to_rounding():
    uniform = np.random.default_rng(1).random(100_001)
    joins = np.outer([0.075, 0.5, 0.925, np.exp(-25)], 1 + np.arange(-5, 6) * 2.0**-52).ravel()
    u = np.concatenate([uniform, np.geomspace(5e-324, 0.5, 5000), joins, [1 - 2.0**-53]])
    assert_allclose(quantiles(u), ndtri(u), rtol=8 * 2.0**-52, atol=0)


def test_a_negative_probability_is_the_upper_tail():
    p = np.geomspace(1e-300, 0.5, 3000)
    assert_array_equal(quantiles(-p), -quantiles(p))


@pytest.mark.parametrize("size", [1, 2, 7, 1024, 1025, 4097, 100_003])
def test_a_keyed_permutation_is_one(size):
    values = np.arange(size)
    permute(values, size, np.uint64(size))
    assert_array_equal(np.sort(values), np.arange(size))


@pytest.mark.parametrize("size", [5, 1025, 2**40 + 1])
def test_neighbours_are_permuted_to_unrelated_places(size):
    pairs = np.tile([3, 4], (20_000, 1))
    for key, pair in enumerate(pairs):
        permute(pair, size, np.uint64(key))
    steps = (pairs[:, 1] - pairs[:, 0]) % size - 1
    bins = 4 if size == 5 else 128
    assert stats.chisquare(np.bincount(steps * bins // (size - 1))).pvalue > 1e-3
    assert stats.chisquare(np.bincount(steps % bins)).pvalue > 1e-3


@pytest.mark.parametrize(("n", "k"), [(2**15 - 1, 9), (31, MAX_COMPONENTS)])
def test_unscrambled_sobol_is_scipys(n, k):
    expected = qmc.Sobol(k, scramble=False).random(n + 1)[1:]
    assert_allclose(draw(n, k, sampler="sobol", scramble=False), ndtri(expected), rtol=2e-15)


@pytest.mark.parametrize("start", [2**20 - 4, 2**30 - 4, 2**32 - 4, 3**32])
def test_late_sobol_points_follow_scipys_direction_numbers(start):
    directions = qmc.Sobol(MAX_COMPONENTS, scramble=False, bits=64)._sv
    rows = rows_at(start, 8, 2**53, MAX_COMPONENTS, sampler="sobol", scramble=False)
    for index, row in enumerate(rows, start + 1):
        bits = [bit for bit in range(64) if (index ^ index >> 1) >> bit & 1]
        point = np.bitwise_xor.reduce(directions[:, bits], axis=1) / 2.0**64
        assert_allclose(row, ndtri(point), rtol=2e-15)


@pytest.mark.parametrize(("n", "k"), [(20_000, 9), (1100, 300)])
def test_unscrambled_halton_is_scipys(n, k):
    expected = qmc.Halton(k, scramble=False).random(n + 1)[1:]
    x = draw(n, k, sampler="halton", scramble=False)
    assert_allclose(ndtr(x), expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("start", [2**32 - 4, 3**30 - 4, 2**53 - 8])
def test_late_halton_points_are_radical_inverses(start):
    indices = range(start + 1, start + 9)
    expected = [[float(radical_inverse(i, base)) for base in (2, 3, 5)] for i in indices]
    x = rows_at(start, 8, 2**53, 3, sampler="halton", scramble=False)
    assert np.isfinite(x).all()
    assert_allclose(ndtr(x), expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("sampler", ["random", "sobol", "halton"])
@pytest.mark.parametrize("antithetic", [False, True])
def test_the_first_rows_of_a_sequence_do_not_depend_on_n(sampler, antithetic):
    options = {"sampler": sampler, "antithetic": antithetic}
    assert_array_equal(draw(50, 200, **options), draw(5000, 200, **options)[:50])


@pytest.mark.parametrize("start", [0, 2**40])
def test_scrambled_sobol_is_still_a_net(start):
    x = rows_at(start, 1024, 2**53, 40, sampler="sobol")
    for column in x.T:
        assert len(set(cells(column[:, None], [1024]))) == 1024
    for bits in range(11):
        assert len(set(cells(x[:, :2], [2**bits, 2 ** (10 - bits)]))) == 1024


def test_scrambled_sobol_has_owens_variance_and_near_normal_errors():
    # Owen's points are independent and uniform in their 64 strata. A linear scrambling has
    # the same variance, but an excess kurtosis that grows with n.
    errors = ndtr(draw(64, 1, sampler="sobol", batches=20_000)).mean(axis=(1, 2)) - 0.5
    assert np.mean(errors**2) * 12 * 64**3 == pytest.approx(1, abs=4 * np.sqrt(2 / 20_000))
    assert abs(stats.kurtosis(errors)) < 0.5


@pytest.mark.parametrize("start", [0, 1800 * 10**9])
def test_scrambled_halton_is_still_stratified(start):
    x = rows_at(start, 1800, 2**53, 200, sampler="halton")
    assert len(set(cells(x[:, :3], [8, 9, 25]))) == 1800
    assert len(set(cells(x[:1223, 199:], [1223]))) == 1223  # The 200th prime.


def test_scrambling_cures_haltons_correlations():
    def worst(**options):
        x = draw(1000, 250, sampler="halton", **options)
        return np.abs(np.corrcoef(x.T) - np.eye(250)).max()

    assert worst(scramble=False) > 0.99
    assert worst() < 5.5 / np.sqrt(1000)


@pytest.mark.parametrize("n", [10, 1026, 70_000])
@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("scramble", [False, True])
@pytest.mark.parametrize("grid", ["midpoint", "interior"])
def test_every_systematic_column_holds_the_whole_grid(grid, scramble, antithetic, n):
    x = draw(n, 3, sampler="systematic", grid=grid, scramble=scramble, antithetic=antithetic)
    i = np.arange(1, n + 1)
    expected = (i - 0.5) / n if grid == "midpoint" else i / (n + 1)
    for column in np.sort(x, axis=0).T:
        assert_allclose(ndtr(column), expected, rtol=0, atol=1e-15)
        assert_array_equal(column, -column[::-1])


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("n", [10, 70_000])
def test_scrambling_puts_a_systematic_point_anywhere_in_each_cell(n, antithetic):
    x = draw(n, 3, sampler="systematic", antithetic=antithetic)
    cells, places = np.divmod(n * ndtr(np.sort(x, axis=0)), 1)
    assert (np.arange(n) == cells.T).all()
    assert stats.kstest(places[: n // 2].ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("antithetic", [False, True])
def test_systematic_batches_differ_and_have_no_bias(antithetic):
    x = draw(64, 1, sampler="systematic", antithetic=antithetic, batches=4000)[..., 0]
    calls = np.maximum(x - 1, 0).mean(axis=1)
    assert 0 < calls.std() < 0.01  # Plain rows have 0.033.
    assert stats.ttest_1samp(calls, stats.norm.pdf(1) - stats.norm.sf(1)).pvalue > 0.01


def test_only_the_first_unscrambled_systematic_column_is_in_order():
    x = draw(1001, 3, sampler="systematic", scramble=False)
    assert (np.diff(x, axis=0) > 0).all(axis=0).tolist() == [True, False, False]


@pytest.mark.parametrize("n", [100, 1100, 20_000])
def test_systematic_correlations_are_those_of_independent_shuffles(n):
    x = draw(n, 60, sampler="systematic")
    correlations = np.corrcoef(x.T)[np.triu_indices(60, 1)]
    assert stats.kstest(correlations * np.sqrt(n - 1), "norm").pvalue > 1e-3


@pytest.mark.parametrize("per_circle", [1, 3, 4, 3000])
def test_unscrambled_circles_follow_their_formula(per_circle):
    circles = 72_000 // per_circle
    radii = np.sqrt(stats.chi2.ppf((np.arange(circles) + 0.5) / circles, 2))
    turns = (qmc.Halton(1, scramble=False).random(circles) + np.arange(per_circle)) / per_circle
    expected = (radii[:, None] * np.exp(2j * np.pi * turns)).ravel()
    x = draw(72_000, 2, sampler="circles", per_circle=per_circle, scramble=False)
    assert_allclose(x[:, 0] + 1j * x[:, 1], expected, rtol=1e-12)


@pytest.mark.parametrize("antithetic", [False, True])
def test_scrambled_circles_keep_their_radii_and_spacing(antithetic):
    x = draw(600, 2, sampler="circles", per_circle=6, antithetic=antithetic)
    circles = (x[:, 0] + 1j * x[:, 1]).reshape(100, 6)
    levels = stats.chi2.cdf(np.abs(circles[:, 0]) ** 2, 2)
    assert_allclose(np.sort(levels), (np.arange(100) + 0.5) / 100, rtol=1e-13)
    steps = np.angle(circles / circles[:, :1]) * 6 / (2 * np.pi)
    assert_allclose(steps, steps.round(), rtol=0, atol=1e-13)
    assert (np.sort(steps.round() % 6) == np.arange(6)).all()
