"""Between Arrow and pandas, with every column's type kept."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rvdask.core.errors import InputError
from rvdask.files.store.arrow_text import from_texts, to_texts
from rvdask.files.store.column_types import numpy_dtype

# pandas teaches Arrow its periods at the first use. Until then a stored one is read as a number.
pa.array(pd.array([], "period[D]"))


def to_table(data: Any) -> tuple[Any, bool]:
    """Return what offers Arrow's protocol as a table, and whether it was a single column."""
    with suppress(pa.ArrowInvalid, TypeError):
        return _without_views(pa.table(data)), False
    try:
        column = pa.chunked_array(data if hasattr(data, "__arrow_c_stream__") else [data])
    except pa.ArrowException as error:
        raise InputError(
            f"A {type(data).__name__} holds a type that Arrow lacks: {error}. Cast that column."
        ) from None
    return _without_views(pa.table({getattr(data, "name", "") or "0": column})), True


def to_pandas(data: Any) -> Any:
    """Return an Arrow table as a DataFrame, and a column, which has no labels, as an array."""
    table, is_column = to_table(data)
    return table.column(0).to_numpy() if is_column else to_frame(table)


def in_kind(table: Any, given: Any, is_column: bool = False) -> Any:
    """Return a table as polars' if the given data was, and otherwise as pyarrow's."""
    result = table.column(0) if is_column else table
    if not type(given).__module__.startswith("polars."):
        return result
    return type(given)(given.name, result) if is_column else type(given)(result)


def matrix_in_kind(values: Any, names: list[str], given: Any) -> Any:
    """Return a square matrix as a table like the given one, with a column for each name."""
    return in_kind(pa.table(list(values.T), names), given)


def to_frame(table: Any) -> Any:
    """Return an Arrow table as a DataFrame. Columns that NumPy cannot hold stay Arrow's."""
    table = _without_views(table)
    with_gaps = {str(column.type) for column in table.columns if column.null_count}

    def dtype_of(kind: Any) -> Any:
        if _is_pandas_own(kind):
            return kind.to_pandas_dtype()
        is_numpys = numpy_dtype(kind, str(kind) in with_gaps).kind != "O"
        return None if is_numpys else pd.ArrowDtype(kind)

    return table.to_pandas(types_mapper=dtype_of, use_threads=False)


def to_arrow(column: Any) -> Any:
    """Return a Series or an Index as a chunked array. What has no one Arrow type becomes text."""
    column = pd.Series(column)  # pyarrow reads an index of periods as their numbers.
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder())
    values = column.array
    if isinstance(values, pd.Categorical):  # The categories may have to become text.
        categories = to_arrow(values.categories).combine_chunks()
        codes = pa.array(values.codes, mask=values.codes < 0)
        return pa.chunked_array(
            [pa.DictionaryArray.from_arrays(codes, categories, ordered=values.ordered)]
        )
    # pyarrow would make a date of a time among dates, and of a number among times.
    classes = set(map(type, column.dropna())) if column.dtype == object else set()
    if len(classes) <= 1 or classes == {int, float}:
        with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
            array = pa.array(column, from_pandas=True)
            from_texts(to_texts(array[:1]), array.type)  # A few types, as unions, have no text.
            if not _is_pandas_own(array.type):
                return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    texts = [str(cell).encode(errors="replace") for cell in column]
    return pa.chunked_array([pa.array(texts, pa.string(), mask=np.asarray(column.isna()))])


def is_categorical(column: Any) -> bool:
    """Tell a column of categories, pandas' or Arrow's."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return bool(pa.types.is_dictionary(column.dtype.pyarrow_dtype))
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_nullable(column: Any) -> bool:
    """Tell pandas' ``Int64`` and ``boolean``, which are to come back as such even without gaps."""
    return isinstance(column.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray)


def _is_pandas_own(kind: Any) -> bool:
    """Tell periods and intervals, whose Arrow form means nothing to any other program."""
    return isinstance(kind, pa.ExtensionType) and kind.extension_name.startswith("pandas.")


def _without_views(table: Any) -> Any:
    """Return a table with ordinary text and bytes, since Arrow cannot select rows of views."""
    schema = pa.schema(map(_ordinary, table.schema), table.schema.metadata)
    return table if schema == table.schema else table.cast(schema)


def _ordinary(field: Any) -> Any:
    kind = field.type
    if pa.types.is_dictionary(kind):
        values = _ordinary(pa.field("", kind.value_type)).type
        kind = pa.dictionary(kind.index_type, values, kind.ordered)
    elif pa.types.is_struct(kind):
        kind = pa.struct(map(_ordinary, kind))
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(_ordinary(kind.value_field))
    elif pa.types.is_string_view(kind):
        kind = pa.large_string()
    elif pa.types.is_binary_view(kind):
        kind = pa.large_binary()
    return field.with_type(kind)
