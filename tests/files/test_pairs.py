"""Matrices that are given as pairs, or with something other than 1 on their diagonal."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import FILES
from numpy.testing import assert_allclose, assert_array_equal
from saving import save

from rvdask import InputError, nearest_correlation, read_target
from rvdask.files.matrices.symmetric import read_symmetric

NAMES = ("a", "b", "c", "d")
R = np.array([[1, 0.1, 0.2, 0], [0.1, 1, 0.4, 0], [0.2, 0.4, 1, -0.6], [0, 0, -0.6, 1]])
FRAME = pd.DataFrame(R, NAMES, NAMES)
PAIRS = {("a", "b"): 0.1, ("a", "c"): 0.2, ("c", "b"): 0.4, ("c", "d"): -0.6}
TRIPLES = [(*pair, r) for pair, r in PAIRS.items()]
ROWS = "a,b,0.1\na,c,0.2\nc,b,0.4\nc,d,-0.6\n"
LONG = pd.DataFrame(TRIPLES, columns=["x", "y", "r"])

FORMS = {
    "bare": ROWS,
    "header": "a,b,corr\n" + ROWS,
    "title and footnote": f"Pairs, 2024\n\nvar1,var2,rho\n{ROWS}\nSource: our own figures\n",
    "european": ROWS.replace(",", ";").replace(".", ","),
    "spaces and stars": ROWS.replace(",", " ").replace("4", "4**"),
    "row numbers": LONG.to_csv(quoting=2),
    "p-values": LONG.assign(n=50, p=0.01, method="Pearson").to_csv(index=False),
    "stacked": FRAME.stack().to_csv(),
    "stacked, index reset": FRAME.stack().reset_index().to_csv(index=False),
    "stacked triangle": FRAME.where(np.tri(4) == 0).stack(future_stack=True).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_of_pairs(form, tmp_path):
    target = read_target(corr=save(tmp_path, FORMS[form]))
    assert target.names == NAMES
    assert_array_equal(target.cov, R)


@pytest.mark.parametrize(
    "value",
    [PAIRS, TRIPLES, LONG, pd.Series(PAIRS), FRAME.stack(), ROWS, ROWS.strip().replace("\n", "; ")],
    ids=lambda value: type(value).__name__,
)
def test_pairs_in_memory(value):
    target = read_target(corr=value)
    assert target.names == NAMES
    assert_array_equal(target.cov, R)


def test_pairs_in_other_formats(tmp_path):
    LONG.to_excel(tmp_path / "p.xlsx", index=False)
    LONG.to_parquet(tmp_path / "p.parquet")
    save(tmp_path, json.dumps(TRIPLES), "p.json")
    save(tmp_path, LONG.to_json(orient="records"), "records.json")
    for path in tmp_path.iterdir():
        assert_array_equal(read_target(corr=path).cov, R)


def test_pairs_that_are_left_out_are_known_as_such(tmp_path):
    stated = read_symmetric("corr", save(tmp_path, ROWS + "a,d,0\n"), "corr").pairs.stated
    assert [stated[0, 3], stated[3, 0], stated[1, 3]] == [True, True, False]


@pytest.mark.parametrize(
    "others",
    [
        {"names": "c,b,a"},
        {"sd": {"c": 1, "b": 1, "a": 1}},
        {"marginals": dict.fromkeys("cba", "normal")},
    ],
)
def test_a_component_need_not_be_in_any_pair(others):
    target = read_target(corr={("a", "c"): 0.4}, **others)
    assert target.names == ("c", "b", "a")
    assert_allclose(target.cov, [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]], rtol=1e-14)


def test_positions_count_from_zero_in_python_and_from_one_in_a_file(tmp_path):
    expected = [[1, 0.5, 0.2, 0], [0.5, 1, 0, 0], [0.2, 0, 1, 0], [0, 0, 0, 1]]
    assert_array_equal(read_target(k=4, corr={(0, 1): 0.5, (2, 0): 0.2}).cov, expected)
    assert_array_equal(read_target(k=4, corr=save(tmp_path, "1 2 .5\n1 3 .2\n")).cov, expected)
    assert read_target(k=3, corr={(1, 2): 0.5}).cov[1, 2] == 0.5


def test_pairs_have_no_order_for_a_bare_vector_to_follow():
    with pytest.raises(InputError, match=r"sd has no labels.*'b', 'a' in its order as names"):
        read_target(corr={("b", "a"): 0.5}, sd=[1, 2])
    assert read_target(corr={("b", "a"): 0.5}, sd=[1, 2], names="a,b").cov[1, 1] == 4
    with pytest.raises(InputError, match="marginals has no names"):
        read_target(corr={("b", "a"): 0.5}, marginals=["gumbel", "uniform"])


def test_a_label_that_is_typed_in_two_ways_is_refused():
    pairs = "Equity,bonds,0.1; equity,gold,0.2"
    with pytest.raises(InputError, match="both 'Equity' and 'equity'"):
        read_target(corr=pairs)
    assert len(read_target(corr=pairs + "; equity,Equity,0").names) == 4


def test_pairs_of_covariances_and_their_repair():
    cov = {("a", "a"): 4, ("b", "b"): 9, ("b", "a"): 1}
    assert_array_equal(read_target(cov=cov).cov, [[4, 1], [1, 9]])
    repaired = nearest_correlation({("a", "b"): 1, ("b", "c"): 1})
    assert repaired.loc["a", "c"] == pytest.approx(0.15729811, abs=1e-8)


def test_a_count_then_moments_then_pairs():
    target, sd = read_target(corr=FILES / "count_moments_pairs.txt"), np.array([0.02, 0.03, 0.04])
    assert_array_equal(target.mean, [0.001, 0.002, 0.003])
    corr = [[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]]
    assert_allclose(target.cov, corr * np.outer(sd, sd), rtol=1e-15)
    with pytest.raises(InputError, match="Give it as corr"):
        read_target(cov=FILES / "count_moments_pairs.txt")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"corr": ROWS + "b,a,0.3\n"}, r"pair \('b', 'a'\) twice, as 0.1 and as 0.3"),
        ({"corr": ROWS + "b,d,\n"}, "row 5, column 3"),
        ({"corr": ROWS + "b,d,high\n"}, "row 5, column 3"),
        ({"corr": "b,d,#N/A\n" + ROWS}, "row 1, column 3"),
        ({"corr": ROWS + "a,a,4\n"}, "'a' with itself at 4"),
        ({"corr": "x,y,Cov\n" + ROWS}, "is headed 'Cov'"),
        ({"cov": ROWS}, "no variance of 'a'"),
        ({"corr": {("a", "b"): np.nan}}, "a finite number"),
        ({"corr": {("a", "b"): 0.1, "c": 0.2}}, "two variables"),
        ({"corr": {("equity", "bnds"): 0.1}, "names": "equity,bonds"}, "Did you mean 'bonds'"),
        ({"corr": {(0, 3): 0.1}, "k": 3}, "names '3', which k lacks"),
        ({"corr": [0.5, 0.3, 0.2], "k": 3}, r"Give pairs.*or a triangle"),
    ],
)
def test_doubtful_pairs_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        read_target(**options)


def test_standard_deviations_on_the_diagonal(tmp_path):
    sd, corr = np.array([2, 3, 0.1]), [[1, 0.25, 0], [0.25, 1, -0.5], [0, -0.5, 1]]
    text = (FILES / "sd_on_diagonal.cor").read_text()
    for content in (text, text.replace("P2", "OMEGA(1,1)").replace("P3", "SIGMA(1,1)")):
        target = read_target(corr=save(tmp_path, content, "run.cor"))
        assert_allclose(target.cov, corr * np.outer(sd, sd), rtol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "4,3\n3,9\n",
        "4e-4,1e-4\n1e-4,9e-4\n",
        "1,.3\n.3,.9\n",
        "4,.5\n.5,9\n",
        ",a,b\na,.8\nb,.3,.9\n",
        ",a,b\na,.25,.1\nb,.1,.9\n",
        ",1,2\n1. a,.04\n2. b,.01*,.09\n",
    ],
)
def test_what_may_be_a_covariance_is_refused_as_corr(text, tmp_path):
    with pytest.raises(InputError, match=r"the diagonal holds.*as cov"):
        read_target(corr=save(tmp_path, text))


@pytest.mark.parametrize("text", [".04\n.01,.09\n.02,.03,.16\n", ".04,.01,.02\n,.09,.03\n,,.16\n"])
def test_a_bare_triangle_of_covariances_is_refused_as_corr(text, tmp_path):
    with pytest.raises(InputError, match="may be a triangle of covariances"):
        read_target(corr=save(tmp_path, text))


@pytest.mark.parametrize("diagonal", [(0.8, 0.9), (2, 3)])
def test_a_line_of_sds_shows_that_the_diagonal_holds_no_variances(diagonal, tmp_path):
    path = save(tmp_path, ",SD,a,b\na,2,{}\nb,3,.5,{}\n".format(*diagonal))
    assert_array_equal(read_target(corr=path).cov, [[4, 3], [3, 9]])
