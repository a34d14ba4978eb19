"""Missing values in a table of data: the codes of ``na_values``, and the error for one."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.labels import row_name
from rvdask.files.cells.cell import Style

#: The option ``na_values``: the codes of all columns, or of some by name.
NaValues = Sequence[str] | Mapping[str, Sequence[str]] | None


def first_missing(
    values: NDArray[Any],
    source: str,
    names: Sequence[object],
    first_row: int,
    cell_at: Callable[[int, int], object] | None = None,
) -> str | None:
    """Describe the first value that is not finite. ``cell_at`` gives what it was read from."""
    finite = np.isfinite(values)
    if finite.all():
        return None
    i, j = divmod(int(finite.argmin()), values.shape[1])
    cell = cell_at(i, j) if cell_at else float(values[i, j])
    found = "is NaN, text or one of na_values" if cell != cell else f"holds {cell!r:.60}"
    return (
        f"{source}: {row_name(first_row + i)}, column {names[j]!r}, "
        f"{'has no value (NaN)' if cell in (None, '') else found}. Put a finite number there, or "
        "leave such rows out with dropna."
    )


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
