"""Which columns and rows of a table are data. Where there are two readings, it is refused."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saving import save

import rvdask
from rvdask import InputError

RNG = np.random.default_rng(1)
N = 12
X = RNG.normal(size=N)
FLAGS = np.arange(N) % 3 == 1
ROWS = "".join(f"{i},{100.25 + i},{99.5 - i % 3},{100.75 - i % 5}\n" for i in range(N))


@pytest.fixture
def saved(tmp_path):
    return partial(save, tmp_path)


@pytest.mark.parametrize(
    ("name", "values", "is_variable"),
    [
        ("case", FLAGS.astype(int), True),
        ("case", np.sort(FLAGS.astype(int)), True),
        ("run", [0, 1, 2, 0, 0, 1] * 2, True),
        ("n", RNG.permutation(500)[:N], True),
        ("obs", RNG.poisson(4, N), True),
        ("index", 100 + X, True),
        ("has_id", RNG.permutation(FLAGS.astype(int)), True),
        ("return_to_date", RNG.normal(size=N), True),
        ("sales_to_date", RNG.integers(1, 900, N).cumsum(), True),
        ("year", range(2001, 2001 + N), True),
        ("smoker", FLAGS, True),
        ("case", range(1, N + 1), False),
        ("trial", [1, 2, 3] * 4, False),
        ("subject", np.repeat([1, 2, 3], 4), False),
        ("customer_id", RNG.permutation(500)[:N], False),
        ("date", pd.bdate_range("2024", periods=N).to_julian_date() - 2415018.5, False),
        ("when", 20240101 + RNG.permutation(N), False),
    ],
)
def test_a_name_alone_leaves_no_column_out(name, values, is_variable, saved):
    frame = pd.DataFrame({name: values, "x": X})
    expected = frame if is_variable else frame[["x"]]
    for table in (frame, saved(frame.to_csv(index=False))):
        found = rvdask.moments(table)
        assert found.names == tuple(expected)
        assert_allclose(found.mean, expected.to_numpy(float).mean(axis=0), rtol=1e-12)


def test_correct_carries_a_boolean_along():
    frame = pd.DataFrame({"smoker": FLAGS, "x": X})
    assert_array_equal(rvdask.correct(frame, mean=5)["smoker"], FLAGS)


@pytest.mark.parametrize(
    "text",
    [
        "block,1,1,2\nunit,1,2,1\n" + ROWS,
        "block,1,2,3\nunit,7,8,9\n" + ROWS,
        "site,a,b,c\ndepth,10,10,20\n" + ROWS,
        ",a,b,c\n,1,2,1\n" + ROWS,
        "a,b,c\n1,2,3\n" + re.sub(r"(?m)^\d+,", "", ROWS),
        ",1,1,2\n,1,2,1\n" + ROWS.replace(".", "0"),
        "10,5,1\n" + "0.5,0.25,0.75\n" * 5,
        "0,1,2\n" + "2,0,1\n1,1,0\n" * 3,
        pd.Series(X).to_csv(index=False),
    ],
)
def test_a_row_that_may_be_header_or_data_is_refused(text, saved):
    with pytest.raises(InputError, match=r"may be a header or data.*#A\d+:XFD"):
        rvdask.moments(saved(text))


def test_a_round_first_row_under_a_header_is_data(saved):
    assert rvdask.moments(saved("t,a,b,c\n-1,100,100,99\n" + ROWS)).count == N + 1


def test_the_range_of_the_data_settles_it(saved):
    path = saved("block,1,1,2\nunit,1,2,1\n" + ROWS)
    assert rvdask.moments(f"{path}#A3:XFD").mean[0] == 105.75


SURVEYS = {
    "picks": 'id,Picks,Q1,Q2\na,"1,3",3,4\nb,2,2,2\nc,"2,4",5,4\nd,1,4,1\n',
    "seconds and picks": 'id,Seconds,Picks,Q1,Q2\na,40.625,"1,3",3,4\nb,12.5,2,2,2\n'
    'c,7.25,"2,4",5,4\nd,3.125,1,4,1\n',
    "picks in any order": 'Picks,Q1,Q2\n"3,1",3,4\n2,2,2\n"1,3",5,4\n1,4,1\n',
    "both marks": "Cost;Rate;Q1;Q2\n1.250;0,5;3;4\n2.5;1;2;2\n3;2;5;4\n4;3;4;1\n",
    "three headers": "StartDate,Finished,Q1,Q2\nStart Date,Finished,How calm?,How rested?\n"
    + ",".join(f'"{{""ImportId"":""{name}""}}"' for name in ("start", "end", "QID1", "QID2"))
    + "".join(f"\n2024-01-02 10:00:00,1,{answers}" for answers in ("3,4", "2,2", "5,4", "4,1")),
}


@pytest.mark.parametrize("survey", SURVEYS)
def test_a_column_that_is_not_used_is_not_judged(survey, saved):
    assert_array_equal(rvdask.moments(saved(SURVEYS[survey]), columns="Q1,Q2").mean, [3.5, 2.75])


@pytest.mark.parametrize("survey", ["picks", "seconds and picks", "picks in any order"])
def test_a_list_of_answers_is_no_number(survey, saved):
    path = saved(SURVEYS[survey])
    for table in (path, pd.read_csv(path)):
        with pytest.raises(InputError, match=r"'Picks': '\d,\d' may be a list.*columns"):
            rvdask.moments(table)


def test_a_doubtful_number_far_down_is_refused(saved):
    with pytest.raises(InputError, match="may have a decimal mark"):
        rvdask.moments(saved("a;b\n" + "1;2\n4;3\n" * 600 + "1.250;2\n"))


def test_names_in_a_comment_above_lines_that_end_in_a_tab(saved):
    path = saved("# mass,   radius  \n 4.0\t-1.0\t\n-1.0\t 9.0\t\n")
    assert rvdask.moments(path).names == rvdask.read_target(cov=path).names == ("mass", "radius")
