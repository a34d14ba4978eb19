"""However numbers are saved, the reader gives them back or raises InputError."""

import csv
import io
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from saving import save_sheet

from rvdask import InputError, moments
from rvdask.files.matrices import read_vector
from rvdask.files.matrices.symmetric import read_symmetric
from rvdask.files.tables import table_pieces
from rvdask.files.tables.columns import numeric_columns, variable_values
from rvdask.options.reading import Reading

LABELS = [
    "a", "B", "Gov bonds", "Équité", "M:SWVXX", "10Y", "Item 1", "Item 2", "x,y", "p;q", "PM2.5",
    'the "best"', "S&P 500", "Non-life", "=total", "wt (kg)", "€STR", "GDP_growth", "3M Co",
]  # fmt: skip


@dataclass
class Dialect:
    separator: str
    decimal: str
    encoding: str
    newline: str
    quoting: int
    above: list
    below: list
    margin: int
    notation: str

    def number(self, value):
        text = self.notation.format(float(value)).replace(".", self.decimal)
        return text.replace("-", "\u2212") if self.encoding == "utf-8-sig" else text

    def save(self, path, rows):
        margin = [""] * self.margin * (self.separator != " ")
        rows = [margin + [c if isinstance(c, str) else self.number(c) for c in r] for r in rows]
        text = io.StringIO()
        form = {"delimiter": self.separator, "lineterminator": self.newline}
        csv.writer(text, quoting=self.quoting, **form).writerows(self.above + rows + self.below)
        path.write_bytes(text.getvalue().encode(self.encoding))
        return path


DIALECTS = st.builds(
    Dialect,
    st.sampled_from(",;\t "),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([[], [["Figures for the year"], []], [["# exported"]], [[], []]]),
    st.sampled_from([[], [[], ["Source: our own figures"]], [[], []]]),
    st.integers(0, 2),
    st.sampled_from(["{!r}", "{:.17g}", "{:.16E}"]),
)
NAMES = st.lists(st.sampled_from(LABELS), min_size=2, max_size=6, unique=True)


