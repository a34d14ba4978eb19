"""Every kind of result is judged against its own law: a sound one passes, and a wrong one fails."""

import numpy as np
import pytest
from catalog import kinds_in, needs
from scipy import stats

import rvdask
from rvdask import generate
from rvdask.core.schema import Schema

LOGNORMAL = {"distribution": "lognormal", "mu": 0, "sigma": 1}
MIXED = [stats.beta(2, 5), stats.gamma(2), stats.t(5), LOGNORMAL, stats.uniform()]
SINGULAR = {"mean": [1, 5, -2], "cov": [[4, 0, 2], [0, 0, 0], [2, 0, 1]]}
CHAIN = [[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.0, 0.0, 1.0]]

GENERATED = {
    "plain": {"k": 4, "corr": 0.5, "exact": False},
    "one component": {"k": 1},
    "two rows": {"n": 2, "k": 1},
    "barely enough rows": {"n": 51, "k": 50},
    "fewer rows than components": {"n": 20, "k": 50, "exact": False},
    "ddof 0": {"k": 2, "ddof": 0},
    "singular": SINGULAR,
    "singular and plain": SINGULAR | {"exact": False},
    "all constant": {"mean": [1, 5], "cov": np.zeros((2, 2))},
    "all but singular": {"k": 3, "corr": 1 - 1e-12},
    "float32": {"mean": [1000, 5, 1], "sd": [1, 0.01, 1e5], "corr": 1 - 1e-9, "dtype": "float32"},
    "antithetic": {"k": 6, "antithetic": True, "exact": False},
    "sobol": {"n": 1024, "k": 8, "sampler": "sobol"},
    "halton": {"k": 8, "sampler": "halton", "exact": False},
    "systematic": {"k": 5, "sampler": "systematic", "exact": False},
    "circles": {"k": 2, "sampler": "circles"},
    "exact batches": {"n": 6, "k": 3, "batches": 500, "exact": True},
    "plain batches": {"n": 6, "k": 3, "batches": 500, "exact": False},
    "t": {"k": 3, "corr": 0.5, "df": 5},
    "t, few rows": {"n": 200, "k": 20, "df": 5},
    "t without a fourth moment": {"k": 3, "df": 2.5, "exact": False},
    "marginals": {"marginals": MIXED, "corr": 0.4},
    "marginals, float32": {"marginals": MIXED, "rank_corr": 0.9, "dtype": "float32"},
    "heavy and close": {"marginals": [LOGNORMAL] * 3, "corr": 0.95},
    "normal ranks": {"k": 3, "rank_corr": 0.5},
    "same ranks": {"marginals": [LOGNORMAL, stats.expon()], "rank_corr": 1, "exact": False},
    "piled on a bound": {
        "marginals": [stats.beta(0.05, 0.05), stats.gamma(0.01, loc=3), stats.norm()],
        "rank_corr": 0.8,
        "exact": False,
    },
    "discrete": {
        "marginals": [stats.poisson(2), stats.bernoulli(0.3), stats.expon()],
        "rank_corr": 0.6,
        "exact": False,
    },
}
VECTORS = {
    "dirichlet": {"alpha": [0.5, 2, 3]},
    "tiny alpha": {"alpha": [1e-5, 1e-5, 2e-5]},
    "float32 vectors": {"alpha": [0.01, 0.01, 0.02], "dtype": "float32"},
    "normal": {"states": 5, "law": "normal", "sigma": 0.05},
    "triangular": {"states": 5, "law": "triangular", "sigma": 0.1},
    "piecewise": {"states": 5, "law": "piecewise"},
    "two-state": {"states": 5, "law": "two-state", "base": 0.1},
    "marginal-exponential": {"states": 5, "law": "marginal-exponential"},
    "marginal-normal": {"states": 5, "law": "marginal-normal", "sigma": 0.04},
    "sparse": {"states": 8, "nonzeros": 2},
    "around": {"around": [0.2, 0, 0.8], "concentration": 30},
}
MATRICES = {
    "chain": {"around": CHAIN, "concentration": 50},
    "wide": {"n": 30, "states": 80},
}
SOUND = {
    name: (function, {"n": 1000} | options)
    for function, cases in (
        ("generate", GENERATED),
        ("probability_vectors", VECTORS),
        ("transition_matrices", MATRICES),
    )
    for name, options in cases.items()
}


def sound(name):
    function, options = SOUND[name]
    return getattr(rvdask, function), options


def case(name, *values):
    return pytest.param(name, *values, marks=needs(*kinds_in(SOUND[name][0])))


def report(x, **options):
    return rvdask.report(x, scheduler="synchronous", **options)


