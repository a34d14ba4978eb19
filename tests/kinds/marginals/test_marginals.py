"""`generate` with marginals: moments, supports and distributions, judged from the values alone."""

import json
import logging
import tomllib

import numpy as np
import pandas as pd
import pytest
from cases import JOBS, pair
from drawing import job_of, model_of
from kinds.marginals.examples import DENSE, MIXED
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, max_error
from scipy import stats

import rvdask
from rvdask.copula.joint import Copula
from rvdask.core.errors import InputError, RvdaskWarning
from rvdask.core.guarantee import MomentGuarantee
from rvdask.kinds.marginals.transform import CopulaTransform

#: Valid as it is, but not once it is mapped to the latent scale of `SKEWED`.
OPPOSED = np.full((3, 3), -0.45) + 1.45 * np.eye(3)
SKEWED = [stats.expon(), stats.gamma(2), stats.lognorm(0.5)]


def draw(n, seed=1, **options):
    return rvdask.generate(n, seed=seed, **options).values


def assert_follows(x, marginals, corr, ddof=1):
    sd = np.array([given.std() for given in marginals])
    assert_exact(x, [given.mean() for given in marginals], corr * np.outer(sd, sd), ddof)
    for column, given in zip(x.T.astype(float), marginals, strict=True):
        assert given.support()[0] <= column.min() <= column.max() <= given.support()[1]
        assert stats.kstest(column, given.cdf, method="asymp").pvalue > 0.01


@pytest.mark.parametrize("n", [1_000, 150_000])
def test_five_mixed_marginals_are_exact_bounded_and_follow_their_distributions(n):
    assert_follows(draw(n, marginals=MIXED, corr=DENSE), MIXED, DENSE)


def test_heavy_tails_keep_their_distributions_in_every_batch():
    # With a plain shift and stretch of the latent columns, most of the lognormals would fail.
    marginals = [stats.t(3), stats.lognorm(1.5), stats.beta(0.2, 0.3), stats.gamma(0.1)]
    corr = np.full((4, 4), 0.2) + 0.8 * np.eye(4)
    for x in draw(5_000, batches=12, exact=True, marginals=marginals, corr=0.2):
        assert_follows(x, marginals, corr)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "sobol", "method": "pca"},
        {"sampler": "halton", "scramble": False, "method": "cholesky"},
        {"sampler": "systematic", "method": "tyanev"},
        {"antithetic": True, "method": "nearest"},
        {"ddof": 0},
        {"dtype": "float32"},
    ],
    ids=str,
)
def test_other_options_compose(options):
    x = draw(1024, marginals=MIXED, corr=DENSE, **options)
    assert_follows(x, MIXED, DENSE, options.get("ddof", 1))


def test_units_change_one_column_and_no_other():
    first = draw(500, marginals=[stats.gamma(2), stats.t(6)], corr=0.5)
    scaled = draw(500, marginals=[stats.gamma(2, scale=1e100), stats.t(6)], corr=0.5)
    assert_allclose(scaled, first * [1e100, 1], rtol=1e-9)


def test_bounds_far_from_zero():
    marginals = [stats.uniform(1e9, 1), stats.expon(-1e7, 2)]
    assert_follows(draw(2_000, marginals=marginals, corr=0.6), marginals, pair(0.6))


def test_hundreds_of_tiny_batches_are_each_exact():
    marginals = [stats.uniform(), stats.gamma(3), stats.beta(2, 0.7)]
    sd = np.array([given.std() for given in marginals])
    cov = (0.5 + 0.5 * np.eye(3)) * np.outer(sd, sd)
    x = draw(12, batches=300, exact=True, marginals=marginals, corr=0.5)
    assert max(max_error(batch, [given.mean() for given in marginals], cov) for batch in x) <= 1e-12