@st.composite
def numbers(draw):
    """A function of a shape, whose values have any size and any number of digits."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    scale, digits = draw(st.sampled_from([(0.3, 2), (3, 3), (3000, 1), (50, 0), (1e-4, 20)]))
    return lambda *shape: rng.normal(0, scale, shape).round(digits) + 0.0


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trip") / "input.csv"


def check_often_read(check, examples=200):
    """Run a property, and make sure that it does not pass by refusing everything."""
    outcomes = []

    @settings(max_examples=examples)
    @given(DIALECTS, NAMES, numbers(), st.data())
    def run(dialect, names, draw, data):
        try:
            check(dialect, names, draw, data)
        except InputError:
            outcomes.append(False)
        else:
            outcomes.append(True)

    run()
    assert np.mean(outcomes) > 0.85


def test_a_matrix(path):
    def check(dialect, names, draw, data):
        k = len(names)
        matrix = symmetric(draw, k)
        shown = data.draw(st.sampled_from([np.ones((k, k)), np.tri(k), np.tri(k).T]))
        top, side = data.draw(st.booleans()), data.draw(st.booleans())
        gap = [""] * (dialect.separator != " ")
        rows = [[""] * side + names] * top
        for name, row, mask in zip(names, matrix, shown, strict=True):
            cells = [[value] if on else gap for value, on in zip(row, mask, strict=True)]
            rows.append([name] * side + [cell for some in cells for cell in some])
        read = read_symmetric("cov", dialect.save(path, rows), "cov")
        assert_array_equal(read.values, matrix)
        assert read.labels == (tuple(names) if top or side else None)

    check_often_read(check)


def test_a_vector(path):
    def check(dialect, names, draw, data):
        values = draw(len(names))
        labelled, down = data.draw(st.booleans()), data.draw(st.booleans())
        rows = [names] * labelled + [list(values)]
        rows = [list(row) for row in zip(*rows, strict=True)] if down else rows
        read = read_vector("mean", dialect.save(path, rows))
        assert_array_equal(read.values, values)
        assert read.labels == (tuple(names) if labelled else None)

    check_often_read(check)


def test_a_table(path):
    def check(dialect, names, draw, data):
        values, dated = draw(data.draw(st.integers(3, 12)), len(names)), data.draw(st.booleans())
        rows = [["date"] * dated + names]
        rows += [[f"2024-01-{i + 1:02}"] * dated + list(row) for i, row in enumerate(values)]
        (piece,) = table_pieces(dialect.save(path, rows))
        assert numeric_columns(piece, Reading()) == tuple(names)
        assert_array_equal(variable_values(piece, names, 0, False), values)

    check_often_read(check)


def symmetric(draw, k):
    matrix = np.tril(draw(k, k))
    return matrix + np.tril(matrix, -1).T


def labelled(names, matrix):
    return [["", *names], *([name, *row] for name, row in zip(names, matrix.tolist(), strict=True))]


def test_pairs(path):
    def check(dialect, names, draw, data):
        k = len(names)
        matrix = symmetric(draw, k)
        places = data.draw(st.permutations(list(zip(*np.triu_indices(k), strict=True))))
        left_out = [(i, j) for i, j in places[:2] if i != j]
        for i, j in left_out:
            matrix[i, j] = matrix[j, i] = 0
        rows = [["first", "second", "cov"]] * data.draw(st.booleans())
        rows += [[names[j], names[i], matrix[i, j]] for i, j in places if (i, j) not in left_out]
        read = read_symmetric("cov", dialect.save(path, rows), "cov")
        at = [read.labels.index(name) for name in names]
        assert_array_equal(read.values[np.ix_(at, at)], matrix)
        assert np.sum(~read.pairs.stated) == 2 * len(left_out)

    check_often_read(check, 60)


def test_one_of_several_matrices(path):
    def check(dialect, names, draw, data):
        matrices = [symmetric(draw, len(names)) for _ in range(3)]
        between = data.draw(st.sampled_from([[[]], [[], ["Next year"]], [["Next year"]]]))
        rows = [row for matrix in matrices for row in [*between, *labelled(names, matrix)]]
        number, _ = data.draw(st.integers(1, 3)), dialect.save(path, rows)
        with pytest.raises(InputError):
            read_symmetric("cov", path, "cov")
        read = read_symmetric("cov", f"{path}#{number}", "cov")
        assert_array_equal(read.values, matrices[number - 1])
        assert read.labels == tuple(names)

    check_often_read(check, 60)


def test_one_of_several_tables_with_a_code_in_it(path):
    def check(dialect, names, draw, data):
        tables, number = draw(2, 6, len(names)), data.draw(st.integers(1, 2))
        tables[:, 2, -1] = -9999.99
        rows = [row for table in tables for row in [[], names, *table.tolist()]]
        found = moments(f"{dialect.save(path, rows)}#{number}", na_values=-9999.99, dropna=True)
        expected = np.delete(tables[number - 1], 2, axis=0)
        assert np.abs(found.mean - expected.mean(axis=0)).max() <= 1e-14 * np.abs(expected).max()

    check_often_read(check, 40)


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
@settings(max_examples=12)
@given(NAMES, numbers(), st.integers(0, 3), st.integers(0, 3))
def test_a_range_of_a_sheet(path, suffix, names, draw, top, left):
    k = len(names)
    matrix = symmetric(draw, k).round(9)  # openpyxl writes only 16 digits.
    rows = [[7] * (k + 5)] * top + [[7] * left + row + [7] for row in labelled(names, matrix)]
    cells = f"{chr(65 + left)}{top + 1}:{chr(65 + left + k)}{top + k + 1}"
    book = save_sheet(path.with_suffix(suffix), [*rows, [7] * (k + 5)])
    read = read_symmetric("cov", f"{book}#Data!{cells}", "cov")
    assert_array_equal(read.values, matrix)
    assert read.labels == tuple(names)


WRITERS = {
    ".mat": lambda path, x: scipy.io.savemat(path, {"x": x}),
    ".npz": lambda path, x: np.savez(path, x=x),
    ".dta": lambda path, x: pd.DataFrame(x).add_prefix("v").to_stata(path, write_index=False),
    ".sav": lambda path, x: pyreadstat.write_sav(pd.DataFrame(x).add_prefix("v"), path),
}


@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=12)
@given(numbers(), st.integers(2, 6))
def test_another_program_s_file(path, suffix, draw, k):
    matrix = symmetric(draw, k)
    WRITERS[suffix](file := path.with_suffix(suffix), matrix)
    assert_array_equal(read_symmetric("cov", file, "cov").values, matrix)
    assert_array_equal(pd.concat(table_pieces(file)), matrix)


SCRAPS = [*',;\t \n\n"#|-.%()*[]&', "1", "0.5", "2,5", "a", "M", "SD", "1. a"]


@pytest.mark.filterwarnings("ignore::rvdask.core.errors.RvdaskWarning")
@settings(max_examples=200)
@given(st.lists(st.sampled_from(SCRAPS), min_size=5))
def test_any_text_is_read_or_refused(path, scraps):
    path.write_text("".join(scraps))
    with suppress(InputError):
        assert np.isfinite(read_symmetric("corr", path, "either").values).all()
    with suppress(InputError):
        assert np.isfinite(read_symmetric("cov", f"{path}#2", "cov").values).all()
    with suppress(InputError):
        assert np.isfinite(read_vector("mean", path).values).all()
    with suppress(InputError):
        for piece in table_pieces(path):
            assert np.isfinite(
                variable_values(piece, numeric_columns(piece, Reading()), 0, False)
            ).all()
