"""What a cell that is not a number stands for: a gap, a damaged value, a unit or a remark."""

from __future__ import annotations

import re
from collections.abc import Sequence

from rvdask.io.text.cells import MISSING, is_number

#: What a paper prints after a number: stars, daggers, or a superscript letter.
STARS = re.compile(
    r"(?<=[\d%)])\s*(?:[*†‡§\u2217\u204eᵃᵇᶜ]+[a-c]?|\(\*+\)|n\.?s\.?)$"
    r"|(?:(?<=\.\d\d)|(?<=\.\d{3}))[a-c]$"
)
YEAR = re.compile(r"(19|20)\d\d")
TOTAL = re.compile(r"(grand |row |column )?(totals?|sum|summe|somme|gesamt):?", re.I)

_PLACEHOLDER = re.compile(r"[-\u2010-\u2015\u2212/\\_.·…]*")
_DAMAGED = re.compile(
    r"[-+\u2212]?(inf|infinity|∞)|#[A-Z/0]+[!?]|#N/A .*|#{3,}|.*\d[.,]\d.*|[<>~≈].*", re.I
)
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|(in )?[%$€£]|[kMG]?(Pa|N|W|Hz)|[kcm]?[mg]|m?s|°[CF]|USD|EUR|GBP|CHF|JPY|bps?"
    r"|(?i:units?|years?|days?|percent|pct)"
)
_FOOTNOTE = re.compile(r"(?i:notes?|sources?)\b.*|[*†‡©(`].*|.*(: |[=<]).*|(\S+ +){3}.*")
_STATISTICS = {
    "mean": r"m|means?|average|avg|mu|μ|expected(return|value)s?",
    "sd": r"sds?|std|stdev|stddev|st(an)?d(ard)?deviations?|sigma|σ|vol|volatility",  # noqa: RUF001
    "variance": r"var|variances?",
    "other": r"n|obs|count|min|max|minimum|maximum|range|median|mdn|skew|skewness|kurtosis|se"
    r"|α|ω|alpha|omega|cronbach.?s?(α|alpha)|reliability|cr|ave|items|icc|vif",  # noqa: RUF001
}


def is_blank(text: str) -> bool:
    """Tell whether a cell only says that there is no number."""
    return text in MISSING or bool(_PLACEHOLDER.fullmatch(text))


def is_word(text: str) -> bool:
    """Tell whether a cell is neither a gap nor a number, with or without stars."""
    return not is_blank(text) and not is_number(STARS.sub("", text))


def is_spoilt(text: str) -> bool:
    """Tell whether a cell looks like a value that went missing or wrong, more than a label.

    >>> is_spoilt("#DIV/0!"), is_spoilt("about 1.5"), is_spoilt("10Y")
    (True, True, False)
    """
    return is_blank(text) or bool(_DAMAGED.fullmatch(text))


def are_units(cells: Sequence[str]) -> bool:
    """Tell whether a row under a header gives its columns' units, or nothing at all."""
    words = [cell for cell in cells if not _PLACEHOLDER.fullmatch(cell)]
    return all(_UNIT.fullmatch(word) for word in words)


def is_footnote(text: str) -> bool:
    """Tell whether a cell that stands alone under a table is a remark, and not a row's label."""
    return bool(_FOOTNOTE.fullmatch(text))


def statistic_of(label: str) -> str | None:
    """Return what a heading such as ``S.D.`` names: mean, sd, variance, other, or None."""
    key = re.sub(r"[\s._*]", "", label.casefold())
    return next((name for name, forms in _STATISTICS.items() if re.fullmatch(forms, key)), None)
