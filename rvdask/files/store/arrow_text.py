"""Arrow values of any type as text, and back again without loss.

A value is written as Arrow prints it, bytes in hexadecimal, and lists, maps and structs as JSON.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import accumulate, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

Texts = Sequence[str | None]


def to_texts(array: Any) -> list[str | None]:
    """Return the text of each value, or None where it is missing.

    >>> to_texts(pa.array([{"id": b"ab", "scores": [1, None]}, None]))
    ['{"id": "6162", "scores": [1, null]}', None]
    """
    write = json.dumps if types.is_nested(_stored_type(array.type)) else str
    return [None if cell is None else write(cell) for cell in _cells(array)]


def from_texts(texts: Texts, arrow_type: Any) -> Any:
    """Undo `to_texts`."""
    if types.is_nested(_stored_type(arrow_type)):
        return _array([None if text is None else json.loads(text) for text in texts], arrow_type)
    return _array(texts, arrow_type)


def is_printable(arrow_type: Any) -> bool:
    """Tell whether a type's text is the value as people know it, and not a code for it."""
    stored = _stored_type(arrow_type)
    return not types.is_nested(stored) and not _is_bytes(stored)


def _stored_type(arrow_type: Any) -> Any:
    if isinstance(arrow_type, pa.BaseExtensionType):
        return _stored_type(arrow_type.storage_type)
    return _stored_type(arrow_type.value_type) if types.is_dictionary(arrow_type) else arrow_type


def _is_bytes(arrow_type: Any) -> bool:
    tests = types.is_binary, types.is_large_binary, types.is_fixed_size_binary
    return any(test(arrow_type) for test in tests)


def _list_type(arrow_type: Any) -> Any:
    """Return the type of a list or a map as that of an ordinary list."""
    return pa.list_(arrow_type.field(0))


def _cells(array: Any) -> list[Any]:
    """Return the values as JSON's types."""
    kind = array.type
    if isinstance(array, pa.ChunkedArray):
        return [cell for chunk in array.chunks for cell in _cells(chunk)]
    if isinstance(kind, pa.BaseExtensionType):
        return _cells(array.storage)
    if types.is_dictionary(kind):
        return _cells(array.dictionary_decode())
    if types.is_struct(kind):
        fields = {field.name: _cells(array.field(j)) for j, field in enumerate(kind)}
        return [
            {name: cells[i] for name, cells in fields.items()} if is_valid else None
            for i, is_valid in enumerate(array.is_valid().to_pylist())
        ]
    if types.is_nested(kind):
        lists = array.cast(_list_type(kind))
        items, lengths = iter(_cells(lists.flatten())), lists.value_lengths().to_pylist()
        return [None if length is None else list(islice(items, length)) for length in lengths]
    if _is_bytes(kind):
        return [None if cell is None else cell.hex() for cell in array.to_pylist()]
    if types.is_timestamp(kind):
        array = _timestamp_texts(array)
    elif not (types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)):
        array = array.cast(pa.large_string())
    return list(array.to_pylist())


def _timestamp_texts(array: Any) -> Any:
    in_utc = array.cast(pa.timestamp(array.type.unit))
    texts = in_utc.cast(pa.string())
    if array.type.tz:
        # Arrow prints an offset to the minute, but before about 1900 offsets had seconds too.
        is_exact = pc.equal(pc.second(pc.local_timestamp(array)), pc.second(in_utc))
        local = pc.strftime(array, "%Y-%m-%d %H:%M:%S%Ez")
        texts = pc.if_else(is_exact, local, pc.binary_join_element_wise(texts, "+00:00", ""))
    return pc.replace_substring_regex(texts, r"\.0+($|[-+])", r"\1")


def _array(cells: Sequence[Any], kind: Any) -> Any:
    """Undo `_cells`."""
    if types.is_null(kind):
        return pa.nulls(len(cells))
    if isinstance(kind, pa.BaseExtensionType):
        return kind.wrap_array(_array(cells, kind.storage_type))
    if types.is_dictionary(kind):
        return _array(cells, kind.value_type).dictionary_encode().cast(kind)
    if types.is_nested(kind):
        return _nested_array(cells, kind)
    if _is_bytes(kind):
        return pa.array([None if cell is None else bytes.fromhex(cell) for cell in cells], kind)
    texts = pa.array([None if cell is None else str(cell) for cell in cells], pa.large_string())
    if types.is_time(kind):  # Arrow parses neither times of day nor durations.
        dated = pc.utf8_replace_slice(texts, 0, 0, "1970-01-01 ")
        return dated.cast(pa.timestamp(kind.unit)).cast(kind)
    return (texts.cast(pa.int64()) if types.is_duration(kind) else texts).cast(kind)


def _nested_array(cells: Sequence[Any], kind: Any) -> Any:
    missing = pa.array([cell is None for cell in cells], pa.bool_())
    if types.is_struct(kind):
        columns = [_array([(cell or {}).get(f.name) for cell in cells], f.type) for f in kind]
        return pa.StructArray.from_arrays(columns, fields=list(kind), mask=missing)
    blank = [None] * kind.list_size if types.is_fixed_size_list(kind) else []
    lists = [blank if cell is None else cell for cell in cells]
    items = _array([item for each in lists for item in each], kind.field(0).type)
    offsets = pa.array(list(accumulate(map(len, lists), initial=0)), pa.int32())
    if types.is_map(kind):
        return pa.MapArray.from_arrays(offsets, *items.flatten(), kind, mask=missing)
    return pa.ListArray.from_arrays(offsets, items, _list_type(kind), mask=missing).cast(kind)
