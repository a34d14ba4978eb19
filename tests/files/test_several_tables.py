"""Files with several tables, parts of files, and ratings as the agencies print them."""

import logging
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import FILES
from catalog import needs
from numpy.testing import assert_allclose, assert_array_equal
from saving import save

import rvdask
from rvdask import InputError, read_target
from rvdask.files.matrices import read_matrix

A, B = np.array([[4, 1, 0], [1, 9, 2], [0, 2, 5]]), np.array([[2, 0, 1], [0, 3, 0], [1, 0, 7]])
NAMES = ("a", "b", "c")


def text(matrix, **form):
    return pd.DataFrame(matrix, NAMES, NAMES).to_csv(**form)


def around(path, **options):
    """Return the states, and a draw that hardly scatters about the matrix."""
    draws = rvdask.transition_matrices(
        2, around=path, concentration=1e12, exact=False, seed=1, **options
    )
    return draws.from_state.values.tolist(), draws.values[0]


@pytest.mark.parametrize(
    "name",
    [
        "monthly_then_annual.csv",
        pytest.param("ratings_two_blocks.csv", marks=needs("simplex")),
        pytest.param("ratings_two_tables.xlsx", marks=needs("simplex")),
        pytest.param("ratings_stacked_horizons.csv", marks=needs("simplex")),
    ],
)
def test_the_tables_are_listed(name):
    read = around if "ratings" in name else lambda path: read_target(like=path, dropna=True)
    with pytest.raises(InputError, match=rf"holds 2 tables:\n.*{name}#1 .*\n.*{name}#2 "):
        read(FILES / name)


def test_a_table_of_data_by_its_number():
    path = FILES / "monthly_then_annual.csv"
    assert_array_equal(read_target(like=f"{path}#1").mean, [1, 2])
    assert_array_equal(rvdask.moments(f"{path}#2").mean, [2.5, 11.5])
    assert_array_equal(rvdask.moments(f"{path}#B3:C5").mean, [2, 1])
    with pytest.raises(InputError, match=r"no such table(.|\n)*'Annual Factors"):
        read_target(like=f"{path}#3")
    with pytest.raises(InputError, match="has no sheets"):
        read_target(like=f"{path}#Annual")


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_download_whose_tables_lie_past_its_first_rows(width, separator, tmp_path):
    x = np.random.default_rng(1).normal(size=(3, 1100, width)).round(2)
    lines = ["This file was created using the 202401 database, and is free.", ""]
    for title, values in zip(("Value", "Equal", "Annual"), x, strict=True):
        lines += [f"  Average {title} Returns -- Daily", separator.join(["", *NAMES[:width]])]
        lines += [
            separator.join([str(1000 + i), *map("{:7.2f}".format, row)])
            for i, row in enumerate(values)
        ]
        lines += ["", ""]
    with zipfile.ZipFile(path := tmp_path / "returns_CSV.zip", "w") as archive:
        archive.writestr("returns.CSV", "\r\n".join([*lines, "Copyright 2024 Some One and Other"]))
    with pytest.raises(InputError, match="holds 3 tables"):
        read_target(like=path, dropna=True)
    for number in (1, 3):
        target = read_target(like=f"{path}#{number}")
        assert target.names == NAMES[:width]
        assert_allclose(target.mean, x[number - 1].mean(axis=0), rtol=1e-12)


BETWEEN = {
    "blank line": (text(A), "\n", text(B)),
    "titles": ("Base, 2024\n" + text(A), "\nStress, 2025\n", text(B)),
    "header alone": (text(A), "", text(B)),
    "labels again": (text(A, header=False), ",,,\n", text(B, header=False)),
    "title alone": (text(A, header=False), "Stress\n", text(B, header=False)),
    "bare": (text(A, header=False, index=False), "\n", text(B, header=False, index=False)),
    "numbered": (pd.DataFrame(A).to_csv(), "\n", pd.DataFrame(B).to_csv()),
    "printed": ("TABLE NO. 1: First\n" + text(A, sep=" "), "TABLE NO. 2: Next\n", text(B, sep=" ")),
    "side by side": [f"{a},,{b}\n" for a, b in zip(text(A).split(), text(B).split(), strict=True)],
}


@pytest.mark.parametrize("form", BETWEEN)
def test_a_matrix_by_its_number(form, tmp_path):
    path = save(tmp_path, "".join(BETWEEN[form]).replace('""', ""))
    with pytest.raises(InputError, match="holds 2 tables"):
        read_target(cov=path)
    assert_array_equal(read_target(cov=f"{path}#1").cov, A)
    assert_array_equal(read_target(cov=f"{path}#2").cov, B)


def test_blank_lines_do_not_make_several_tables(tmp_path):
    for content in (text(A), text(A, header=False, index=False)):
        for lines in (1, 2, 9):
            assert_array_equal(
                read_target(cov=save(tmp_path, content.replace("\n", "\n\n", lines))).cov, A
            )


def test_a_file_may_have_a_hash_in_its_name(tmp_path):
    path = save(tmp_path, text(A) + text(B), "run#1.csv")
    assert_array_equal(read_target(cov=f"{path}#2").cov, B)
    assert_array_equal(read_target(cov=save(tmp_path, text(A), "m.csv#2")).cov, A)


