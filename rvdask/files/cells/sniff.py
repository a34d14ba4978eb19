"""From bytes to rows of cells: the encoding, the separator, and which lines are comments."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rvdask.core.errors import InputError
from rvdask.files.cells.cell import clean, is_number
from rvdask.files.file import File

SPACES = " "

_SEPARATORS = ("\t", ";", ",", "|", "&")
#: Excel's first line, such as ``sep=;``.
_NAMED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.I)
_RUN_TOGETHER = re.compile(r"[0-9][.\"]?[\s;,|&]+\"?[-+.\u2212]?[0-9]")
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_BRACKETED = re.compile(r"\s*(?:array\()?\[+(?!,?\d+,?\]\s+\S)([-+.,;\d\seE]*)\]*[,;)]*\s*")
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
#: A comment with one of these words is a remark, however many words it has.
_PROSE = re.compile(
    r"(?i)\b(of|the|for|in|by|from|and|with|my|is|are|matrix|covariances?|correlations?|data"
    r"|generated|created|exported)\b(?![-_.]\w)|[:=]|\.\s*$"
)
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 60, 2000


@contextmanager
def decoding(file: File) -> Iterator[str]:
    """Yield a file's encoding, and refuse the file if it does not decode."""
    encoding = file.encoding or "utf-8"
    try:
        yield "utf-8-sig" if encoding == "utf-8" else encoding  # With or without its mark.
    except UnicodeError:
        raise _not_text(file) from None


def checked_text(text: str, file: File) -> str:
    """Refuse null characters, which is what UTF-16 and binary files may decode to."""
    if "\0" in text:
        raise _not_text(file)
    return text


def _not_text(file: File) -> InputError:
    return InputError(
        f"{file} is not text in {file.encoding or 'UTF-8'}. Save it as UTF-8, or give its "
        "encoding, such as encoding='cp1252', 'cp1251' or 'utf-16' (--encoding)."
    )


def read_text(file: File, limit: int) -> str:
    """Return a whole file's text, unless it has more than ``limit`` bytes."""
    with decoding(file) as encoding:
        return checked_text(file.read(limit).decode(encoding), file)


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator that gives the most numbers, and the fewest cells with several.

    >>> find_separator(["1;0,25", "0,25;1"]), find_separator(["1 0,25", "0,25 1"])
    (';', ' ')
    """
    if lines and (named := _NAMED_SEPARATOR.fullmatch(lines[0])):
        return named[1]
    filled = [line for line in lines[: 50 * _SNIFFED_LINES] if line.strip()]
    filled = [line for line in filled if not line.startswith("#")] or filled
    sample = [line[:_SNIFFED_CHARACTERS].rstrip("\r\n") for line in filled[:_SNIFFED_LINES]]
    if _is_one_european_column(sample):
        return "\t"
    scores = {mark: _score(sample, mark) for mark in _SEPARATORS if any(mark in s for s in sample)}
    best = max(scores, key=lambda mark: scores[mark][0] - scores[mark][1], default=",")
    if best == "," and _are_commas_inside_words(sample):
        return SPACES
    numbers, stuck = scores.get(best) or _score(sample, best)
    if numbers and not stuck and 2 * sum(best in line for line in sample) >= len(sample):
        return best
    spaced, spaced_stuck = _score(sample, SPACES)
    return SPACES if spaced - spaced_stuck > numbers - stuck else best


def _is_one_european_column(lines: Sequence[str]) -> bool:
    """Tell one column with decimal commas from pairs, by cells such as 1,05, -0,5 or 0,5."""
    values = [line.replace("\u2212", "-") for line in lines if "," in line]
    one_each = all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?%?", line) for line in values)
    shown = any(re.search(r"^-0,|,0\d", line) for line in values)
    fractions = len(values) > 2 and all(re.match(r"0,\d", line) for line in values)
    return one_each and (shown or fractions)


def _are_commas_inside_words(lines: Sequence[str]) -> bool:
    """Tell ``a 0,5`` above ``b 1,5``, with decimal commas, from ``Item 1,5`` above ``Item 2,5``."""
    rows = [row for row in map(_split_at_spaces, lines) if row and is_number(clean(row[-1]))]
    labels = [tuple(row[:-1]) for row in rows]
    spaced = all(labels) and len(set(labels)) == len(labels)
    spaced &= not any(word.endswith(",") or word.count(",") > 1 for row in rows for word in row)
    return spaced and 2 * len(rows) >= len(lines) and any("," in row[-1] for row in rows)


def _score(lines: Sequence[str], separator: str) -> tuple[int, int]:
    """Count the cells that are numbers, and those that hold several."""
    numbers = stuck = 0
    for line in lines:
        for _, row in _split([line], separator):
            for cell in map(clean, row):
                if is_number(cell.rstrip("*")):
                    numbers += 1
                elif not re.search(r"[^\W\deE]{2}.*\d|:", cell):
                    stuck += len(_RUN_TOGETHER.findall(cell))
    return numbers, stuck


def count_cells(line: str, separator: str) -> int:
    """Return about how many cells a line has, without reading them."""
    if separator == SPACES:
        return len(line.split())
    return line.rstrip(separator + "\r\n").count(separator) + 1


def is_padded(lines: Sequence[str], separator: str) -> bool:
    """Tell whether spaces after the separators only lay a file out, and are no part of its text."""
    text = "".join(lines)
    aligned = len(re.findall(rf"[\n{re.escape(separator)}] +[-+.\d\"]", "\n" + text))
    spaced = text.count(separator + " ")
    return separator == SPACES or 2 * aligned >= len(lines) or 2 * spaced > text.count(separator)


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's cells, with the number of the line on which it ends."""
    return _split(_without_comments(iter(lines), separator), separator)


