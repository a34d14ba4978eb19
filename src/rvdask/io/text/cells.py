"""One cell's text: cleaning it, and reading it as a number in its file's own style."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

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
_PLAINER = str.maketrans(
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
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = r"[1-9][0-9]{0,2}(?:[%s '\u2019][0-9]{3})+"
_INDIAN = r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
_DIGITS = {
    ".": re.compile(rf"(?P<whole>[0-9]*|{_GROUPED % ','}|{_INDIAN})(?:\.(?P<part>[0-9]*))?"),
    ",": re.compile(rf"(?P<whole>[0-9]*|{_GROUPED % '.'})(?:,(?P<part>[0-9]+))?"),
}


def clean(text: str) -> str:
    """Return a cell's text without padding, invisible marks or a spreadsheet's escapes.

    >>> clean(" '=total "), clean('="007"')
    ('=total', '007')
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = text.strip()
    if text.startswith("'") and text[1:].startswith(FORMULA_STARTS):
        return text[1:]
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return " ".join(text.split()) if "\n" in text else text


def _match(text: str) -> re.Match[str] | None:
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _NUMBER.fullmatch(text if text.isascii() else text.translate(_PLAINER))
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


@dataclass(frozen=True)
class Style:
    """A file's decimal mark, or None if nothing shows it.

    It decides only cells such as ``1,234``. Any other shows its own mark.
    """

    decimal: str | None = "."

    @classmethod
    def of(cls, cells: Iterable[str], separator: str) -> Style:
        """Find the mark from the cells that can be read in only one way."""
        shown, doubtful = set(), set()
        for cell in cells:
            if ("." in cell or "," in cell) and (match := _match(cell)):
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
        parts = _DIGITS[marks if len(marks) == 1 else self.decimal or "."].fullmatch(
            match["digits"]
        )
        assert parts is not None
        whole = re.sub("[^0-9]", "", parts["whole"])
        # A percentage moves the exponent, since dividing by 100 would round a second time.
        exponent = int(match["exponent"] or 0) - 2 * (match["unit"] == "%")
        return float(f"{match['sign']}{match['late_sign']}{whole}.{parts['part'] or 0}e{exponent}")
