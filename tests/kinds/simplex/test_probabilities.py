"""Vectors and matrices through the API: their options, ``around``, and its exact mean."""

import logging
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import JOBS
from drawing import job_of
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds.simplex.examples import ABOUT_CHAIN, CHAIN, NAMES, assert_exact, assert_on_simplex
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from oracle import read
from scipy import stats

import rvdask
from rvdask import InputError, probability_vectors, transition_matrices
from rvdask.core.transform import Unchanged
from rvdask.kinds.simplex import transform as simplex
from rvdask.kinds.simplex.guarantee import ProbabilityGuarantee


def resolved(around, **options):
    options = {"n": 1000, "concentration": 500, "around": around} | options
    return job_of("markov", options)


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "rvdask")
    return caplog


@pytest.fixture
def passes(monkeypatch):
    """The parameters of each pass that a fit has asked for."""
    tried, fit = [], simplex.Reweight.fit

    def counted(self, measure):
        return fit(self, lambda parameters: tried.append(parameters) or measure(parameters))

    monkeypatch.setattr(simplex.Reweight, "fit", counted)
    return tried


def test_results_are_lazy_and_labelled():
    x = probability_vectors(10**11, states=3, seed=1)
    assert x.dims == ("sample", "state")
    assert list(x.state.values) == ["s0", "s1", "s2"]
    assert_on_simplex(x[-5:].values)
    m = transition_matrices(7, states=NAMES, seed=1)
    assert m.dims == ("sample", "from_state", "to_state")
    assert list(m.from_state.values) == list(m.to_state.values) == NAMES


def test_the_rows_of_a_matrix_are_independent_vectors_of_the_distribution():
    x = transition_matrices(20_000, alpha={"a": 1, "b": 3}, seed=1).values
    for row in (0, 1):
        assert stats.kstest(x[:, row, 0], "beta", (1, 3)).pvalue > 1e-3
    assert stats.spearmanr(x[:, 0, 0], x[:, 1, 0]).pvalue > 1e-3


def test_the_rating_matrix_is_met_in_a_few_passes(data, notes, passes):
    path = data / "jlt1997_transition.csv"
    table = pd.read_csv(path, index_col=0)
    around = table.div(table.sum(axis=1), axis=0).to_numpy()
    x = transition_matrices(10_000, around=path, concentration=500, seed=1)
    assert list(x.from_state.values) == list(x.to_state.values) == list(table.index)
    assert_exact(x.values, around)
    assert len(passes) <= 4
    assert "rescaled the rows 'A', 'BBB', 'BB', 'B', 'CCC'" in notes.text
    assert "16 zeros stay zero" in notes.text
    assert "'D' stays absorbing" in notes.text
    assert np.linalg.matrix_power(x.values.mean(axis=0), 5)[3, 7] == pytest.approx(
        0.04474588, abs=5e-9
    )
    # NumPy's own Dirichlet rows give the same spread of the five-year default probability.
    rng = np.random.default_rng(1)
    plain = np.stack([rng.dirichlet(500 * row, len(x)) for row in around], axis=1)
    ours, theirs = (np.linalg.matrix_power(m, 5)[:, 3, 7] for m in (x.values, plain))
    assert stats.ks_2samp(ours, theirs).pvalue > 0.01


@pytest.mark.parametrize("exact", [False, True])
def test_each_row_scatters_as_a_dirichlet_of_its_own_concentration(exact):
    concentration = {"down": 1, "slow": 200, "up": 20}
    x = transition_matrices(
        20_000, around=CHAIN, states=NAMES, concentration=concentration, exact=exact, seed=1
    ).values
    assert stats.kstest(x[:, 0, 2], "beta", (0.4, 19.6)).pvalue > 1e-3
    assert stats.kstest(x[:, 1, 0], "beta", (50, 150)).pvalue > 1e-3
    assert_array_equal(x[:, 1, 2], 0)
    assert (x[:, 2] == [0, 0, 1]).all()
    assert (np.abs(x.mean(axis=0) - CHAIN).max() <= 1e-12) == exact


