"""Results as small tables, for a terminal and for a notebook. Users' names stay text in both."""

from __future__ import annotations

import html
import math
import textwrap
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from rvdask.core.arrays import Array, correlations
from rvdask.core.text import one_line

#: Rows of cells. The first is the header.
Table = list[list[str]]

WIDTH = 80
#: The most variables that a table shows, and the most columns of correlations or loadings.
MOST_ROWS, MOST_COLUMNS = 12, 6
_LONGEST_NAME = 30


@dataclass(frozen=True)
class Display:
    """A heading, a table, and sentences that go under it."""

    heading: str
    table: Table
    notes: Sequence[str] = ()

    def text(self) -> str:
        notes = (line for note in self.notes for line in wrapped(note))
        return "\n".join([one_line(self.heading), *text_table(self.table), *notes])

    def html(self) -> str:
        notes = "".join(f"<p>{_escaped(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_escaped(self.heading)}</b></p>'
            f"{html_table(self.table)}{notes}</div>"
        )


class Displayed:
    """A result that prints as its `Display`."""

    def _display(self) -> Display:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


def text_table(table: Table, left: Collection[int] = (0,)) -> Iterator[str]:
    """Yield a table's lines. The columns in ``left`` are flush left, and the others flush right.

    >>> print(*text_table([["name", "sd"], ["a", "1.25"]]), sep="|")
      name    sd|  a     1.25
    """
    rows = [list(map(one_line, row)) for row in table]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        pads = (" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
        cells = (row[j] + pad if j in left else pad + row[j] for j, pad in enumerate(pads))
        yield f"  {'  '.join(cells)}".rstrip()


def html_table(table: Table, left: Collection[int] = (0,)) -> str:
    """Return a table as HTML, in which every cell is escaped."""

    def line(row: list[str], tag: str) -> str:
        starts = (
            f'<{tag} class="left" style="text-align: left">' if j in left else f"<{tag}>"
            for j in range(len(row))
        )
        cells = (
            f"{start}{_escaped(cell)}</{tag}>" for start, cell in zip(starts, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    head, *body = table
    rows = "".join(line(row, "td") for row in body)
    return f"<table>\n<thead>{line(head, 'th')}</thead>\n<tbody>{rows}</tbody>\n</table>"


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """Return text in lines that fit a terminal, with indents for the first line and the rest."""
    return textwrap.wrap(
        one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def short_name(name: str) -> str:
    """Return a variable's name as a table shows it."""
    return one_line(name, _LONGEST_NAME)


def rounded(value: float, scale: float, digits: int = 5) -> str:
    """Round a value as ``scale`` would be to ``digits`` digits. It is blank if not finite.

    >>> rounded(1e9 + 0.25, 2.0), rounded(-1e-17, 2.0), rounded(0.123456789, 0.0)
    ('1000000000.25', '0', '0.123456789')
    """
    if not math.isfinite(value):
        return ""
    if not 0 < scale < math.inf:
        return f"{value + 0.0:.12g}"
    places = digits - 1 - math.floor(math.log10(scale * (1 + 1e-9)))
    if abs(value) < 1e7:  # Zeros in place of its last whole digits would be no shorter.
        places = max(places, 0)
    return f"{round(float(value), places) + 0.0:.15g}"


def variable_display(
    heading: str,
    names: Sequence[str],
    mean: Array,
    sd: Array,
    more: Mapping[str, Array | None],
    beside: tuple[str, Sequence[str], Array] | None = None,
) -> Display:
    """Return a row for each of the first variables, with any ``more`` columns that are not None.

    ``beside`` is a matrix for the last columns: what it is, its columns' names, and its values.
    """
    columns = {title: values for title, values in more.items() if values is not None}
    what, titles, matrix = beside or ("", (), mean[:, None][:, :0])
    table = [["", "mean", "sd", *columns, *(one_line(title, 10) for title in titles)]]
    for i, name in enumerate(names[:MOST_ROWS]):
        figures = (rounded(values[i], abs(values[i]) + 1e-5, 4) for values in columns.values())
        entries = (f"{round(value, 3) + 0.0:.3f}" for value in matrix[i])
        moments = rounded(mean[i], sd[i]), rounded(sd[i], sd[i])
        table.append([short_name(name), *moments, *figures, *entries])
    notes = [f"The last {len(titles)} columns are the {what}."] if titles[1:] else []
    notes += [f"The last column holds the {what}."] if len(titles) == 1 else []
    if len(names) > MOST_ROWS:
        notes.append(f"These are the first {MOST_ROWS} of {len(names):,} variables.")
    return Display(heading, table, notes)


def moment_display(
    heading: str, names: Sequence[str], mean: Array, cov: Array, more: Mapping[str, Array | None]
) -> Display:
    """Return `variable_display` with the correlations, if there are few enough."""
    sd, corr = correlations(cov[:MOST_ROWS, :MOST_ROWS])
    beside = ("correlations", names, corr) if 1 < len(names) <= MOST_COLUMNS else None
    return variable_display(heading, names, mean, sd, more, beside)


def _escaped(text: str) -> str:
    return html.escape(one_line(text))


def _width(text: str) -> int:
    """Return the columns that text takes in a terminal."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))
