"""Each distribution's draws against its density, and the figures of Kutsuwa et al. (1972).

The densities are written out here from the paper, and share nothing with the samplers.
"""

import math
import pickle

import numpy as np
import pytest
from drawing import job_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats

import rvdask
from rvdask.kinds.simplex.laws import DISTRIBUTIONS, dirichlet, kutsuwa, marginal, simplex_from_job
from rvdask.kinds.simplex.reference import simplex_reference
from rvdask.model.reference import Reference
from rvdask.options import SIMPLEX_NAMES
from rvdask.sampling.streams import Purpose, Streams

#: Each KS test is seeded. At this level, one set of seeds in a hundred would fail any of them.
LEVEL = 1e-4

PARAMETERS = {
    "dirichlet": {"alpha": 0.4},
    "exponential": {},
    "normal": {"sigma": 0.08},
    "triangular": {"sigma": 0.1},
    "piecewise": {},
    "two-state": {"base": 0.05},
    "marginal-exponential": {},
    "marginal-normal": {"sigma": 0.06},
}


def draw(n, **options):
    return rvdask.probability_vectors(n, seed=1, scheduler="synchronous", **options).values


def stream():
    return Streams(1).states(Purpose.SIMPLEX, range(1))


def assert_follows(values, cdf):
    count = len(values)
    steps = np.arange(count) / count - cdf(np.sort(values))
    distance = max(steps.max() + 1 / count, -steps.min())
    assert stats.kstwobign.sf(distance * math.sqrt(count)) > LEVEL


def entries(published, quantity):
    found = [entry for entry in published["reproduced"] if entry["quantity"] == quantity]
    assert found
    return found


def cut_exponential(states):
    """The density on [0, 1] that is proportional to exp(-a u) and has the mean 1 / states."""
    a = optimize.brentq(lambda a: stats.truncexpon.mean(a, scale=1 / a) - 1 / states, 1, 2 * states)
    return stats.truncexpon(a, scale=1 / a)


def parent(law, states, sigma=None, width=3):
    """The paper's density g, up to a factor, and the ends of its support."""
    centre = 1 / states
    if law == "normal":
        reach, density = width * sigma, stats.norm(centre, sigma).pdf
    elif law == "triangular":
        reach, density = 2.355 * sigma, lambda x: 0.426427 - 0.181105 * abs(x - centre) / sigma
    else:
        pieces = {
            5: [(0, 0.374467, lambda x: 8 * np.exp(-8 * x)), (0.8, 0.9, 0.4), (2.5, 5.5, 0.01 / 3)],
            8: [
                (0, 0.4, lambda x: 8 * np.exp(-8 * x)),
                (0.4, 2.2, lambda x: 0.04074 - 0.01852 * x),
            ],
            10: [
                (0, 0.351, lambda x: 10 * np.exp(-10 * x)),
                (0.4, 1.2, lambda x: 0.1125 - 0.09375 * x),
            ],
        }[states]
        starts, ends, forms = zip(*pieces, strict=True)

        def density(x):
            inside = [(a <= x) & (x <= b) for a, b in zip(starts, ends, strict=True)]
            return np.piecewise(x, inside, forms)

        return density, 0, ends[-1]
    return density, max(centre - reach, 0), centre + reach


def component_cdf(law, states, **options):
    """P(X / (X + S) <= u) = P(S >= X (1 - u) / u), where S sums the other draws from g."""
    density, low, high = parent(law, states, **options)
    cells = 2**15
    step = (high - low) / cells
    x = low + step * (np.arange(cells) + 0.5)
    masses = density(x).clip(min=0)
    rest = masses = masses / masses.sum()
    for _ in range(states - 2):
        rest = signal.fftconvolve(rest, masses)
    ends = (states - 1) * x[0] + step * (np.arange(len(rest)) + 0.5)
    above = 1 - np.cumsum(rest)
    u = np.linspace(low / (low + ends[-1]), high / (high + ends[0]), 1001)[1:]
    # Fewer nodes serve for X, but a small u needs them close together near 0.
    starts = np.unique((cells * np.linspace(0, 1, 4096, endpoint=False) ** 2).astype(int))
    x = np.add.reduceat(x, starts) / np.diff([*starts, cells])
    masses = np.add.reduceat(masses, starts)
    table = np.interp(np.outer((1 - u) / u, x), ends, above, left=1) @ masses
    return lambda values: np.interp(values, [0, *u], [0, *table])


NORMALISED = [
    ("normal", 3, {"sigma": 0.08, "width": 2}),
    ("normal", 5, {"sigma": 0.2}),  # Cut at 0.
    ("triangular", 2, {"sigma": 0.1}),
    ("triangular", 8, {"sigma": 0.2}),  # Cut at 0.
    ("piecewise", 5, {}),
    ("piecewise", 8, {}),
    ("piecewise", 10, {}),
]