def test_exact_only_weights_the_components_of_the_plain_draws():
    options = {"around": [0.2, 0.3, 0.5], "concentration": 10, "seed": 1}
    ratio = (
        probability_vectors(100, **options) / probability_vectors(100, exact=False, **options)
    ).values
    ratio /= ratio[:, :1]
    assert_allclose(ratio, np.broadcast_to(ratio[0], ratio.shape), rtol=1e-14)


@pytest.mark.parametrize("n", [2, 3, 500])
@pytest.mark.parametrize("concentration", [1e-100, 1e-3, 1, 1e3, 1e12])
def test_the_mean_is_exact_even_where_draws_underflow(n, concentration):
    rare = [1e-3, 1e-6, 1e-9, 1e-12, 1e-17, 1e-300, 5e-324, 0]
    for around in ([1 - math.fsum(rare), *rare], [0.25, 0.25, 0.5]):
        x = probability_vectors(
            n, around=around, concentration=concentration, seed=1, scheduler="synchronous"
        )
        assert_exact(x.values, around)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    n=st.integers(2, 200),
    states=st.integers(2, 12),
    power=st.floats(-4, 6),
    seed=st.integers(0, 10**6),
)
def test_any_sparse_and_lopsided_chain_is_met(n, states, power, seed):
    rng = np.random.default_rng(seed)
    around = 10 ** rng.uniform(-10, 0, (states, states)) * (rng.random((states, states)) < 0.6)
    around[np.arange(states), rng.integers(states, size=states)] = 1
    around /= around.sum(axis=1, keepdims=True)
    x = transition_matrices(
        n, around=around, concentration=10**power, seed=seed, scheduler="synchronous"
    )
    assert_exact(x.values, around)


@pytest.mark.parametrize(("n", "thin"), [(20, 1e-3), (100, 5e-4)])
def test_a_thin_entry_follows_its_distribution_as_closely_as_in_a_plain_sample(n, thin):
    around, levels = np.array([0.9, 0.1 - thin, thin]), np.array([[0.25], [0.5], [0.75], [0.95]])
    quantiles = stats.beta.ppf(levels, 10 * around, 10 * (1 - around))[:, None]

    def errors(exact):
        job = {"around": around, "concentration": 10, "exact": exact}
        samples = (probability_vectors(n, **job, seed=seed).values for seed in range(40))
        return np.linalg.norm([(x < quantiles).mean(axis=1) - levels for x in samples], axis=0)

    assert (errors(True) <= 1.2 * errors(False)).all()


def test_a_fit_that_does_not_converge_is_refused_and_writes_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(simplex, "MAX_PASSES", 1)
    with pytest.raises(InputError, match="use exact=False"):
        transition_matrices(100, out=tmp_path / "m.zarr", **ABOUT_CHAIN)
    assert not list(tmp_path.iterdir())


def test_float32_is_the_float64_result_rounded(tmp_path):
    x = transition_matrices(5, dtype="float32", out=tmp_path / "m.zarr", **ABOUT_CHAIN).values
    assert_array_equal(x, transition_matrices(5, **ABOUT_CHAIN).values.astype("float32"))
    assert rvdask.verify(tmp_path / "m.zarr").ok


@pytest.mark.parametrize(
    "options",
    [
        {"states": 3},
        {"alpha": "1,2,3"},
        {"alpha": "2,2,2", "nonzeros": 2},
        {"states": 3, "nonzeros": 1},
        {"states": ["1", "2"], "law": "normal", "sigma": 0.1},
        {"states": 4, "law": "two-state", "nonzeros": 2},
        {"around": "33.3,33.3,33.3;10,20,70;0,0,100", "concentration": "5,6,7"},
        {"around": np.random.default_rng(1).dirichlet([1] * 50, 50).round(5), "concentration": 1e6},
    ],
)
def test_a_resolved_job_resolves_to_itself(options):
    job = job_of("markov", {"n": 1000, **options})
    assert_equal(job_of("markov", {"n": 1000, **job}), job)


