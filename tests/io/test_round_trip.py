"""However numbers are saved, the reader gives them back or raises InputError."""

import csv
import io
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rvdask import InputError
from rvdask.io.columns import numeric_columns, values_of
from rvdask.io.matrices import read_vector
from rvdask.io.symmetric import read_symmetric
from rvdask.io.tables import table_pieces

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
        return text.replace("-", "\u2212") if self.encoding == "utf-16" else text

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
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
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


def check_often_read(check):
    """Run a property, and make sure that it does not pass by refusing everything."""
    outcomes = []

    @settings(max_examples=200)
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
        matrix = np.tril(draw(k, k))
        matrix = matrix + np.tril(matrix, -1).T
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
        assert numeric_columns(piece) == tuple(names)
        assert_array_equal(values_of(piece, names, 0, False), values)

    check_often_read(check)


SCRAPS = [*',;\t \n\n"#|-.%()*[]&', "1", "0.5", "2,5", "a", "M", "SD", "1. a"]


@pytest.mark.filterwarnings("ignore::rvdask.core.errors.RvdaskWarning")
@settings(max_examples=200)
@given(st.lists(st.sampled_from(SCRAPS), min_size=5))
def test_any_text_is_read_or_refused(path, scraps):
    path.write_text("".join(scraps))
    with suppress(InputError):
        assert np.isfinite(read_symmetric("corr", path, "either").values).all()
    with suppress(InputError):
        assert np.isfinite(read_vector("mean", path).values).all()
    with suppress(InputError):
        for piece in table_pieces(path):
            assert np.isfinite(values_of(piece, numeric_columns(piece), 0, False)).all()
