"""The types of an input's columns, for the methods that keep every value."""

from __future__ import annotations

from typing import Any

import numpy as np

from rvdask.core.arrays import WHOLE_LIMIT, Array
from rvdask.core.errors import InputError


def dtypes_of(data: Any) -> Any:
    """Return the dtype of an array of numbers, or those of a table's numbers by label, or None."""

    def is_kept(dtype: Any) -> bool:
        return bool(getattr(dtype, "kind", "O") in "iubf")

    if (hasattr(data, "iloc") and data.ndim == 2) or hasattr(data, "data_vars"):
        labels = [label for label, _ in data.dtypes.items()]
        return {k: v for k, v in data.dtypes.items() if is_kept(v) and labels.count(k) == 1}
    return data.dtype if is_kept(getattr(data, "dtype", None)) else None


def check_whole_numbers(values: Array, names: tuple[str, ...], data: Any) -> None:
    """Refuse whole numbers of some data that may have been rounded when they were read."""
    dtypes = dtypes_of(data)
    by_name = {str(k): v for k, v in dtypes.items()} if isinstance(dtypes, dict) else {}
    for j in np.flatnonzero(np.abs(values).max(axis=0) >= WHOLE_LIMIT):
        is_float = getattr(by_name.get(names[j], dtypes), "kind", None) == "f"
        if not is_float and np.abs(values[:, j]).max() <= 2**64 and not (values[:, j] % 1).any():
            raise InputError(
                f"{names[j]!r} has whole numbers of 2**53 or more, which float64 would round. "
                "Leave it out of columns, or subtract a constant from it."
            )