def test_labelled_inputs_align_by_label():
    frame = pd.DataFrame(CHAIN, NAMES, NAMES)
    assert_array_equal(resolved(frame[NAMES[::-1]])["around"], CHAIN)
    assert_array_equal(resolved(frame, states=NAMES[::-1])["around"], CHAIN[::-1, ::-1])
    for around in (frame.loc["up"], frame.loc[["up"]], frame.loc["up"].to_frame()):
        x = probability_vectors(100, around=around, states=NAMES[::-1], concentration=50, seed=1)
        assert_exact(x.values, CHAIN[0, ::-1])
    job = job_of("simplex", {"n": 1, "alpha": {"b": 2, "a": 1}, "states": "a,b"})
    assert_array_equal(job["alpha"], [1, 2])


def test_percent_is_recognised(notes):
    assert_allclose(resolved(100 * CHAIN)["around"], CHAIN, rtol=1e-15)
    assert "read as percent" in notes.text
    assert "rescaled" not in notes.text


@pytest.mark.parametrize(
    "row",
    [
        [0.33] * 3,
        [0.3333] * 3,
        [0.667, 0.167, 0.167],
        np.float32([1 / 3] * 3),
        np.float32([0.33] * 3),
    ],
)
def test_a_row_that_was_rounded_is_rescaled(row, notes):
    job = job_of("simplex", {"n": 9, "around": row, "concentration": 9})
    assert_allclose(job["around"], np.divide(row, math.fsum(row), dtype=float), rtol=1e-15)
    assert "rescaled" in notes.text


@pytest.mark.parametrize(
    ("around", "message"),
    [
        ("0.5,0.5;0.5,0.4", r"Row 's1' of around sums to 0.9, not 1"),
        ("0.1234,0.8766;0.5,0.499", r"Row 's1' .* explains only 0.0001\."),
        ("50,50,0;0.5,0.5,0;0,0,100", r"Row 's1' of around sums to 1, not 100"),
        ("1,0;0,0", r"Row 's1' of around sums to 0,"),
        ("0,0;0,0", r"Row 's0' of around sums to 0,"),
        (CHAIN.T, "transpose it"),
        ("1.1,-0.1;0,1", "holds -0.1 for 's0' to 's1'"),
        ("1e308,1e308;0,1", "holds 1e\\+308"),
        ([[0.5, np.nan], [0, 1]], "around"),
        (CHAIN[:2], "2 x 3.* an absorbing one too"),
        (CHAIN[0], "use probability_vectors"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), "header do not match.* lacks 'b'"),
        (np.eye(129), "at most 128 states.*exact=False"),
    ],
)
def test_a_matrix_that_cannot_work_is_refused(around, message):
    with pytest.raises(InputError, match=message):
        resolved(around)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": None}, "states is missing"),
        ({"states": 1}, "from 2 to 10,000"),
        ({"states": 10**15}, "from 2 to 10,000"),
        ({"alpha": 0}, r"alpha must be from 1e-100 to 1e\+12, not 0\."),
        ({"alpha": [1, 1, 0, 1, 1]}, "not 0 for 's2'.* give around"),
        ({"alpha": [1, 2]}, "alpha is for 2 states, but there are 5"),
        ({"alpha": [1, 2, 3, 4, 5], "nonzeros": 2}, "nonzeros does not apply"),
        (
            {"law": "exponential", "alpha": 1},
            "alpha does not apply to the distribution exponential",
        ),
        ({"sigma": 0.1}, "sigma does not apply to the distribution dirichlet"),
        ({"law": "triangular", "sigma": 0.1, "width": 2}, "width does not apply"),
        ({"base": 0}, "base does not apply"),
        ({"exact": True}, "exact does not apply without around"),
        ({"concentration": 5}, "concentration does not apply without around"),
        ({"law": "normal"}, "sigma is missing"),
        ({"law": "normal", "sigma": 0}, "sigma must be from 1e-09 to 1,"),
        ({"law": "normal", "sigma": 0.1, "width": 1e9}, "width must be from 0.01 to 10,"),
        ({"law": "marginal-normal", "sigma": 0.07}, "at most 0.06666666666667, not 0.07"),
        ({"law": "piecewise", "states": 6}, "5, 8 or 10 states, not 6"),
        ({"law": "piecewise", "nonzeros": 3}, "5, 8 or 10 nonzeros, not 3"),
        ({"law": "two-state", "base": 0.2}, "below 1/states = 0.2,"),
        ({"law": "two-state", "base": -0.1}, "at least 0"),
        ({"law": "two-state", "nonzeros": 3}, "gives two nonzeros"),
        ({"nonzeros": 6}, "from 1 to the 5 states"),
        ({"nonzeros": 1, "alpha": 2}, "a single 1"),
    ],
)
def test_a_distribution_that_cannot_work_is_refused_with_its_range(options, message):
    with pytest.raises(InputError, match=message):
        probability_vectors(10, **{"states": 5} | options)