@pytest.mark.parametrize(("law", "states", "options"), NORMALISED)
def test_normalised_draws_and_their_tabulated_cdf_match_the_papers_density(law, states, options):
    x, cdf = draw(200_000, law=law, states=states, **options), component_cdf(law, states, **options)
    assert_follows(x[:, 0], cdf)
    assert_follows(x[:, -1], cdf)
    job = job_of("simplex", {"n": 1, "law": law, "states": states, **options})
    u = np.linspace(0, 1, 501)
    assert_allclose(simplex_from_job(job).marginal(0).cdf(u), cdf(u), rtol=0, atol=1e-4)


@pytest.mark.parametrize("states", [2, 5, 40])
def test_exponential_is_the_flat_dirichlet(states):
    x = draw(100_000, law="exponential", states=states)
    assert_follows(x[:, 1], lambda u: 1 - (1 - u) ** (states - 1))
    assert_array_equal(x[:100], draw(100, states=states))
    assert_array_equal(x[:100], draw(100, alpha=np.ones(states)))


def test_the_exponential_values_are_right_in_the_body_and_in_the_tail():
    values = np.empty(4_000_000)
    dirichlet._exponentials(values, stream())
    assert_follows(values, stats.expon.cdf)
    edges = [0, 1e-4, 1e-3, 1e-2, 1, 6, 8, 9, 10, 11, 12, np.inf]
    expected = len(values) * np.diff(stats.expon.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > LEVEL


@pytest.mark.parametrize("alpha", [(0.05, 0.5, 1, 2.5, 40), (0.3, 0.3, 0.3), (1e12, 1e12, 1e11)])
def test_dirichlet_components_and_their_ratios_are_beta(alpha):
    x = draw(50_000, alpha=alpha)
    for values, own in zip(x.T, alpha, strict=True):
        law = stats.beta(own, sum(alpha) - own)
        assert_follows(values, law.cdf if own < 1e6 else stats.norm(law.mean(), law.std()).cdf)
    if alpha[0] < 1e6:
        assert_follows(x[:, 0] / (x[:, 0] + x[:, 2]), stats.beta(alpha[0], alpha[2]).cdf)


@pytest.mark.parametrize("tiny", [1e-5, 1e-100])
def test_tiny_alphas_give_finite_rows_with_the_right_means(tiny):
    x = draw(10_000, alpha=[tiny, tiny, 2 * tiny])
    assert np.abs(x.sum(axis=1) - 1).max() <= 1e-14
    assert_allclose(x.mean(axis=0), [0.25, 0.25, 0.5], rtol=0, atol=4 * 0.5 / math.sqrt(len(x)))


@pytest.mark.parametrize(("states", "base"), [(2, 0.2), (5, 0), (6, 0.1)])
def test_two_state_raises_two_states_above_the_base_uniformly(states, base):
    x = draw(60_000, law="two-state", states=states, base=base)
    raised = x != base
    assert_array_equal(raised.sum(axis=1), 2)
    assert_follows(x[raised[:, 0], 0], stats.uniform(base, 1 - states * base).cdf)
    pairs = np.unique(raised @ 2 ** np.arange(states), return_counts=True)[1]
    assert len(pairs) == math.comb(states, 2)
    assert states == 2 or stats.chisquare(pairs).pvalue > LEVEL


@pytest.mark.parametrize(("states", "n"), [(3, 10**6), (5, 10**6), (10, 200_000), (50, 100_000)])
@pytest.mark.parametrize("law", ["marginal-exponential", "marginal-normal"])
def test_the_marginal_distributions_pass_ks_in_long_samples(law, states, n):
    if law == "marginal-normal":
        options, wanted = {"sigma": 0.3 / states}, stats.norm(1 / states, 0.3 / states)
        low, high = wanted.cdf([0.1 / states, 1.9 / states])

        def cdf(u):
            return (wanted.cdf(u) - low) / (high - low)
    else:
        options, cdf = {}, cut_exponential(states).cdf
    x = rvdask.probability_vectors(n, law=law, states=states, seed=1, **options)
    for values in x[:, [0, -1]].values.T:
        assert_follows(values, cdf)


@pytest.mark.parametrize(("states", "sigma", "width"), [(2, 0.2, 2.5), (5, 0.2, 1), (4, 1, 0.01)])
def test_marginal_normal_may_reach_down_to_zero(states, sigma, width):
    x = draw(50_000, law="marginal-normal", states=states, sigma=sigma, width=width)
    assert_follows(x[:, 0], stats.truncnorm(-width, width, 1 / states, sigma).cdf)


def test_marginal_exponential_of_two_states_is_uniform():
    assert_follows(draw(50_000, law="marginal-exponential", states=2)[:, 0], lambda u: u)


@pytest.mark.parametrize("states", [3, 4, 7, 500])
def test_the_rings_sum_to_one_before_any_division(states):
    x = np.empty((600_000 // states, states))
    marginal._exponential_vectors(x, marginal.exponential_rate(states), stream())
    assert np.abs(x.sum(axis=1) - 1).max() < 1e-13
    marginal._normal_vectors(x, 0.3 / states, 3.0, stream())
    assert np.abs(x.sum(axis=1) - 1).max() < 1e-13


def test_the_papers_exponential_constants(published):
    (a,), (c,) = (entries(published, f"truncated_exponential_{name}") for name in "ac")
    rate = marginal.exponential_rate(5)
    assert rate == pytest.approx(a["published"], abs=a["tolerance"])
    assert 1 / (1 - math.exp(-rate)) == pytest.approx(c["published"], abs=c["tolerance"])
    x = draw(300_000, law="marginal-exponential", states=5)[:, 0]
    assert_follows(x, lambda u: c["published"] * (1 - np.exp(-a["published"] * u)))


def test_the_papers_generating_efficiencies(published):
    values = np.empty(4_000_000)
    for entry in entries(published, "generating_efficiency"):
        used = kutsuwa.NormalShares(5, 0.04, entry["parameters"]["c_p"]).parent.draw(
            values, stream()
        )
        efficiency = entry["published"]
        # The proposals for each value are geometric, and each takes two uniforms.
        error = efficiency * math.sqrt((1 - 2 * efficiency) / len(values))
        assert len(values) / used == pytest.approx(efficiency, abs=entry["tolerance"] + 3 * error)
    assert kutsuwa.Triangular(5, 0.1).parent.draw(values, stream()) == len(values)


def test_the_papers_table_1(published):
    table = entries(published, "xi")
    assert len(table) == 12
    for entry in table:
        given = entry["parameters"]
        law = {"law": "normal", "width": given["c_p"]} if "c_p" in given else {"law": "triangular"}
        x = draw(200_000, states=given["n"], sigma=given["sigma_fitted"], **law)
        xi = x.std() / given["sigma_fitted"]
        # The table takes the other draws' sum to be normal, which moves xi by up to 0.004.
        error = xi / math.sqrt(2 * len(x) * (given["n"] - 1))
        assert xi == pytest.approx(entry["published"], abs=0.004 + 3 * error)


@pytest.mark.parametrize("states", [5, 8, 10])
def test_the_papers_chi_square_passes_the_exact_marginal_and_not_the_piecewise_one(
    published, states
):
    (critical,) = entries(published, "chi2_critical_value")
    # Bins of equal chance, since at 10 states the top tenth of [0, 1] is all but empty.
    edges = cut_exponential(states).ppf(np.linspace(0, 1, 11))

    def chi_square(law):
        counts = np.histogram(draw(100_000, law=law, states=states)[:, 0], edges)[0]
        return stats.chisquare(counts).statistic

    assert chi_square("marginal-exponential") < critical["published"] < chi_square("piecewise")


@pytest.mark.parametrize("law", ["dirichlet", "marginal-exponential", "piecewise"])
def test_nonzeros_puts_the_distribution_on_a_fair_choice_of_states(law):
    x = draw(56_000, law=law, states=8, nonzeros=5)
    held = x > 0
    assert_array_equal(held.sum(axis=1), 5)
    supports = held @ 2 ** np.arange(8)
    counts = np.unique(supports, return_counts=True)[1]
    assert len(counts) == math.comb(8, 5)
    assert stats.chisquare(counts).pvalue > LEVEL
    neighbours = stats.contingency.crosstab(held[::2, 0], held[1::2, 0]).count
    assert stats.chi2_contingency(neighbours).pvalue > LEVEL
    assert_array_equal(np.sort(x)[:, 3:], np.sort(draw(len(x), law=law, states=5)))


def test_one_nonzero_gives_deterministic_transitions():
    x = rvdask.transition_matrices(200, states=4, nonzeros=1, seed=1).values
    assert_array_equal(np.sort(x), np.broadcast_to([0, 0, 0, 1], x.shape))
    assert x.any(axis=0).all()


@pytest.mark.parametrize("law", PARAMETERS)
def test_every_distribution_is_exchangeable_and_stays_on_the_simplex(law):
    x = draw(50_000, law=law, states=5, **PARAMETERS[law])
    assert x.min() >= 0
    assert x.max() <= 1
    assert np.abs(x.astype(np.longdouble).sum(axis=1) - 1).max() <= 1e-14
    assert_allclose(np.corrcoef(x.T)[np.triu_indices(5, 1)], -1 / 4, rtol=0, atol=0.02)
    assert_array_equal(draw(50, law=law, states=5, **PARAMETERS[law]), x[:50])


@pytest.mark.parametrize(
    "options",
    [
        {"law": "exponential"},
        {"alpha": 1e12},
        {"alpha": 1e-3},
        {"law": "normal", "sigma": 1e-9},
        {"law": "two-state", "base": 0.9999e-4},
        {"law": "marginal-exponential"},
        {"law": "marginal-normal", "sigma": 3e-5},
    ],
)
def test_sums_hold_at_the_most_states(options):
    x = draw(20, states=10_000, **options)
    assert x.min() >= 0
    assert max(abs(math.fsum(row) - 1) for row in x) <= 1e-14


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "options",
    [
        *({"law": law, "states": 5, **options} for law, options in PARAMETERS.items()),
        {"law": "marginal-exponential", "states": 2},
        {"law": "two-state", "states": 9, "nonzeros": 4, "base": 0.1},
        {"law": "normal", "states": 9, "nonzeros": 3, "sigma": 0.1},
        {"states": 4, "nonzeros": 1},
        {"alpha": [2e-3, 1e-3, 4e-3]},
        {"around": [0.1, 0, 0.9], "concentration": 7},
    ],
    ids=str,
)
def test_the_stated_component_distribution_is_that_of_the_draws(options, dtype):
    x = draw(20_000, dtype=dtype, **options)
    job = job_of("simplex", {"n": len(x), **options})
    for column in (0, 1):
        law, values = (
            pickle.loads(pickle.dumps(simplex_from_job(job).marginal(column))),
            x[:, column],
        )
        below, above = law.bracket(values)
        ranks = np.random.default_rng(0).uniform(below, np.maximum(below, above))
        assert_follows(ranks, lambda u: u)
        squares = (values.astype(float) - law.mean) ** 2
        assert abs(values.mean(dtype=float) - law.mean) <= 4 * law.sd / math.sqrt(len(x))
        assert abs(squares.mean() - law.sd**2) <= 4 * squares.std() / math.sqrt(len(x))


def test_a_matrix_entry_has_the_distribution_of_its_own_row():
    options = {"around": [[0.5, 0.5, 0], [0.1, 0.6, 0.3], [0, 0, 1]], "concentration": [4, 20, 1]}
    job = job_of("markov", {"n": 100, **options})
    u = np.linspace(0, 1, 11)
    assert_allclose(
        simplex_from_job(job).marginal(5).cdf(u), stats.beta(6, 14).cdf(u), rtol=0, atol=1e-14
    )
    assert simplex_from_job(job).marginal(5).sd == pytest.approx(stats.beta(6, 14).std())
    assert simplex_from_job(job).marginal(2).atoms == {0: 1}
    assert simplex_from_job(job).marginal(8).atoms == {1: 1}


def test_every_name_has_one_class_that_reads_its_own_settings_back():
    assert tuple(DISTRIBUTIONS) == SIMPLEX_NAMES == tuple(PARAMETERS)
    for name, options in PARAMETERS.items():
        job = job_of("simplex", {"n": 1, "law": name, "states": 9, "nonzeros": 5, **options})
        settings = simplex_from_job(job).settings
        assert settings.items() >= {"law": name, "nonzeros": 5, **options}.items()
        assert settings.items() <= job.items()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_values_that_pile_up_on_a_bound_are_spread_evenly(dtype):
    """Without a sample's noise, a bias that only millions of rows would show is plain."""
    job, levels = (
        {"law": "dirichlet", "states": "ab", "alpha": 0.01},
        np.arange(0.5, 20_000) / 20_000,
    )
    target = Reference(names=("a",), mean=np.ones(1) / 2, cov=np.eye(1), count=1, dtype=dtype)
    component = simplex_from_job(job).marginal(0)
    law = simplex_reference(target, 2, "dirichlet", [component]).marginals[0]
    tails = stats.beta.ppf(np.minimum(levels, 1 - levels), 0.01, 0.01)
    low, high = law.bracket(np.where(levels < 0.5, tails, 1 - tails).astype(dtype))
    points = np.linspace(0, 1, 201)[:, None]
    spread = ((points - low) / np.maximum(high - low, 1e-12)).clip(0, 1).mean(axis=1)
    assert np.abs(spread - points[:, 0]).max() < 2 / len(levels)
