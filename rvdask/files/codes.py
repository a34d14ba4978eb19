"""Codes that stand for a missing value, such as -99.99, as ``na_values`` gives them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from rvdask.core.errors import InputError
from rvdask.files.cells.cell import Style

#: The option ``na_values``: the codes of all columns, or of some by name.
NaValues = Sequence[str] | Mapping[str, Sequence[str]] | None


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