@pytest.mark.filterwarnings("ignore:The matrix was repaired")
@pytest.mark.parametrize(
    "options",
    [
        {"marginals": MIXED, "corr": DENSE},
        {"marginals": dict(zip("abcde", MIXED, strict=True)), "rank_corr": DENSE},
        {"marginals": {"lower": 0}, "mean": [3, 4], "cov": [[2, 1], [1, 3]]},
        {"marginals": ["gumbel", "gamma"], "mean": 5, "sd": [0, 1]},
        {"marginals": SKEWED, "corr": OPPOSED, "repair": True},
        {"rank_corr": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "repair": True},
    ],
)
def test_the_resolved_job_resolves_to_itself(options):
    def text(job):
        return json.dumps(job, default=np.ndarray.tolist, allow_nan=False)

    options = options | {"n": 1000}
    first, job = model_of("generate", options), job_of("generate", options)
    again = model_of("generate", json.loads(text(job)))
    assert text(job_of("generate", json.loads(text(job)))) == text(job)
    assert_array_equal(again.guarantee.cov, first.guarantee.cov)
    assert_array_equal(
        Copula.from_job(json.loads(text(first.job))).target().cov, first.guarantee.cov
    )


def assert_is_the_cantilever(x):
    assert list(x.component.values) == ["E", "F", "L", "I"]
    modulus, load, length, inertia = x.values.T
    deflection = load * length**3 / (3 * modulus * inertia)
    # A plain sample of a million errs by 2e-5. Exact moments leave only the third-order terms.
    assert deflection.mean() == pytest.approx(0.17074788, abs=3e-7)
    assert deflection.std() == pytest.approx(0.02080643, abs=1e-5)
    assert stats.spearmanr(length, inertia).statistic == pytest.approx(-0.2, abs=1e-6)


def test_the_cantilever_job_gives_the_known_deflection(out):
    assert_is_the_cantilever(rvdask.run(JOBS / "cantilever.toml", out=out))


def test_the_cantilever_files_give_the_same_target(data):
    job = tomllib.loads((JOBS / "cantilever.toml").read_text())
    typed = rvdask.read_target(marginals=job["marginals"], rank_corr=job["rank_corr"])
    filed = rvdask.read_target(
        marginals=data / "cantilever_marginals.csv", rank_corr=data / "cantilever_spearman.csv"
    )
    assert filed.names == typed.names
    assert_allclose(filed.mean, typed.mean, rtol=1e-11)
    assert_allclose(filed.cov, typed.cov, rtol=1e-11)


def test_a_papers_table_is_bounded_without_retyping_it(data):
    table = data / "paper_table_handwashing.csv"
    paper = rvdask.read_target(corr=table)
    lower, upper = np.where(paper.mean > 4, 0, 1), np.where(paper.mean > 4, 100, 4)
    marginals = [
        {"distribution": "beta", "lower": a, "upper": b} for a, b in zip(lower, upper, strict=True)
    ]
    # Near so low a ceiling, a quarter of these batches can be fitted only as a mirror image.
    for x in draw(516, batches=8, exact=True, corr=table, marginals=marginals):
        assert_exact(x, paper.mean, paper.cov)
        assert np.all((lower <= x) & (x <= upper))


def test_components_without_a_marginal_stay_normal(caplog):
    table = pd.DataFrame({"age": [1.0, 3, 9, 4], "score": [2.0, -3, 5, 1]})
    with caplog.at_level(logging.INFO, "rvdask"):
        x = draw(3_000, like=table, marginals={"age": {"lower": 0}})
    assert_exact(x, table.mean().to_numpy(), table.cov().to_numpy())
    assert x[:, 0].min() > 0 > x[:, 1].min()
    assert "lacks 'score': taken as normal" in caplog.text


def test_each_part_comes_from_the_first_input_that_has_it():
    table = pd.DataFrame({"a": [1.0, 3, 9, 4], "b": [2.0, 3, 5, 1]})
    marginals = {
        "b": {"distribution": "gamma", "sd": 0.5},
        "a": {"distribution": "gumbel", "mean": 8},
    }
    target = rvdask.read_target(like=table, marginals=marginals)
    assert target.names == ("b", "a")
    assert_allclose(target.mean, [2.75, 8], rtol=1e-12)
    sd = np.array([0.5, table.a.std()])
    assert_allclose(target.cov, table.corr().to_numpy() * np.outer(sd, sd), rtol=1e-12)
    stressed = rvdask.read_target(like=table, marginals=marginals, mean={"a": 1, "b": 2})
    assert_array_equal(stressed.mean, [2, 1])