def _without_comments(lines: Iterator[str], separator: str) -> Iterator[str]:
    """Empty the comments, except for a header that `numpy.savetxt` wrote as one."""
    above = ""
    for line in lines:
        is_data = not _is_comment(line, separator) and _has_numbers(line, separator)
        if above:
            yield _as_header(above, line, separator) if is_data else _uncommented(above, separator)
        if is_data:
            yield line
            break
        above = line
    else:
        if above:
            yield _uncommented(above, separator)
    for line in lines:
        is_words = line.startswith("# ") and not _has_numbers(line, separator)
        yield "\n" if is_words or _is_comment(line, separator) else line


def _has_numbers(line: str, separator: str) -> bool:
    return any(map(is_number, map(clean, line.split(None if separator == SPACES else separator))))


def _as_header(above: str, line: str, separator: str) -> str:
    """Take the comment above the first row for its header, if it has a name for each cell."""
    if not above.startswith("#") or not _is_comment(above, separator) or _PROSE.search(above):
        return _uncommented(above, separator)
    names = re.findall(r"[^\s,;#]+", above)
    cells = [clean(cell) for _, row in _split([line], separator) for cell in row]
    if len(cells) > len(names) and not any(cells[len(names) :]):  # Separators end the line.
        del cells[len(names) :]
    fits = 1 < len(set(names)) == len(names) == len(cells) <= 2 * sum(map(is_number, cells))
    return separator.join(names) + "\n" if fits and not any(map(is_number, names)) else "\n"


def _uncommented(line: str, separator: str) -> str:
    """Empty a comment, or take the mark off a line of labels."""
    return "\n" if _is_comment(line, separator) else line.removeprefix("# ")


def _is_comment(line: str, separator: str) -> bool:
    """Tell a comment from a header or a row whose first label starts with ``#``."""
    if _NAMED_SEPARATOR.fullmatch(line) or line.startswith("```"):
        return True
    if not line.lstrip().startswith(("#", "//", "% ")):
        return False
    first, *others = map(clean, line.split(separator))
    if _SHEET_ERROR.fullmatch(first):
        return False
    if separator == SPACES or not any(others) or is_number(first.lstrip("#/% ")):
        return True
    labels_only = not re.search(r"[\s:=]", first.lstrip("# ") + "".join(others))
    return not (first == "#" or labels_only or all(map(is_number, filter(None, others))))


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = map(_unbracketed, lines)
    if separator == SPACES:
        for number, line in enumerate(lines, start=1):
            yield number, _split_at_spaces(line)
        return
    if separator == "&":  # A LaTeX table.
        lines = (re.sub(r"\\\\.*|\\(?:hline|\w+rule)|[$\\^{}]", "", line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _unbracketed(line: str) -> str:
    """Take the brackets off a row of numbers as NumPy prints it."""
    match = _BRACKETED.fullmatch(line) if "[" in line[:20] else None
    return match[1] if match else line


def _split_at_spaces(line: str) -> list[str]:
    if '"' not in line and "|" not in line:
        return line.split()
    found = _TOKEN.findall(line)
    return [bare or quoted.replace('""', '"') for quoted, bare in found if bare != "|"]
