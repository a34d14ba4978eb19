"""What one cell holds: a number in its file's style, a missing or damaged value, or a word."""

from __future__ import annotations

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from rvdask.core.errors import InputError

#: What programs and people write where there is no value.
MISSING = frozenset(
    spelling
    for word in ("", ".", "-", "--", "\u2013", "\u2014", "?", "NA", "N/A", "n.a.", "NaN", "#N/A",
                 "#NA", "<NA>", "Null", "None")
    for spelling in (word, word.lower(), word.upper())
)  # fmt: skip
#: A spreadsheet would run a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_INVISIBLE = str.maketrans("\xa0\u202f\u2009\u2007", "    ", "\ufeff\u200b\u200e\u200f\xad")
#: Dashes as the minus sign, full-width forms as ASCII, and a raised decimal point.
_TO_ASCII = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
    | {"\xb7": "."}
)
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)\ ?[$€£¥]?\ ?(?P<late_sign>-?)
    (?P<digits>[.,]?[0-9](?:[0-9.,]|[\ '\u2019](?=[0-9]{3}(?![0-9])))*)
    (?:[eEdD](?P<exponent>[-+]?[0-9]{1,4}))?
    \ ?(?P<unit>[%$€£¥]?)""",
    re.VERBOSE,
)
#: How many cells with a point or a comma are searched for the decimal mark.
_STYLE_CELLS = 20_000
_SIMPLE = re.compile(r" *-?[0-9]+(\.[0-9]+)? *")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = r"[1-9][0-9]{0,2}(?:[%s '\u2019][0-9]{3})+"
_INDIAN = r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
_DIGITS = {
    ".": re.compile(rf"(?P<whole>[0-9]*|{_GROUPED % ','}|{_INDIAN})(?:\.(?P<part>[0-9]*))?"),
    ",": re.compile(rf"(?P<whole>[0-9]*|{_GROUPED % '.'})(?:,(?P<part>[0-9]+))?"),
}
#: What a paper prints after a number: stars, daggers, or a superscript letter.
STARS = re.compile(
    r"(?<=[\d%)])\s*(?:[*†‡§\u2217\u204eᵃᵇᶜ]+[a-c]?|\(\*+\)|n\.?s\.?)$"
    r"|(?:(?<=\.\d\d)|(?<=\.\d{3}))[a-c]$"
)
YEAR = re.compile(r"(19|20)\d\d")
TOTAL = re.compile(r"(grand |row |column )?(totals?|sum|summe|somme|gesamt):?", re.I)
#: The label of a line that sums up the others.
SUMMARY = re.compile(
    rf"{TOTAL.pattern}"
    r"|(means?|average|avg|median|min|max|count|sd|std|st(d\.? ?|andard )dev\w*\.?):?",
    re.I,
)

_PLACEHOLDER = re.compile(r"[-\u2010-\u2015\u2212/\\_.·…]*")
_DAMAGED = re.compile(
    r"[-+\u2212]?(inf|infinity|∞)|#[A-Z/0]+[!?]|#N/A .*|#{3,}|[<>~≈].*"
    r"|(?!.*, \w+=).*\d[.,]\d.*",  # Not the name of a grid's cell, such as "lat=52.5, lon=13".
    re.I,
)
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|(in )?[%$€£]|[kMG]?(Pa|N|W|Hz)|[kcm]?[mg]|m?s|°[CF]|USD|EUR|GBP|CHF|JPY|bps?"
    r"|(?i:units?|years?|days?|percent|pct)"
)
_FOOTNOTE = re.compile(r"(?i:notes?|sources?|copyright)\b.*|[*†‡©(`].*|.*(: |[=<]).*|(\S+ +){3}.*")
_STATISTICS = {
    "mean": r"m|means?|average|avg|mu|μ|expected(return|value)s?",
    "sd": r"sds?|std|stdev|stddev|st(an)?d(ard)?deviations?|sigma|σ|vol|volatility",  # noqa: RUF001
    "variance": r"var|variances?",
    "skew": r"skew|skewness",
    "kurtosis": r"(ex|excess)?(kurt|kurtosis)",
    "other": r"n|obs|count|min|max|minimum|maximum|range|median|mdn|se"
    r"|α|ω|alpha|omega|cronbach.?s?(α|alpha)|reliability|cr|ave|items|icc|vif",  # noqa: RUF001
}


def clean(text: str) -> str:
    """Return a cell's text without padding, invisible marks or a spreadsheet's escapes.

    >>> clean(" '=total "), clean('="007"')
    ('=total', '007')
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = unescaped(text.strip())
    return " ".join(text.split()) if "\n" in text else text


def unescaped(text: str) -> str:
    """Take off what only keeps a spreadsheet from running a cell, or making a number of it."""
    if text.startswith("'") and text[1:].startswith(FORMULA_STARTS):
        return text[1:]
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return text


def _match(text: str) -> re.Match[str] | None:
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _NUMBER.fullmatch(text if text.isascii() else text.translate(_TO_ASCII))
    return None if match is None or (match["sign"] and match["late_sign"]) else match


def _marks(match: re.Match[str] | None) -> str:
    """Return the decimal marks under which a cell is a number: none, one or both."""
    if match is None:
        return ""
    digits = match["digits"]
    marks = "".join(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    if match["exponent"] and _AMBIGUOUS.fullmatch(digits):
        return digits[-4]
    return marks


def is_number(text: str) -> bool:
    """Tell whether a cell is a number in any style."""
    return bool(_marks(_match(text)))


def holds_number(cell: Any) -> bool:
    """Tell whether a cell of any type is a number, with or without stars."""
    if not isinstance(cell, str):
        return _is_real(cell) and cell == cell
    return bool(cell) and (bool(_SIMPLE.fullmatch(cell)) or is_number(STARS.sub("", clean(cell))))


@dataclass(frozen=True)
class Style:
    """A file's decimal mark, or None if nothing shows it.

    It decides only cells such as ``1,234``. Any other shows its own mark.
    """

    decimal: str | None = "."

    @classmethod
    def of(cls, cells: Iterable[Any], separator: str) -> Style:
        """Find the mark from the first cells that can be read in only one way."""
        marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
        shown, doubtful = set(), set()
        for cell in islice(marked, _STYLE_CELLS):
            if "." in shown and _SIMPLE.fullmatch(cell):  # It can show nothing new.
                continue
            if match := _match(clean(cell).rstrip("*")):
                if len(marks := _marks(match)) == 1:
                    shown.add(marks)
                elif marks:
                    doubtful.add(match["digits"][-4])
        if shown:
            return cls(shown.pop() if len(shown) == 1 else None)
        usual = "," if separator == ";" else "."
        return cls(usual if doubtful == {usual} or (not doubtful and usual == ".") else None)

    def number(self, text: str) -> float:
        """Return a cleaned cell's number, or NaN if it holds none.

        >>> Style(",").number("1.234,5"), Style().number("\u221212.5%")
        (1234.5, -0.125)
        """
        match = _match(text)
        marks = _marks(match)
        if match is None or not marks:
            return math.nan
        if len(marks) == 2 and self.decimal is None and _AMBIGUOUS.fullmatch(match["digits"]):
            raise InputError(
                f"{text!r} may have a decimal mark or a thousands separator, and the other cells "
                "do not show which. Save the numbers with a decimal point, without thousands "
                "separators, and with commas or tabs between them."
            )
        mark = marks if len(marks) == 1 else self.decimal or "."
        parts = _DIGITS[mark].fullmatch(match["digits"])
        assert parts is not None
        whole = re.sub("[^0-9]", "", parts["whole"])
        # A percentage moves the exponent, since dividing by 100 would round a second time.
        exponent = int(match["exponent"] or 0) - 2 * (match["unit"] == "%")
        return float(f"{match['sign']}{match['late_sign']}{whole}.{parts['part'] or 0}e{exponent}")


def cell_text(cell: Any) -> str:
    """Return the cleaned text of a cell of any type, which is empty for None and NaN."""
    if isinstance(cell, str):
        return clean(cell)
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell).removesuffix(".0") if _is_real(cell) else str(cell)


def read_cell(cell: Any, style: Style) -> tuple[str, float]:
    """Return a cell's text, and its number or NaN."""
    text = cell_text(cell)
    if isinstance(cell, str):
        return text, style.number(text)
    try:
        return text, float(cell) if _is_real(cell) else math.nan
    except OverflowError:
        return text, math.inf


def _is_real(cell: Any) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)


def is_blank(text: str) -> bool:
    """Tell whether a cell only says that there is no number."""
    return text in MISSING or bool(_PLACEHOLDER.fullmatch(text))


def is_word(text: str) -> bool:
    """Tell whether a cell is neither blank nor a number, with or without stars."""
    return not is_blank(text) and not is_number(STARS.sub("", text))


def is_bad_value(text: str) -> bool:
    """Tell whether a cell looks like a value that went missing or wrong, more than a label.

    >>> is_bad_value("#DIV/0!"), is_bad_value("about 1.5"), is_bad_value("10Y")
    (True, True, False)
    """
    return is_blank(text) or bool(_DAMAGED.fullmatch(text))


def is_prose(words: Sequence[Any]) -> bool:
    """Tell a sentence that was split at its spaces from a row of values, though it has a number.

    >>> is_prose("Made from the 2024 database".split()), is_prose("Gov bonds 1 0.5".split())
    (True, False)
    """
    if len(words) < 5 or holds_number(words[2]):
        return False
    numbers = sum(map(holds_number, words))
    return sum(map(bool, words)) - numbers > max(numbers, 3)


def are_units(cells: Sequence[str]) -> bool:
    """Tell whether a row under a header gives its columns' units, or nothing at all."""
    words = [cell for cell in cells if not _PLACEHOLDER.fullmatch(cell)]
    return all(_UNIT.fullmatch(word) for word in words)


def is_footnote(text: str) -> bool:
    """Tell whether a cell that stands alone under a table is a remark, and not a row's label."""
    return bool(_FOOTNOTE.fullmatch(text))


def statistic_of(label: str) -> str | None:
    """Return what a heading such as ``S.D.`` names: mean, sd, skew and so on, or None."""
    key = re.sub(r"[\s._*]", "", label.casefold())
    return next((name for name, forms in _STATISTICS.items() if re.fullmatch(forms, key)), None)
