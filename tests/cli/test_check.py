"""``rvdask check``: what was read, and what is wrong with it."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rvdask import InputError, read_target


def with_a_conflict(k):
    """Mild correlations, but for three variables whose own cannot all hold."""
    names = [f"v{i}" for i in range(k)]
    frame = pd.DataFrame(0.95 * np.eye(k) + 0.05, names, names)
    for a, b, r in (("v2", "v5", 0.9), ("v2", "v7", 0.9), ("v5", "v7", -0.9)):
        frame.loc[a, b] = frame.loc[b, a] = r
    return frame


def test_a_valid_target_is_shown_with_what_was_assumed(cli):
    Path("cov.csv").write_text("Our risks\n,rates,shares\nrates,4\nshares,1,1\n")
    found = cli("check", "--cov", "cov.csv", "--mean", "1,2", "--json")
    assert found.code == 0
    assert found.json.pop("min_eigenvalue") == pytest.approx((5 - 13**0.5) / 2, rel=1e-14)
    assert found.json.pop("notes") == [
        "cov.csv: left out the text 'Our risks'.",
        "cov.csv: filled in the matrix from its lower triangle.",
        "mean has no labels, so it was matched by position to those of cov (cov.csv): 'rates', "
        "'shares'.",
    ]
    assert found.json == {
        "valid": True,
        "names": ["rates", "shares"],
        "mean": [1, 2],
        "cov": [[4, 1], [1, 1]],
        "rank": 2,
        "problems": [],
    }
    shown = cli("check", "--cov", "cov.csv").out
    assert "2 variables, rank 2" in shown
    assert "condition number  3," in shown


def test_a_singular_target_is_valid(cli):
    found = cli("check", "--cov", "1,2;2,4", "--json")
    assert (found.code, found.json["rank"], found.json["min_eigenvalue"]) == (0, 1, 0)


def test_the_least_eigenvalue_survives_mixed_units(cli):
    cov = np.array([[1e-12, 0.5], [0.5, 1e12]])
    np.save("cov.npy", cov)
    assert_allclose(
        cli("check", "--cov", "cov.npy", "--json").json["min_eigenvalue"], 0.75e-12, rtol=1e-12
    )


@pytest.mark.parametrize("k", [8, 60])
def test_the_culprits_are_named_and_the_offered_command_mends_them(k, cli):
    with_a_conflict(k).to_csv("my corr.csv")
    found = cli("check", "--corr", "my corr.csv")
    assert found.code == 1
    assert "cannot all hold: ('v2', 'v5') 0.9, ('v2', 'v7') 0.9, ('v5', 'v7') -0.9." in found.out
    assert f"{np.linalg.eigvalsh(with_a_conflict(k))[0]:.6g}" in found.out
    assert cli(*shlex.split(found.out.rpartition(": rvdask ")[2])).code == 0
    assert cli("check", "--corr", "repaired.csv").code == 0
    assert cli("check", "--corr", "my corr.csv", "--repair").code == 0


def test_python_names_the_culprits_too():
    with pytest.raises(InputError, match=r"repair=True.*\('v5', 'v7'\) -0.9"):
        read_target(cov=with_a_conflict(8) * 1e-10)


@pytest.mark.parametrize(
    ("option", "matrix", "problem", "repairable"),
    [
        ("--cov", "1,0.5;0.1,1", "not symmetric at (0, 1)", False),
        ("--cov", "1,0;0,-1", "variance of 'x1' is negative", False),
        ("--cov", "0,1;1,1", "has no variance", False),
        ("--cov", "1,3;3,4", "outside -1 to 1", True),
        ("--corr", "1,.9,.9;.9,1,-.9;.9,-.9,1", "is -0.8", True),
    ],
)
def test_an_invalid_matrix_fails_the_check(option, matrix, problem, repairable, cli):
    found = cli("check", option, matrix, "--json")
    assert (found.code, found.json["valid"]) == (1, False)
    assert problem in " ".join(found.json["problems"])
    assert ("repair" in found.json) == repairable
    assert problem in cli("check", option, matrix, "--quiet").out


def test_a_file_that_cannot_be_read_is_bad_input(cli):
    Path("cov.csv").write_text("1,oops\n0,1\n")
    found = cli("check", "--cov", "cov.csv", "--json")
    assert (found.code, found.json["status"]) == (2, "error")
    assert "cov.csv, row 1, column 2" in found.json["message"]


def test_a_name_cannot_act_on_the_terminal(cli):
    assert "\x1b" not in cli("check", "--names", "a\x1b[2J,b").out


def test_marginals_are_shown_with_their_families_and_bounds(cli):
    Path("m.csv").write_text(
        "name,distribution,lower,upper,mean,sd\nitem,integer,1,5,,\nwait,gamma,,,2,1\n"
    )
    rows = [line.split() for line in cli("check", "--marginals", "m.csv").out.splitlines()]
    assert ["item", "integer", "1", "5"] in rows
    assert rows[-1] == ["wait", "gamma", "0", "none"]
    assert cli("check", "--marginals", "m.csv", "--json").json["marginals"][0]["upper"] == 5


def test_a_file_without_an_option_is_refused_with_the_options(cli):
    found = cli("check", "table.csv")
    assert found.code == 2
    assert "--corr table.csv for correlations, --cov" in found.err