def test_the_sigma_that_a_refusal_offers_is_accepted():
    x = probability_vectors(1000, states=5, law="marginal-normal", sigma=0.06666666666667, seed=1)
    assert_on_simplex(x.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "A single draw cannot be both random and exact"),
        ({"concentration": None}, "concentration is missing"),
        ({"concentration": -1}, "concentration must be from"),
        ({"concentration": [5, 5]}, "one number for a vector"),
        ({"law": "normal"}, "law does not apply with around"),
        ({"alpha": 2}, "alpha does not apply with around"),
        ({"nonzeros": 2}, "nonzeros does not apply with around"),
        ({"states": 3}, "around is for 2 states, but there are 3"),
        ({"around": CHAIN}, "transition_matrices"),
        ({"around": [0.5, 0.6]}, "^around sums to 1.1"),
        ({"around": np.full(1001, 1 / 1001)}, "at most 1,000 states"),
    ],
)
def test_a_scatter_that_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        probability_vectors(**{"n": 10, "around": [0.5, 0.5], "concentration": 5} | options)


def test_a_single_inexact_draw_is_allowed():
    assert_on_simplex(transition_matrices(1, exact=False, **ABOUT_CHAIN).values)


def test_the_markov_job_is_exact_and_says_what_it_kept(cli, out):
    done = cli("run", JOBS / "markov.toml", "--set", f"out={out}")
    assert "19 zeros stay zero" in done.err
    assert "'D' stays absorbing" in done.err
    assert_exact(read(out), pd.read_csv(JOBS / "ratings.csv", index_col=0).to_numpy() / 100)


@pytest.mark.parametrize("vector", [(0.5, 0.5 + 2e-14), (-1e-300, 1), (np.nan, 1)])
def test_a_vector_off_the_simplex_is_not_published_and_fails_verify(vector, monkeypatch, tmp_path):
    def spoil(self, parameters, raw, out):
        out[...] = raw.values
        out[0, 7] = vector

    monkeypatch.setattr(Unchanged, "apply", spoil)
    monkeypatch.setattr(Unchanged, "is_identity", False)
    with pytest.raises(rvdask.StoreError, match="not published"):
        probability_vectors(10, states=2, out=tmp_path / "refused.zarr")
    if np.isfinite(vector).all():
        with monkeypatch.context() as patch:
            patch.setattr(ProbabilityGuarantee, "violation", lambda *arguments: None)
            probability_vectors(10, states=2, out=tmp_path / "slipped.zarr")
        assert "does not sum to 1" in rvdask.verify(tmp_path / "slipped.zarr").problems[0]


CYCLE = [[0.1, 0.9, 0], [0, 0.1, 0.9], [0.9, 0, 0.1]]  # Its transpose is a valid matrix too.


@pytest.mark.parametrize(
    "around",
    [
        dict(zip("abc", CYCLE, strict=True)),
        {a: dict(zip("abc", row, strict=True)) for a, row in zip("abc", CYCLE, strict=True)},
        xr.DataArray(CYCLE, dims=("from_state", "to_state")).T,
    ],
)
def test_the_keys_of_around_are_the_states_moved_from(around):
    drawn = rvdask.transition_matrices(50, around=around, concentration=50, seed=1)
    assert_allclose(drawn.mean("sample"), CYCLE, rtol=0, atol=1e-12)