def test_labelled_correlations_align_to_the_marginals():
    corr = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("cab"), list("cab"))
    marginals = dict.fromkeys("abc", "uniform")
    assert_allclose(
        rvdask.read_target(marginals=marginals, corr=corr).cov[0], [1, 0.3, 0.1], rtol=1e-12
    )
    two = rvdask.read_target(marginals=marginals, corr=corr, columns=["c", "b"])
    assert (two.names, two.cov[0, 1]) == (("c", "b"), 0.2)


def test_a_component_without_variance_is_constant():
    x = draw(500, marginals=["gamma", "gamma"], mean=[0.1, 5], sd=[0, 2])
    assert np.all(x[:, 0] == 0.1)
    assert_exact(x, [0.1, 5], np.diag([0, 4]))


def test_twins_can_be_perfectly_correlated():
    marginals = [stats.gamma(2), stats.gamma(2, 1, 3), stats.uniform()]
    corr = np.array([[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]])
    assert_follows(draw(1_000, marginals=marginals, corr=corr), marginals, corr)


def test_inexact_samples_allow_discrete_distributions_and_do_not_depend_on_n():
    marginals = [stats.poisson(3), stats.binom(5, 0.3, loc=2), stats.gamma(2)]
    x = draw(40_000, marginals=marginals, corr=0.5, exact=False)
    assert_allclose(np.corrcoef(x.T), 0.5 + 0.5 * np.eye(3), rtol=0, atol=0.015)
    assert_allclose(
        np.bincount(x[:, 1].astype(int)) / len(x), marginals[1].pmf(range(8)), rtol=0, atol=0.01
    )
    assert_array_equal(x[:, :2], x[:, :2].round())
    assert_allclose(draw(50, marginals=marginals, corr=0.5, exact=False), x[:50], rtol=1e-12)


def test_inexact_samples_allow_a_distribution_without_variance():
    with pytest.warns(RvdaskWarning, match="'x0' has no finite variance"):
        x = draw(20_000, marginals=[stats.cauchy(), stats.expon()], rank_corr=0.7, exact=False)
    assert stats.kstest(x[:, 0], "cauchy").pvalue > 0.01
    assert stats.spearmanr(x).statistic == pytest.approx(0.7, abs=0.01)


GAPPED = stats.rv_histogram(([3, 0, 5], [0, 1, 2, 3]), density=False)


def test_no_value_falls_in_a_gap():
    x = draw(20_000, marginals=[GAPPED], exact=False)
    assert not np.any((x > 1) & (x < 2))


def test_an_object_with_no_description_is_exact_and_has_an_identity(out):
    def histogram(*counts):
        return [stats.rv_histogram((counts, [0, 1, 2, 3]), density=False), stats.norm()]

    x = rvdask.generate(2_000, marginals=histogram(3, 1, 5), corr=0.5, seed=1, out=out).values
    assert_follows(x, histogram(3, 1, 5), pair(0.5))
    assert_array_equal(rvdask.generate(2_000, marginals=histogram(3, 1, 5), corr=0.5, out=out), x)
    with pytest.raises(InputError, match="marginals"):
        rvdask.generate(2_000, marginals=histogram(3, 2, 5), corr=0.5, out=out)


def test_repair_reaches_the_nearest_correlations_and_keeps_fixed_ones():
    options = {"marginals": SKEWED, "corr": OPPOSED, "repair": True, "fixed": ["x0", "x1"]}
    with pytest.warns(RvdaskWarning, match="was repaired"):
        x, target = draw(2_000, **options), rvdask.read_target(**options)
    corr = np.corrcoef(x.T)
    assert_exact(x, target.mean, target.cov)
    assert_follows(x, SKEWED, corr)
    assert corr[0, 1] == pytest.approx(-0.45, abs=1e-12)
    assert -0.45 < corr[0, 2] < -0.3


