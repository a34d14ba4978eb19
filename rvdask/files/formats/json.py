"""Reading JSON and JSON Lines, and the same lists and mappings in Python."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from rvdask.files.cells import RawCells
from rvdask.files.cells.sniff import read_text
from rvdask.files.file import File
from rvdask.files.formats.common import MAX_PARSED_BYTES
from rvdask.files.parts import named


@contextmanager
def cells(file: File, whole: bool) -> Iterator[RawCells]:
    """Open a JSON file's cells, or those under the key that the path names. It is read whole."""
    text, parse = read_text(file, MAX_PARSED_BYTES), partial(json.loads, object_pairs_hook=_unique)
    with file.reading():
        lines = [text] if file.suffix == ".json" else filter(str.strip, text.split("\n"))
        values = list(map(parse, lines))
        value: Any = values[0] if file.suffix == ".json" else values
        if file.part:
            value = value[named(file.part, value if isinstance(value, dict) else (), "key", file)]
        found = nested_cells(value)
    yield found


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {key!r} is used twice")
        mapping[key] = value
    return mapping


def nested_cells(value: Any) -> RawCells:
    """Lay out lists and dicts, in any of the orientations that pandas writes, as rows.

    >>> nested_cells({"a": {"a": 1, "b": 0.5}, "b": {"a": 0.5, "b": 1}})
    RawCells(rows=[['', 'a', 'b'], ['a', 1, 0.5], ['b', 0.5, 1]], headed=True, table=None)
    """
    if isinstance(value, dict):
        return RawCells(_mapping_rows(value), headed=True)
    items = value if isinstance(value, list) else [value]
    if items and all(isinstance(record, dict) for record in items):
        keys = list(dict.fromkeys(key for record in items for key in record))
        return RawCells([keys, *([record.get(k) for k in keys] for record in items)], headed=True)
    return RawCells(items if all(isinstance(row, list) for row in items) else [items])


def _mapping_rows(value: dict[Any, Any]) -> Iterable[Sequence[Any]]:
    if isinstance(data := value.get("data"), list):
        if "schema" in value:
            return nested_cells(data).rows
        if set(value) <= {"data", "index", "columns", "name"} and {"index", "columns"} & set(value):
            if "columns" not in value:
                return [value["index"], data]
            if "index" not in value:
                return [value["columns"], *data]
            labelled = zip(value["index"], data, strict=True)
            return [["", *value["columns"]], *([label, *row] for label, row in labelled)]
    entries = list(value.values())
    if entries and all(isinstance(entry, dict) for entry in entries):
        inner = dict.fromkeys(key for entry in entries for key in entry)
        return [["", *value], *([key, *(entry.get(key) for entry in entries)] for key in inner)]
    if entries and all(isinstance(entry, list) for entry in entries):
        if len(set(map(len, entries))) > 1:
            raise ValueError("its lists differ in length")
        return [list(value), *map(list, zip(*entries, strict=True))]
    return [list(value), entries]
