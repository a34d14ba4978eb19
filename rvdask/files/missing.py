"""The one check for missing values in a table of data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.labels import row_name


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
