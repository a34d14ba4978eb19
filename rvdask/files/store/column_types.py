"""The types of the columns that are carried beside a sample's values.

Every such column has an Arrow type. It travels as a NumPy array if Zarr and xarray can hold it
as one, and otherwise as text, from which a file gets the type back. pyarrow is imported only
where a column needs it.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A store lists at most this many categories. A column with more keeps only those that it uses.
MAX_CATEGORIES = 10_000
#: Missing text is empty. So where a column has missing values, an empty value is written as this,
#: and any value that consists of this character gains one more.
EMPTY = "\0"


@dataclass(frozen=True)
class ColumnType:
    """A column's Arrow type, whether it has missing values, and the texts of any categories."""

    arrow: Any
    has_missing: bool = False
    categories: tuple[str | None, ...] = ()

    @classmethod
    def of(cls, column: Any, is_nullable: bool = False) -> ColumnType:
        """Return the type of an Arrow chunked array, which may be nullable and yet have no gaps."""
        import pyarrow as pa

        from rvdask.files.store.arrow_text import to_texts

        chunks = column.chunks if pa.types.is_dictionary(column.type) else ()
        found = (text for c in chunks for text in to_texts(c.dictionary[: MAX_CATEGORIES + 1]))
        return cls(column.type, is_nullable or column.null_count > 0, _first_categories(found))

    def merged(self, other: ColumnType, widen: bool = True) -> ColumnType:
        """Return the type that holds two pieces of a column, which is text if no other does.

        With ``widen``, that may be a wider type than either's, such as floats for whole numbers.
        """
        import pyarrow as pa

        schemas = [pa.schema([("", each.arrow)]) for each in (self, other)]
        try:
            rule = "permissive" if widen else "default"
            arrow = pa.unify_schemas(schemas, promote_options=rule).field(0).type
        except pa.ArrowException:
            arrow = pa.string()
        categories = _first_categories((*self.categories, *other.categories))
        if pa.types.is_dictionary(arrow) and len(categories) >= 2 ** (arrow.bit_width - 1):
            arrow = pa.dictionary(pa.int32(), arrow.value_type, arrow.ordered)
        return ColumnType(arrow, self.has_missing or other.has_missing, categories)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the column travels in. Text is held as objects."""
        return numpy_dtype(self.arrow, self.has_missing)

    def is_needed(self, dtype: np.dtype[Any]) -> bool:
        """Tell whether a column that travels in ``dtype`` needs this to get its type back."""
        is_plain_text = str(self.arrow) == "string" and not self.has_missing
        return dtype != self.dtype or (dtype.kind == "O" and not is_plain_text)

    def to_numpy(self, column: Any) -> NDArray[Any]:
        """Return a piece of the column, an Arrow array, in the type that it travels in."""
        if self.dtype.kind == "O":
            return self.to_text(column)
        values = column.cast(self.arrow, safe=False).to_numpy(zero_copy_only=False)
        return np.asarray(values, self.dtype)

    def to_text(self, column: Any) -> NDArray[Any]:
        """Return a piece of the column as text."""
        from rvdask.files.store.arrow_text import to_texts

        texts = to_texts(column if str(self.arrow) == "string" else column.cast(self.arrow))
        if self.has_missing:
            texts = ["" if t is None else t if t.strip(EMPTY) else t + EMPTY for t in texts]
        return np.array(texts, object)

    def restore(self, values: NDArray[Any]) -> Any:
        """Undo `to_text`, and return the Arrow array as one of pandas'."""
        import pandas as pd
        import pyarrow as pa

        from rvdask.files.store.arrow_text import from_texts

        if values.dtype.kind == "f":  # Version 0.2 held some whole numbers with gaps as floats.
            return pd.arrays.ArrowExtensionArray(pa.array(values, self.arrow, from_pandas=True))
        texts = values.tolist()
        if self.has_missing:
            texts = [t if t.strip(EMPTY) else t[1:] if t else None for t in texts]
        if pa.types.is_dictionary(self.arrow) and 0 < len(self.categories) <= MAX_CATEGORIES:
            places = {text: i for i, text in enumerate(self.categories)}
            array = pa.DictionaryArray.from_arrays(
                pa.array(map(places.get, texts), self.arrow.index_type),
                from_texts(self.categories, self.arrow.value_type),
                ordered=self.arrow.ordered,
            )
        else:
            array = from_texts(texts, self.arrow)
        return pd.arrays.ArrowExtensionArray(array)

    def to_json(self) -> str:
        """Return the type for a store: by name for people, and as an Arrow schema for programs."""
        import pyarrow as pa

        schema = base64.b64encode(pa.schema([("", self.arrow)]).serialize()).decode()
        fields = {"has_missing": self.has_missing, "categories": self.categories}
        return json.dumps({"name": str(self.arrow), "schema": schema, **fields})

    @classmethod
    def from_json(cls, text: str) -> ColumnType:
        import pyarrow as pa

        fields = json.loads(text)
        if "schema" not in fields:
            return cls(_type_of_version_0_2(**fields), True, tuple(map(str, fields["categories"])))
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(fields["schema"])))
        return cls(schema.field(0).type, fields["has_missing"], tuple(fields["categories"]))


def numpy_dtype(arrow_type: Any, has_missing: bool) -> np.dtype[Any]:
    """Return NumPy's type for the same values, or `object` if it has none."""
    from pyarrow import types

    is_naive_time = types.is_timestamp(arrow_type) and arrow_type.tz is None
    can_be_missing = types.is_floating(arrow_type) or types.is_duration(arrow_type) or is_naive_time
    is_whole = types.is_integer(arrow_type) or types.is_boolean(arrow_type)
    is_held = can_be_missing or (is_whole and not has_missing)
    return np.dtype(arrow_type.to_pandas_dtype() if is_held else object)


def _first_categories(texts: Iterable[str | None]) -> tuple[str | None, ...]:
    return tuple(dict.fromkeys(texts))[: MAX_CATEGORIES + 1]


def _type_of_version_0_2(name: str, categories: list[Any], ordered: bool) -> Any:
    """Return the Arrow type of what was recorded as text, date, category or by pandas' name."""
    import pandas as pd
    import pyarrow as pa

    if name == "category":
        values = pa.array(categories).type if categories else pa.string()
        return pa.dictionary(pa.int32(), values, ordered)
    own = {"text": pa.string(), "date": pa.date32()}
    return own[name] if name in own else pa.array(pd.array([], name)).type
