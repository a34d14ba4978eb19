"""The rows of the formats whose cells have types: xlsx, JSON, npy, Parquet and pandas."""

from __future__ import annotations

import json
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from rvdask.core.errors import InputError, import_extra, note, suggestion
from rvdask.files.delimited import OR_WINDOWS, encoding_of
from rvdask.files.paths import File

#: The most that a JSON file, or a workbook that holds a matrix, may unpack to.
MAX_PARSED_BYTES = 100_000_000
#: The sheet on which an exported workbook records its job.
JOB_SHEET = "rvdask job"


def sheet_rows(file: File, limit: int | None = None) -> Iterator[Sequence[Any]]:
    """Yield the rows of a workbook's only filled sheet, or of the one that the path names."""
    import openpyxl

    with file.open() as stream:
        if limit and sum(part.file_size for part in zipfile.ZipFile(stream).infolist()) > limit:
            raise file.too_large(limit)
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it drops.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        try:
            rows = _rows_of(_sheet(book, file))
            while True:
                with warnings.catch_warnings(action="ignore"):
                    row = next(rows, None)
                if row is None:
                    return
                yield row
        finally:
            book.close()


def _rows_of(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the sheet short.
    yield from sheet.iter_rows(values_only=True)


def _sheet(book: Any, file: File) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if file.sheet:
        for title, sheet in sheets.items():
            if title.casefold() == file.sheet.casefold():
                return sheet
        hint = suggestion(file.sheet, sheets) or f" Its sheets are: {', '.join(sheets)}."
        raise InputError(f"{file}: there is no sheet {file.sheet!r}.{hint}")
    shown = [t for t, sheet in sheets.items() if sheet.sheet_state == "visible" and t != JOB_SHEET]
    filled = [title for title in shown if _holds(sheets[title], str | int | float)]
    if not filled:
        raise InputError(
            f"{file} holds no values. If it holds formulas, open it in a spreadsheet and save it."
        )
    if len(filled) == 1:
        return sheets[filled[0]]
    numeric = [title for title in filled if _holds(sheets[title], int | float)]
    if len(numeric) != 1:
        raise InputError(
            f"{file} has several sheets: {', '.join(filled)}. Name one, as in {file}#{filled[0]}"
        )
    note(f"{file}: read the sheet {numeric[0]!r}, the only one with numbers.")
    return sheets[numeric[0]]


def _holds(sheet: Any, kind: Any) -> bool:
    return any(isinstance(cell, kind) for row in _rows_of(sheet) for cell in row)


def json_rows(file: File) -> tuple[list[list[Any]], bool]:
    """Return a JSON file's rows, and whether the first is known to be a header."""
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


def npy_header(stream: IO[bytes], file: File) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read up to an npy file's values. Return their shape, Fortran order and dtype."""
    formats = np.lib.format
    major, _ = formats.read_magic(stream)
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if dtype.kind not in "fiub":
        raise InputError(f"{file} holds values of type {dtype}. Save an array of real numbers.")
    if len(shape) > 2:
        raise InputError(f"{file} has shape {shape}. Save an array of one or two dimensions.")
    return shape, fortran, dtype


def npy_values(stream: IO[bytes], dtype: np.dtype[Any], count: int, file: File) -> Any:
    """Read so many values from an npy file."""
    content = stream.read(count * dtype.itemsize)
    if len(content) < count * dtype.itemsize:
        raise InputError(f"{file} is cut short. Save it again.")
    return np.frombuffer(content, dtype)


def parquet_file(stream: IO[bytes]) -> Any:
    """Open Parquet so that a large row group is read a part at a time."""
    parquet = import_extra("pyarrow.parquet", "parquet")
    return parquet.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)


def frame_rows(frame: Any) -> list[list[Any]]:
    """Return a DataFrame's header and rows, with its index unless that only counts them."""
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    header = [str(label) for label in frame.columns]
    if list(frame.index) == list(range(len(frame))):
        return [header, *rows]
    return [["", *header], *([str(i), *row] for i, row in zip(frame.index, rows, strict=True))]
