"""The types of column that NumPy and Zarr lack. They travel as text, and a file gets them back."""

from __future__ import annotations

import datetime
import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A column with more categories than this stays text, since a store would have to list them.
MAX_CATEGORIES = 10_000


@dataclass(frozen=True)
class ColumnType:
    """What a column was before it became text, in which a missing value is empty.

    ``name`` is ``text``, ``date``, ``category``, or pandas' name for a nullable integer or boolean,
    or for a time with a zone.
    """

    name: str
    categories: tuple[str | int | float, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, column: Any) -> ColumnType | None:
        """Return the type of a Series or an Index, unless NumPy's own or plain text will do."""
        import pandas as pd

        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            found = dtype.categories
            categories = found.tolist() if found.dtype.kind in "iufb" else map(str, found)
            return cls.common([cls("category", tuple(categories), bool(dtype.ordered))])
        if isinstance(dtype, pd.DatetimeTZDtype):
            with suppress(TypeError):  # Some zones have no name that pandas knows again.
                return cls(str(pd.api.types.pandas_dtype(str(dtype))))
        if dtype.kind in "iub" and not isinstance(dtype, np.dtype):
            return cls(str(pd.array(np.empty(0, dtype.numpy_dtype)).dtype))
        if dtype.kind not in "OU" or (missing := column.isna()).all():
            return None
        if pd.api.types.infer_dtype(column) == "date":
            is_plain = all(type(cell) is datetime.date for cell in column[~missing])
            return cls("date") if is_plain else None
        return cls("text") if missing.any() else None

    @classmethod
    def common(cls, types: Collection[ColumnType]) -> ColumnType | None:
        """Return the type of a column whose pieces had these types, if they agree."""
        if len({(found.name, found.ordered) for found in types}) != 1:
            return None
        categories = tuple(dict.fromkeys(c for found in types for c in found.categories))
        are_distinct = len(set(map(str, categories))) == len(categories) <= MAX_CATEGORIES
        return replace(next(iter(types)), categories=categories) if are_distinct else None

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> ColumnType:
        fields = json.loads(text)
        return cls(fields["name"], tuple(fields["categories"]), fields["ordered"])

    def restore(self, values: NDArray[Any]) -> Any:
        """Return a vector of this type, from its text, or from floats that are whole or NaN."""
        import pandas as pd

        if values.dtype.kind == "f":
            return pd.array(values, self.name)
        if self.name == "category":
            codes = pd.Index(map(str, self.categories), object).get_indexer(values)
            return pd.Categorical.from_codes(codes, list(self.categories), self.ordered)
        if self.name.startswith("datetime64"):
            return pd.to_datetime(values, utc=True, format="ISO8601").astype(self.name).array
        if self.name in ("text", "date"):
            read = datetime.date.fromisoformat if self.name == "date" else str
            return np.array([read(text) if text else None for text in values], object)
        parse = "True".__eq__ if self.name == "boolean" else int
        return pd.array([parse(text) if text else None for text in values], self.name)