def test_repair_leaves_reachable_correlations_alone():
    assert_array_equal(
        rvdask.read_target(marginals=MIXED, corr=DENSE, repair=True).cov,
        rvdask.read_target(marginals=MIXED, corr=DENSE).cov,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginals": [stats.lognorm(1)] * 2, "corr": -0.5}, "range is -0.367879 to 1\\."),
        ({"marginals": SKEWED, "corr": OPPOSED}, "latent normal matrix.*repair=True"),
        ({"rank_corr": -0.495, "k": 3}, "latent normal matrix.*repair=True"),
        ({"marginals": [stats.t(2)]}, "no finite variance.*exact=False"),
        ({"marginals": [stats.t(2)] * 2, "corr": 0.3, "exact": False}, "as rank_corr"),
        ({"marginals": [GAPPED]}, "gaps in its support"),
        ({"marginals": [stats.lognorm(3)]}, "did not converge with 200 rows.*larger n"),
        ({"marginals": [stats.lognorm(3)], "batches": 3, "exact": True}, "did not converge"),
        ({"marginals": [stats.lognorm(2.3)]}, "would distort the distribution of 'x0'.*larger n"),
        ({"marginals": [stats.lognorm(3)] * 2, "corr": 1}, "at the edge"),
        ({"marginals": SKEWED, "df": 2}, "df must be above 2"),
        ({"k": 2, "rank_corr": 0.3, "df": 5}, "says nothing of the marginals"),
        ({"rank_corr": 0.5, "corr": 0.5, "k": 2}, "corr does not apply with rank_corr"),
        ({"rank_corr": 1.5, "k": 2}, "rank_corr is 1.5"),
        ({"marginals": SKEWED, "repair": True}, "repair does not apply"),
        ({"marginals": SKEWED, "dropna": True}, "dropna does not apply"),
        ({"marginals": SKEWED, "corr": pair(0.5)}, "has 3 variables, but"),
        ({"marginals": SKEWED, "sd": 2}, "sd = 1 by its other parameters"),
        ({"marginals": {"lod": "gumbel"}, "names": ["load"]}, "Did you mean 'load'"),
        ({"marginals": {"a": "gumbel"}, "names": ["a", "b"]}, "lacks 'b'"),
        ({"marginals": ["normal"] * 2001}, "limit of 2,000"),
        ({"marginals": []}, "holds no marginals"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(options, message, out):
    with pytest.raises(InputError, match=message):
        rvdask.generate(200, seed=1, out=out, **options)
    assert not out.exists()


def test_a_late_batch_that_cannot_be_fitted_is_refused_before_anything_is_written(out):
    options = {"marginals": [stats.lognorm(1.938)], "exact": True, "seed": 1}
    assert draw(100, batches=1310, **options).shape == (1310, 100, 1)  # The whole first block.
    with pytest.raises(InputError, match="larger n"):
        rvdask.generate(100, batches=5000, out=out, **options)
    assert not out.exists()


def test_check_finds_a_correlation_that_cannot_be_reached(cli):
    marginals = json.dumps([{"distribution": "exponential", "mean": mean} for mean in (2, 3)])
    found = cli("check", "--marginals", marginals, "--corr", -0.9, "--json")
    assert (found.code, found.json["valid"], found.json["mean"]) == (1, False, [2, 3])
    assert_allclose(found.json["cov"], [[4, -5.4], [-5.4, 9]], rtol=1e-12)
    assert f"range is {1 - np.pi**2 / 6:.6g} to 1" in found.json["problems"][0]


def test_verify_finds_a_value_outside_its_support(monkeypatch, out):
    def stray(self, parameters, raw, image):
        image[...] = raw.values

    with monkeypatch.context() as patch:
        patch.setattr(CopulaTransform, "apply", stray)
        patch.setattr(MomentGuarantee, "violation", lambda *arguments: None)
        rvdask.generate(100, marginals=[stats.expon()], exact=False, seed=1, out=out)
    assert "outside the support" in rvdask.verify(out).problems[0]