def test_ranges_of_a_workbook_from_a_job_file(tmp_path, cli):
    book = openpyxl.Workbook()
    book.active.title = "Our inputs"
    book.create_sheet("2024").append([7, 8, 9])
    for row in [
        ["Inputs"],
        [None, "", *NAMES, "mean"],
        *([0, n, *r, 5] for n, r in zip(NAMES, A.tolist(), strict=True)),
    ]:
        book.active.append(row)
    book.defined_names["Cov"] = openpyxl.workbook.defined_name.DefinedName(
        "Cov", attr_text="'Our inputs'!$B$2:$E$5"
    )
    book.save(tmp_path / "book.xlsx")
    for part in ("Our inputs!B2:E5", "'our inputs'!$E$5:$B$2", "Our inputs!C:E", "Cov"):
        target = read_target(cov=f"book.xlsx#{part}", mean="book.xlsx#2024")
        assert (target.names, target.mean.tolist()) == (NAMES, [7, 8, 9])
        assert_array_equal(target.cov, A)
    assert_allclose(rvdask.moments("book.xlsx#Our inputs!C2:D5").mean, A.mean(0)[:2], rtol=1e-15)
    (tmp_path / "jobs").mkdir()
    save(tmp_path / "jobs", 'n = 9\ncov = "../book.xlsx#Our inputs!B2:E5"\nout = "x.npy"', "j.toml")
    assert cli("run", "jobs/j.toml").code == 0
    assert_allclose(np.cov(np.load("jobs/x.npy").T), A, rtol=0, atol=1e-11)


def test_a_correction_records_its_part_and_runs_again(out):
    path = f"{FILES}/monthly_then_annual.csv#1"
    first = rvdask.correct(path, corr=0.5, out=out)
    assert re.search(r'annual\.csv#1"', first.attrs["rvdask_job"])
    assert_array_equal(rvdask.run(out), first)


RATINGS = np.array([[85, 8, 2, 0, 5], [5, 75, 8, 2, 10], [0, 12, 48, 20, 20]]) / 100
AGENCY = """Global Average One-Year Transition Rates (1981-2024) (%)
,,To rating,,,
From/to,A,B,C,D,NR
A,85.00%,8.00%,2.00%,-,5.00%
,(7.1),(2.2),(0.9),(0.0),(2.4)
B,5.00%,75.00%,8.00%,2.00%,10.00%
,(1.1),(5.2),(3.9),(1.0),(3.4)
C,0.00%,12.00%,48.00%,20.00%,20.00%
,(0.0),(6.2),(9.9),(8.0),(5.4)
Sources: our own figures.
"""


@needs("simplex")
def test_states_without_a_row_absorb(tmp_path, caplog):
    for path in (FILES / "ratings_with_nr.csv", save(tmp_path, AGENCY)):
        with caplog.at_level(logging.INFO, "rvdask"):
            names, matrix = around(path)
        assert names == ["A", "B", "C", "D", "NR"]
        assert_allclose(matrix, np.vstack([RATINGS, np.eye(5)[3:]]), rtol=0, atol=1e-5)
    assert caplog.text.count("no row for 'D', 'NR': taken as absorbing") == 2


@needs("simplex")
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (",A,B,C\nA,.5,.25,.25\nC,0,.5,.5\n", "no row for 'B'"),
        (",A,B,C\nA,.5,.25,.25\nB,0,.5,.5\n", "no row for 'C'"),
        (",A,B,C\nA,.5,.25,.25\nB,,,\nC,0,.5,.5\n", "no row for 'B'"),
        (",C,D,E\nC,.5,.25,.25\nE,0,.5,.5\n", "no row for 'D'"),
        (",A,B,D\nA,.5,.25,.25\nX,0,.5,.5\n", "lacks 'X'"),
        (".5,.25,.25\n0,.5,.5\n", "2 x 3.*with states"),
    ],
)
def test_a_row_that_may_be_lost_is_refused(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        around(save(tmp_path, content))


@needs("simplex")
@pytest.mark.parametrize("last", ["", ",D,,,\n", ",Final,,,\n,D,0,0,100%\n"])
def test_a_row_without_numbers_is_not_a_state(last, tmp_path):
    top = "Ratings,,,,\n,From/to,A,B,D\n,One-year,,,\n,A,90%,9%,1%\n"
    names, matrix = around(save(tmp_path, f"{top},Speculative,,,\n,B,5%,85%,10%\n{last}"))
    assert names == ["A", "B", "D"]
    assert_allclose(matrix, [[0.9, 0.09, 0.01], [0.05, 0.85, 0.1], [0, 0, 1]], rtol=0, atol=1e-5)


@needs("simplex")
def test_one_table_of_ratings_by_its_number():
    names, matrix = around(f"{FILES}/ratings_two_tables.xlsx#2")
    assert names == ["A", "B", "D"]
    assert_allclose(matrix, [[0.9, 0.075, 0.025], [0.1, 0.7, 0.2], [0, 0, 1]], rtol=0, atol=1e-5)
    assert around(f"{FILES}/ratings_two_tables.xlsx#Sheet#1")[0] == ["A", "B", "D", "N.R."]
    _, matrix = around(f"{FILES}/ratings_stacked_horizons.csv#2", states="A,B,D,NR")
    assert_allclose(matrix[:2] * 100, [[73, 14, 3, 10], [8, 57, 17, 18]], rtol=0, atol=1e-3)
    block = read_matrix("around", f"{FILES}/ratings_two_blocks.csv#2")
    assert_array_equal(block.values, [[0.85, 0.08, 0.02], [0.1, 0.6, 0.2]])
