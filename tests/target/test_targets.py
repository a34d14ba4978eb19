"""A target's three parts: where each comes from, and how the inputs are aligned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rvdask import InputError, read_target

NAMES = ["a", "b", "c"]
COV = pd.DataFrame([[4.0, 1, -3], [1, 1, 0], [-3, 0, 9]], NAMES, NAMES)
TABLE = pd.DataFrame(
    np.random.default_rng(1).normal([1, 20, -300], [1, 5, 40], (40, 3)), columns=NAMES
)
PAPER = "Variable,M,SD,1,2\n1. a,5,2\n2. b,6,3,.1\n3. c,7,4,.2,.4\n"
PAPER_CORR = [[1, 0.1, 0.2], [0.1, 1, 0.4], [0.2, 0.4, 1]]
EQUAL = np.full((3, 3), 0.8) + 0.2 * np.eye(3)
COV_CORR = COV / np.outer([2, 1, 3], [2, 1, 3])
MEAN, SD, CORR = TABLE.mean(), TABLE.std(), TABLE.corr()


@pytest.mark.parametrize(
    ("options", "mean", "sd", "corr"),
    [
        ({"k": 3}, 0, 1, np.eye(3)),
        ({"mean": [1, 2, 3]}, [1, 2, 3], 1, np.eye(3)),
        ({"k": 3, "mean": 2, "sd": "3", "corr": 0.8}, 2, 3, EQUAL),
        ({"cov": COV}, 0, [2, 1, 3], COV_CORR),
        ({"like": TABLE}, MEAN, SD, CORR),
        ({"like": TABLE, "corr": 0.8}, MEAN, SD, EQUAL),
        ({"like": TABLE, "sd": 2}, MEAN, 2, CORR),
        ({"like": TABLE, "mean": 0}, 0, SD, CORR),
        ({"like": TABLE, "cov": COV}, MEAN, [2, 1, 3], COV_CORR),
        ({"corr": PAPER}, [5, 6, 7], [2, 3, 4], PAPER_CORR),
        ({"corr": PAPER, "like": TABLE}, [5, 6, 7], [2, 3, 4], PAPER_CORR),
        ({"corr": PAPER, "mean": -1}, -1, [2, 3, 4], PAPER_CORR),
        ({"corr": PAPER, "sd": "1,2,3"}, [5, 6, 7], [1, 2, 3], PAPER_CORR),
    ],
)
def test_each_part_comes_from_the_first_input_that_has_it(options, mean, sd, corr):
    target, sd = read_target(**options), np.broadcast_to(sd, 3)
    assert_allclose(target.mean, np.broadcast_to(mean, 3), rtol=1e-14)
    assert_allclose(target.cov, np.outer(sd, sd) * corr, rtol=1e-13)


def test_labelled_inputs_align_by_label_and_others_by_position():
    target = read_target(cov=COV, mean={"c": 3, "a": 1, "b": 2})
    assert (target.names, list(target.mean)) == (("a", "b", "c"), [1, 2, 3])
    assert_allclose(read_target(cov=COV, like=TABLE[["c", "a", "b"]]).mean, MEAN, rtol=1e-14)
    target = read_target(cov=COV.to_numpy(), mean={"z": 3, "x": 1, "y": 2})
    assert target.names == ("z", "x", "y")
    assert_array_equal(target.cov, COV)


def test_names_and_columns_set_the_order():
    assert read_target(names="p,q").names == ("p", "q")
    order = ["c", "a", "b"]
    assert_array_equal(read_target(cov=COV, names=order).cov, COV.loc[order, order])
    target = read_target(cov=COV, mean={"a": 1, "b": 2, "c": 3}, columns="c,a")
    assert (target.names, list(target.mean)) == (("c", "a"), [3, 1])
    assert_array_equal(target.cov, [[9, -3], [-3, 4]])


def test_a_given_covariance_keeps_its_bits():
    cov = np.cov(TABLE.T)
    cov = (cov + cov.T) / 2
    assert_array_equal(read_target(cov=cov, like=TABLE).cov, cov)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "how many variables"),
        ({"mean": 1, "corr": 0.5}, "how many variables"),
        ({"cov": COV, "sd": 1}, "sd does not apply with cov"),
        ({"cov": COV, "corr": 0.5}, "corr does not apply with cov"),
        ({"cov": COV, "k": 4}, "k is 4"),
        ({"cov": COV, "mean": [1, 2]}, "mean has 2 variables"),
        ({"cov": COV, "mean": {"a": 1, "b": 2, "d": 3}}, "lacks 'c', and has 'd'"),
        ({"cov": COV, "names": "a,b,z"}, "lacks 'z'"),
        ({"cov": COV, "columns": "a,z"}, "lacks 'z'"),
        ({"cov": COV.to_numpy(), "columns": "a"}, "columns does not apply"),
        ({"cov": COV, "dropna": True}, "dropna does not apply"),
        ({"cov": COV, "fixed": "a,b"}, "fixed does not apply"),
        ({"like": TABLE, "repair": True}, "repair does not apply"),
        ({"sd": [1, -2]}, "sd of 'x1' is -2"),
        ({"k": 3, "corr": -0.6}, "not positive semidefinite"),
        ({"k": 10**6}, "limit of 5,000"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        read_target(**options)