@pytest.mark.parametrize("name", [case(name) for name in SOUND])
@pytest.mark.sweep
def test_a_sound_result_passes_both_lazy_and_stored(name, out):
    function, options = sound(name)
    function(seed=1, out=out, **options)
    stored, lazy = report(out), report(function(seed=1, **options))
    assert stored.ok, stored.verdict
    assert lazy.verdict == stored.verdict
    found = stored.to_dict()
    assert found["target"] == "as recorded in the store"
    assert found["tests"] or name == "all constant"
    assert stored.verdict in str(stored)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("plain", {"corr": 0.3}),
        ("plain", {"mean": 0.2}),
        ("plain", {"sd": 1.15}),
        ("plain", {"df": 6}),
        ("t", {"df": None}),
        ("marginals", {"corr": 0.39}),
        ("heavy and close", {"marginals": "normal", "k": 3, "mean": 1.6487, "sd": 2.1612}),
        ("same ranks", {"marginals": [LOGNORMAL, stats.gamma(1.3)]}),
        ("discrete", {"marginals": [stats.poisson(2.4), stats.bernoulli(0.3), stats.expon()]}),
        case("dirichlet", {"alpha": [1, 4, 6]}),
        case("tiny alpha", {"alpha": [2e-5, 1e-5, 1e-5]}),
        case("normal", {"sigma": 0.07}),
        case("two-state", {"base": 0.05}),
        case("sparse", {"nonzeros": 3}),
        case("chain", {"concentration": 20}),
    ],
)
def test_the_rows_of_another_job_are_flagged(name, other):
    function, options = sound(name)
    options = options | {"n": 4000, "seed": 1}
    impostor = function(**options).copy(data=function(**options | other).values)
    assert not report(impostor).ok


def test_the_right_marginals_in_the_wrong_copula_are_flagged():
    t = generate(4000, k=2, df=3, exact=False, seed=1).values
    x = stats.expon.ppf(stats.t.cdf(t * 3**0.5, 3))
    found = report(x, marginals=[stats.expon()] * 2).to_dict()
    assert min(t["pvalue"] for t in found["tests"] if t["kind"] == "marginal") > 0.01
    assert not found["ok"]


@pytest.mark.parametrize(
    ("name", "where", "value"),
    [
        ("singular and plain", 1, 5.01),
        ("singular and plain", 2, 0.0),
        ("same ranks", 1, -0.1),
        case("dirichlet", 0, 0.5),
        case("chain", (0, 2), 0.01),
    ],
)
def test_one_impossible_row_is_flagged(name, where, value):
    function, options = sound(name)
    x = function(seed=1, **options).load()
    x.values[17][where] = value
    found = report(x).to_dict()
    assert "1 row is impossible" in found["verdict"]
    assert (found["outliers"]["rows"][0], found["outliers"]["distances"][0]) == (17, None)


def test_an_exact_result_that_was_nudged_is_flagged():
    x = generate(1000, k=2, seed=1).load()
    x.values[0, 0] += 1e-5
    assert "not exact" in report(x).verdict


@pytest.mark.parametrize(
    "law",
    [
        {"df": 5, "corr": 0.5, "k": 3},
        {"marginals": MIXED, "corr": 0.4},
        {"marginals": {"a": LOGNORMAL, "b": stats.expon()}, "rank_corr": 0.7},
        {"marginals": {"distribution": "gamma", "mean": 2, "sd": 1}, "k": 2},
    ],
)
def test_bare_values_are_judged_by_the_law_that_is_given(law):
    x = generate(4000, seed=1, **law).values
    assert report(x, **law).ok
    assert not report(x).ok


def test_a_t_needs_no_target():
    assert all(
        report(generate(2000, k=3, df=3, exact=False, seed=s).values, df=3).ok for s in (1, 2)
    )


@pytest.mark.parametrize("name", ["t without a fourth moment", "discrete", case("sparse")])
@pytest.mark.sweep
def test_pvalues_are_uniform_under_other_laws(name):
    function, options = sound(name)
    reports = (report(function(**options | {"n": 250, "seed": seed})) for seed in range(100))
    pvalues = np.array([[test["pvalue"] for test in r.to_dict()["tests"]] for r in reports])
    least = min(stats.kstest(column, "uniform").pvalue for column in pvalues.T)
    assert least > 0.01 / pvalues.shape[1]


def test_mirrored_pairs_count_once():
    x = generate(1000, k=2, antithetic=True, exact=False, seed=1)
    whole, half = (
        {test["kind"]: test for test in found.to_dict()["tests"]}
        for found in (report(x), report(x.values[::2], k=2))
    )
    assert whole["sum_of_squares"]["pvalue"] == pytest.approx(half["sum_of_squares"]["pvalue"])
    assert whole["mean"]["by_construction"]


def test_a_marginal_without_a_description_is_left_untested_and_said_so(out):
    histogram = stats.rv_histogram(([1, 2, 1], [0, 1, 2, 3]), density=True)
    generate(1000, marginals=[histogram, stats.expon()], corr=0.3, seed=1, out=out)
    found = report(out).to_dict()
    assert found["ok"]
    assert {tuple(test["components"]) for test in found["tests"]} == {("x1",)}
    assert any("no description" in remark for remark in found["remarks"])


@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("generate", {"k": 40, "corr": 0.5}),
        ("generate", {"k": 40, "corr": 0.5, "marginals": {"distribution": "uniform"}}),
        pytest.param(
            "transition_matrices",
            {"around": np.full((40, 40), 1 / 40), "concentration": 400},
            marks=needs("simplex"),
        ),
    ],
)
def test_an_array_that_has_only_a_digest_of_its_target_says_so(function, options, monkeypatch):
    monkeypatch.setattr(Schema.records, "__defaults__", (1000,))
    found = report(getattr(rvdask, function)(400, seed=1, **options)).to_dict()
    assert found["ok"]
    assert "sample's own" in found["target"]
    assert any("digest" in remark for remark in found["remarks"])
