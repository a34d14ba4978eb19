"""Codes that stand for a missing value, such as -99.99: those that are given, and likely ones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, warn
from rvdask.io.labels import listed
from rvdask.io.text.cells import Style

#: The option ``na_values``: the codes of all columns, or of some by name.
NaValues = Sequence[str] | Mapping[str, Sequence[str]] | None

_SIZES = (
    *(10.0**digits - less for digits in range(2, 11) for less in (1, 2, 3)),
    *(9, 888, 8888, 99.9, 99.99, 99.999, 999.9, 999.99, 999.999, 9999.9, 9999.99, 99999.9),
    *(32767, 32768, 2.0**31 - 1, 2.0**31, 1e20, 1e30, 1e35, 1e36, 1e38, 9.96921e36),
)
#: The codes that surveys, instruments and data vendors commonly use, as float64 and float32.
_USUAL = frozenset(
    sign * float(kind(size)) for size in _SIZES for sign in (1, -1) for kind in (float, np.float32)
)
#: A 9 or a 98 stands out only among so many other values.
_ENOUGH_VALUES = 20


def codes_of(na_values: NaValues, label: str) -> Sequence[str]:
    """Return the codes that were given for a column."""
    return na_values.get(label, ()) if isinstance(na_values, Mapping) else na_values or ()


def numeric_codes(na_values: NaValues, label: str) -> list[float]:
    """Return those of a column's codes that are numbers, which match however they are written."""
    numbers = []
    for code in codes_of(na_values, label):
        with suppress(InputError):
            numbers.append(Style().number(code))
    return [number for number in numbers if not math.isnan(number)]


@dataclass
class _Column:
    """The usual codes at either end of a column, with their counts, and the values between."""

    codes: dict[float, int] = field(default_factory=dict)
    low: float = math.inf
    high: float = -math.inf
    count: int = 0

    def add(self, values: Array, low: float, high: float) -> None:
        while found := _USUAL & {low, high}:
            for code in found:
                self.codes[code] = self.codes.get(code, 0) + int(np.sum(values == code))
                values = values[values != code]
            low, high = map(float, _ends(values))
        self.low, self.high = min(self.low, low), max(self.high, high)
        self.count += len(values)

    def stands_out(self, code: float) -> bool:
        """Tell whether a code is too far from the other values to be one of them."""
        gap, width = max(self.low - code, code - self.high), self.high - self.low
        is_repeated, is_long = self.codes[code] > 1, code <= -99 or code >= 999
        if not width > 0:
            return is_long
        if is_long and code < 0:
            return gap > 0 and (is_repeated or gap > width / 4 or self.low >= 0)
        if is_long or abs(code) == 99:
            return gap > width or (is_repeated and is_long and gap > width / 4)
        is_apart = gap >= width * (1 if code % 1 == 0 else 3) or code < 0 <= self.low
        return is_apart and is_repeated and self.count >= _ENOUGH_VALUES


def _ends(values: Array) -> tuple[Array, Array]:
    return np.fmin.reduce(values, initial=math.inf), np.fmax.reduce(values, initial=-math.inf)


class CodeFinder:
    """Looks through a table, a piece at a time, for codes that nobody has declared."""

    def __init__(self, names: Sequence[str]) -> None:
        self._columns = {name: _Column() for name in names}

    def add(self, values: Array) -> None:
        """Take in some rows."""
        lows, highs = (end.tolist() for end in _ends(values))
        for j, column in enumerate(self._columns.values()):
            column.add(values[:, j], lows[j], highs[j])

    def warn(self, source: str, na_values: NaValues) -> None:
        """Warn of the codes that were found. An empty ``na_values`` says that there are none."""
        found = [
            (name, code)
            for name, column in self._columns.items()
            for code in column.codes
            if column.stands_out(code) and not _is_declared(code, numeric_codes(na_values, name))
        ]
        if found and (na_values is None or len(na_values)):
            codes = [_shown(code) for code in sorted({code for _, code in found})]
            warn(
                f"{source}: {' and '.join(codes)} in {listed(dict(found))} may be a code for a "
                "missing value, and was read as data. If it is, give dropna and "
                f"na_values=[{', '.join(codes)}] (--na-values={','.join(codes)}). If not, give "
                "na_values=[]."
            )


def _is_declared(code: float, declared: list[float]) -> bool:
    return any(math.isclose(code, other, rel_tol=1e-7) for other in declared)


def _shown(code: float) -> str:
    return f"{code:.0f}" if code % 1 == 0 and abs(code) < 1e15 else f"{code:.7g}"
