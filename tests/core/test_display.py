"""Results print as labelled tables, and a target or moments serve as like."""

import numpy as np
import pandas as pd
import pytest
from catalog import can_run, needs
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rvdask
from rvdask import InputError, RvdaskWarning, generate, moments, read_target

HOSTILE = ["<script>alert(1)</script>", "\x1b[2J\n$x$", "荷重"]


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(np.random.default_rng(1).gamma(4, size=(200, 3)), columns=list("abc"))


def test_a_target_prints_as_a_table():
    target = read_target(mean=[1e9 + 0.5, 0], sd=[2, 1e-3], corr=-0.25, names=["load", "荷重"])
    assert repr(target).splitlines() == [
        "Target of 2 variables, rank 2",
        "                mean     sd    load    荷重",
        "  load  1000000000.5      2   1.000  -0.250",
        "  荷重             0  0.001  -0.250   1.000",
        "The last 2 columns are the correlations.",
    ]


def test_moments_print_their_names_and_any_shapes(frame):
    assert "skewness" not in repr(moments(frame))
    heading, head, first, *_ = repr(moments(frame, match=4)).splitlines()
    assert heading == "Moments of 200 rows of 3 variables, ddof=1"
    assert head.split() == ["mean", "sd", "skewness", "kurtosis", "a", "b", "c"]
    a = frame["a"]
    expected = [a.mean(), a.std(), stats.skew(a), stats.kurtosis(a)]
    assert_allclose(np.array(first.split()[1:5], float), expected, rtol=1e-3)


@needs("factors")
def test_a_wide_factor_model_prints_briefly_without_its_covariance():
    lines = repr(read_target(loadings=0.6, k=20_000)).splitlines()
    assert lines[0] == "Target of 20,000 variables on 1 factor"
    assert lines[2].split() == ["x0", "0", "1", "0.8", "0.600"]
    assert len(lines) < 20


def test_a_verification_prints_its_problems_and_the_remedy(out):
    generate(1000, k=2, seed=1, chunk_rows=50, out=out)
    assert repr(rvdask.verify(out)).startswith("Verification passed")
    for chunk in range(20):
        (out / f"samples/c/{chunk}/0").unlink()
    found = rvdask.verify(out)
    for shown in repr(found), found._repr_html_():
        assert all(word in shown for word in ("failed", "c/0/0", "8 more", "rvdask run"))
    assert len(found.problems) == 20


def test_names_stay_text(frame):
    loadings = pd.DataFrame(np.eye(3) / 2, HOSTILE, HOSTILE)
    named = frame.set_axis(HOSTILE, axis=1)
    targets = filter(can_run, [{"names": HOSTILE}, {"loadings": loadings}])
    for result in moments(named), *(read_target(**target) for target in targets):
        page = result._repr_html_()
        assert "&lt;script&gt;alert(1)" in page
        assert "<script" not in page
        assert "\x1b" not in page + repr(result)
        assert len(repr(result).splitlines()) == 6


@pytest.mark.parametrize("make", [moments, lambda frame: read_target(like=frame)])
def test_a_result_serves_as_like(make, frame):
    like = make(frame)
    x = generate(50, like=like, seed=1)
    assert list(x.component.values) == list("abc")
    assert_allclose(np.cov(x.values.T), frame.cov(), rtol=1e-12)
    part = read_target(like=like, columns=["c", "a"], mean=[0, 1])
    assert_array_equal(part.mean, [0, 1])
    assert_allclose(part.cov, frame[["c", "a"]].cov(), rtol=1e-12)
    with pytest.raises(InputError, match=r"dropna does not apply.*no rows"):
        read_target(like=like, dropna=True)
    with pytest.raises(InputError, match="holds moments and no rows"):
        rvdask.correct(like, sd=1)


@needs("factors")
def test_a_factor_model_serves_as_like():
    found = read_target(like=read_target(loadings=[[0.6], [0.5]]))
    assert_allclose(found.cov, [[1, 0.3], [0.3, 1]], rtol=1e-14)


@needs("four_moments")
def test_the_shapes_of_like_are_matched_on_request(frame):
    like = moments(frame, match=4)
    x = generate(500, like=like, match=4, seed=1)
    assert_allclose(stats.skew(x.values), stats.skew(frame), rtol=1e-9)
    with pytest.warns(RvdaskWarning, match="left out its skew and kurtosis"):
        assert read_target(like=like).skew is None
    with pytest.raises(InputError, match="finds no skew"):
        read_target(like=moments(frame), match=4)
