"""Reading JSON and JSON Lines, and the same lists and mappings in Python."""

from __future__ import annotations

import json
from typing import Any

from rvdask.io.formats.common import MAX_PARSED_BYTES, Rows
from rvdask.io.paths import File
from rvdask.io.text.sniff import OR_WINDOWS, encoding_of


def rows(file: File, whole: bool) -> Rows:
    """Return a JSON file's rows. It is always read whole."""
    content = file.read(MAX_PARSED_BYTES)
    with file.reading():
        text = content.decode(encoding_of(content, file), OR_WINDOWS)
        if file.suffix == ".json":
            value = json.loads(text, object_pairs_hook=_unique)
        else:
            lines = filter(str.strip, text.split("\n"))
            value = [json.loads(line, object_pairs_hook=_unique) for line in lines]
        return nested_rows(value)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {key!r} is used twice")
        mapping[key] = value
    return mapping


def nested_rows(value: Any) -> tuple[list[list[Any]], bool]:
    """Lay out lists and dicts, in any of the orientations that pandas writes, as rows.

    >>> nested_rows({"a": {"a": 1, "b": 0.5}, "b": {"a": 0.5, "b": 1}})
    ([['', 'a', 'b'], ['a', 1, 0.5], ['b', 0.5, 1]], True)
    """
    if isinstance(value, dict):
        return _mapping_rows(value), True
    if not isinstance(value, list):
        return [[value]], False
    if value and all(isinstance(record, dict) for record in value):
        keys = list(dict.fromkeys(key for record in value for key in record))
        return [keys, *([record.get(key) for key in keys] for record in value)], True
    if all(isinstance(row, list) for row in value):
        return value, False
    return [value], False


def _mapping_rows(value: dict[Any, Any]) -> list[list[Any]]:
    if isinstance(data := value.get("data"), list):
        if "schema" in value:
            return nested_rows(data)[0]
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
