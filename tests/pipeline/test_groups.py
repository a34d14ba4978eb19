"""Each group is a sample by itself: exact, independent, and judged by its own model."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments
from scipy import stats

import rvdask
from rvdask import InputError, RvdaskWarning
from rvdask.core.layout import Block, Span
from rvdask.files.store.locate import locate
from rvdask.files.store.reader import finished_store
from rvdask.kinds import stored_guarantee
from rvdask.pipeline.measure import measure
from rvdask.sample import spool

LEAVES = Path(__file__).parents[2] / "jobs/leaves.csv"
PARTS = ["length", "width", "stalk"]
ARMS = {"control": {}, "treated": {"n": 40, "mean": [0.5, 1.0]}}
TRIAL = {"n": 60, "k": 2, "corr": 0.3, "groups": ARMS, "seed": 1}


@pytest.fixture
def leaves():
    return pd.read_csv(LEAVES, comment="#")


@pytest.fixture
def shuffled(leaves):
    return leaves.sample(frac=1, random_state=1)


@pytest.mark.parametrize("as_path", [False, True])
def test_each_class_of_a_table_is_exact(leaves, as_path):
    x = rvdask.generate(200, like=LEAVES if as_path else leaves, by="species", seed=1)
    assert list(x.component.values) == PARTS
    assert_array_equal(x.species, np.repeat(leaves.species.unique(), 200))
    for label, rows in x.groupby("species"):
        assert_exact(rows, *exact_moments(leaves[leaves.species == label][PARTS]))


def test_iris_is_one_labelled_table(data, tmp_path):
    path = next(data.glob("iris*.csv"))
    rvdask.generate(200, like=path, by="species", out=tmp_path / "iris.csv")
    iris, table = pd.read_csv(path), pd.read_csv(tmp_path / "iris.csv")
    assert table.species.value_counts().to_dict() == dict.fromkeys(iris.species, 200)
    for label, rows in table.groupby("species"):
        real = iris[iris.species == label].drop(columns="species")
        assert_exact(rows[real.columns], *exact_moments(real))


def test_a_power_study_agrees_with_theory():
    n, effect, studies = 34, 0.5, 4000
    groups = {"control": {}, "treated": {"mean": effect}}
    x = rvdask.generate(n, k=1, groups=groups, batches=studies, exact=False, seed=1).values[..., 0]
    power = (stats.ttest_ind(x[:, :n], x[:, n:], axis=1).pvalue < 0.05).mean()
    df, shift = 2 * n - 2, effect * np.sqrt(n / 2)
    critical = stats.t.ppf(0.975, df)
    theory = stats.nct.sf(critical, df, shift) + stats.nct.cdf(-critical, df, shift)
    assert abs(power - theory) < 3 * np.sqrt(theory * (1 - theory) / studies)
    assert abs(np.corrcoef(x[:, :n].ravel(), x[:, n:].ravel())[0, 1]) < 3 / np.sqrt(n * studies)


def test_groups_of_many_blocks_have_the_same_bits_in_any_chunks(out):
    job = TRIAL | {"n": 70_000, "groups": {"a": {}, "b": {"n": 80_001, "sd": 2}}, "key": "k"}
    x = rvdask.generate(**job, chunk_rows=33_333, out=out)
    assert_array_equal(x, pickle.loads(pickle.dumps(rvdask.generate(**job))))
    assert_array_equal(x[:70_000], rvdask.generate(70_000, k=2, corr=0.3, seed=1, key="k/a"))
    assert_exact(x[70_000:], 0, [[4, 1.2], [1.2, 4]])
    assert rvdask.verify(out).max_error < 1e-12


def test_a_store_without_a_seed_is_known_again(out):
    job = TRIAL | {"seed": None, "out": out}
    first = rvdask.generate(**job).values
    (out / "group/c/0").unlink()
    assert "group/c/0 is lost" in rvdask.verify(out).problems[0]
    assert_array_equal(rvdask.run(out, overwrite=True), first)
    assert_array_equal(rvdask.generate(**job), first)
    with pytest.raises(InputError, match="groups differs"):
        rvdask.generate(**job | {"n": 61})


def test_each_group_is_held_to_its_own_tolerance(out):
    x = rvdask.generate(50, k=1, groups={"near": {}, "far": {"mean": 1e8}}, seed=1, out=out).values
    guarantee = stored_guarantee(finished_store(locate(str(out), None)))

    def is_met(rows):
        block = Block(Span(range(1), range(100)), rows[None])
        return guarantee.met_by(measure(guarantee, [block]).error(guarantee))

    assert guarantee.tolerance > 1e-8
    assert is_met(x)
    assert not is_met(x + 1e-10 * (np.arange(100) < 50)[:, None])


@pytest.mark.parametrize("n", [{1: 30, 0: 20}, pd.Series({1: 30, 0: 20}), "1=30, 0=20"])
def test_n_may_be_a_mapping_and_labels_may_be_numbers(leaves, n):
    table = leaves.assign(species=(leaves.species == "ovata") * 1)
    x = rvdask.generate(n, like=table, by="species", groups={0: {"sd": 2}}, seed=1)
    assert list(x.component.values) == PARTS
    assert x.species.values.tolist() == [1] * 30 + [0] * 20
    assert_allclose(x[30:].std("sample", ddof=1), 2, rtol=1e-12)
    assert_allclose(x[30:].mean("sample"), table[table.species == 0][PARTS].mean(), rtol=1e-12)


def test_a_dropped_column_of_labels_is_warned_of(leaves):
    with pytest.warns(RvdaskWarning, match="'species' is dropped.*by='species'"):
        rvdask.generate(100, like=leaves)
    assert rvdask.generate(100, like=leaves, columns=PARTS).shape == (100, 3)


def test_a_warning_is_given_once_and_names_its_groups():
    heavy = {"marginals": {"distribution": "t", "df": 2, "mode": 0, "scale": 1}}
    groups = {"a": heavy, "b": heavy, "c": {}}
    with pytest.warns(RvdaskWarning) as caught:
        rvdask.generate(100, k=1, groups=groups, exact=False)
    assert [str(w.message)[:36] for w in caught] == ["In the groups 'a', 'b': The marginal"]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"by": "species"}, "by names a column of the table like"),
        ({"like": LEAVES, "by": "specie"}, "Did you mean 'species'"),
        ({"like": LEAVES, "by": "species", "n": {"ovate": 9}}, "Did you mean 'ovata'"),
        ({"like": LEAVES, "by": "species", "n": {"ovata": 9}}, "'lanceolata': n is missing"),
        ({"like": LEAVES, "by": "width", "columns": PARTS}, "holds the groups' labels"),
        ({"like": np.arange(2002.0).reshape(-1, 2), "by": "x0"}, "over 1,000 different"),
        ({"k": 2, "groups": {"a": {"n": 2}, "b": {}}}, "In the group 'a': n=2 is too few"),
        ({"k": 2, "groups": {"a": {"n": 9}}}, "n does not apply, since every group"),
        ({"k": 2, "groups": {"a": {"seed": 1}}}, "seed holds for all groups"),
        ({"k": 2, "groups": {"a": {"maen": 1}}}, "Did you mean 'mean'"),
        ({"k": 2, "groups": {"a": {"times": 3}}}, "times does not apply"),
        ({"k": 2, "groups": ["a", "b"]}, "a mapping from labels to options"),
        ({"k": 2, "groups": {1: {}, "1": {}}}, "one of its own"),
        ({"groups": {"a": {"k": 2}, "b": {"k": 3}}}, "Give all groups the same"),
        ({"k": 2, "groups": ARMS, "by": "x0"}, "uses for something else"),
        ({"k": 2, "groups": ARMS, "sampler": "sobol", "scramble": False}, "the same points"),
    ],
)
def test_what_makes_no_sense_is_refused(job, message, out):
    with pytest.raises(InputError, match=message):
        rvdask.generate(**{"n": 50} | job, out=out)
    assert not out.exists()


def test_by_command_and_from_a_job_file(cli):
    Path("in").mkdir()
    Path("in/treated.csv").write_text("1,0.5\n0.5,1\n")
    Path("in/job.toml").write_text(
        'n = 20\nk = 2\nseed = 1\nby = "arm"\nout = "../trial.xlsx"\n'
        '[groups.control]\n[groups.treated]\ncorr = "treated.csv"\n'
    )
    assert [cli("run", "in/job.toml", "--json").json["status"] for _ in "12"] == [
        "written",
        "unchanged",
    ]
    groups = json.dumps({"control": {}, "treated": {"corr": 0.5}})
    flags = ["-k", 2, "--seed", 1, "--by", "arm", "--groups", groups]
    assert cli("generate", "-n", "control=20,treated=20", *flags, "-o", "trial.csv").code == 0
    table = pd.read_csv("trial.csv")
    pd.testing.assert_frame_equal(table, pd.read_excel("trial.xlsx"), rtol=1e-12)
    assert_exact(table[table.arm == "treated"][["x0", "x1"]], 0, [[1, 0.5], [0.5, 1]])
    judged = cli("report", "trial.csv", "--by", "arm", "--groups", groups, "--json").json
    assert judged["groups"]["treated"]["cov_error"] < 1e-12


def test_the_report_flags_the_group_that_is_wrong():
    x = rvdask.generate(**TRIAL | {"groups": {"a": {}, "<b>": {}}}).compute()
    x[60:] += 0.01
    found = rvdask.report(x)
    assert found.verdict == "Flagged: 1 of 2 groups, '<b>'."
    assert [report.ok for report in found.groups.values()] == [True, False]
    alone = rvdask.report(x[:60]).to_dict()["groups"]["a"]
    assert found.to_dict()["groups"]["a"]["threshold"] == alone["threshold"] / 2
    assert "Group 'a'\nPassed" in repr(found)
    first, second = found.to_html().split('<div class="group">')[1:]
    assert "<h2>&lt;b&gt; <small>" in second
    assert first.index("achieved") < first.index("<details>")
    assert ("<details open>" in first, "<details open>" in second) == (False, True)
    with pytest.raises(InputError, match="has lost their labels"):
        rvdask.report(x.drop_vars("group"))


def test_correct_keeps_the_order_of_interleaved_groups(shuffled):
    y = rvdask.correct(shuffled, by="species", corr=0.1, groups={"ovata": {"mean": 0}})
    pd.testing.assert_series_equal(y.species, shuffled.species)
    for label, rows in shuffled.groupby("species"):
        alone = rvdask.correct(rows, corr=0.1, mean=0 if label == "ovata" else None)
        pd.testing.assert_frame_equal(y[y.species == label], alone, check_exact=True)


def test_correct_takes_a_like_with_or_without_the_groups(leaves, shuffled):
    other = shuffled.assign(length=shuffled.length**2)
    apart = rvdask.correct(other, by="species", like=leaves)
    together = rvdask.correct(other, by="species", like=leaves[PARTS])
    measured = rvdask.correct(other, by="species", like=rvdask.moments(leaves))
    pd.testing.assert_frame_equal(measured, together, rtol=1e-12)
    for label, real in leaves.groupby("species"):
        assert_exact(apart[apart.species == label][PARTS], *exact_moments(real[PARTS]))
        assert_exact(together[apart.species == label][PARTS], *exact_moments(leaves[PARTS]))


def test_a_corrected_store_with_weights_and_missing_values(shuffled, tmp_path, out):
    table = shuffled.assign(w=np.linspace(1, 9, 60)).reset_index(drop=True)
    table.loc[3, "species"], table.loc[7, "width"] = None, np.nan
    table.to_csv(path := tmp_path / "in.csv", index=False)
    job = {"by": "species", "mean": 0, "cov": np.eye(3), "weights": "w", "chunk_rows": 16}
    with pytest.raises(InputError, match=r"row 4 .* has no label in 'species'"):
        rvdask.correct(table.drop(7), **job)
    y = rvdask.correct(path, **job, dropna=True, out=out).compute()
    assert_array_equal(y.species, table.dropna().species)
    for _, rows in y.groupby("species"):
        assert_exact(rows, 0, np.eye(3), weights=rows.w.values)
    for found in rvdask.report(out).to_dict()["groups"].values():
        assert found["cov_error"] < 1e-12 < found["before"]["cov_error"]
    (out / "samples/c/1/0").unlink()
    assert_array_equal(rvdask.run(out, overwrite=True), y)
    assert rvdask.verify(out).ok


def test_correct_divides_a_large_input_on_disk(monkeypatch, out):
    monkeypatch.setattr(spool, "MEMORY_CELLS", 1000)
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.exponential(size=(200_000, 2)), rng.integers(3, size=200_000)])
    job = {"by": "x2", "mean": 0, "cov": np.eye(2)}
    y = rvdask.correct(da.from_array(x, (30_000, 3)), **job, out=out, chunk_rows=70_000).compute()
    assert_array_equal(y, rvdask.correct(x, **job))
    assert_array_equal(y[:, 2], x[:, 2])
    for label in range(3):
        assert_exact(y[x[:, 2] == label, :2], 0, np.eye(2))
    assert rvdask.verify(out).ok


def test_a_vast_recipe_of_groups_is_read_anywhere(tmp_path):
    job = TRIAL | {"n": 10**12, "sampler": "direct", "out": tmp_path / "vast.rvd"}
    edge = rvdask.generate(**job)[10**12 - 1 :].compute()
    assert list(edge.group.values) == ["control"] + ["treated"] * 40
    assert_exact(edge[1:], [0.5, 1], [[1, 0.3], [0.3, 1]])
