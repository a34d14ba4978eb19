"""Tables that can only be read from the top: read once, and kept as numbers for the passes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from rvdask.core.arrays import Array, are_whole
from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError
from rvdask.core.schema import Schema
from rvdask.files.arrow import is_nullable, to_arrow
from rvdask.files.file import File
from rvdask.files.formats import PARQUET, TEXT, Format, format_of, parquet_folder
from rvdask.files.store.column_types import ColumnType
from rvdask.files.tables import table_pieces
from rvdask.files.tables.columns import variable_values, without_loss
from rvdask.options.reading import Reading
from rvdask.sample.frames import (
    as_frame,
    components_of,
    has_index,
    others_of,
    replaced,
    typed_variables,
)
from rvdask.sample.runs import LastCallCache, Reader, RowMask, across_runs, floats
from rvdask.sample.sample import KEPT, Sample, check_shape
from rvdask.sample.spool import Spool


def file_sample(file: File, path: str, reading: Reading) -> Sample:
    """Return the sample of a text file, a sheet, or any other file that is parsed."""
    return _spooled(str(file), partial(table_pieces, path, reading), reading, format_of(file))


def parquet_sample(folder: File, parts: Sequence[File], reading: Reading) -> Sample:
    """Return the sample of a folder of Parquet files."""
    return _spooled(str(folder), partial(parquet_folder.pieces, folder, parts), reading)


def partitioned_sample(source: str, frame: Any, reading: Reading) -> Sample:
    """Return the sample of a Dask DataFrame, whose result is one like it.

    It is computed just once, since a shuffle leaves its rows in another order each time.
    """
    from rvdask.engine import dask_input

    spool = Spool(reading.out)
    spool.make_folder()
    lengths = dask_input.each_partition(partial(spool.save, "partition"), frame)
    check_shape(source, (sum(lengths), len(frame.columns)))
    load = partial(spool.get, "partition")

    def pieces() -> Iterator[Any]:
        return (as_frame(source, load(i)) for i, length in enumerate(lengths) if length)

    sample = _spooled(source, pieces, reading)

    def updated(update: Callable[[Any, Any], Any], values: Any, mask: RowMask) -> Any:
        index, ends = mask.index, np.cumsum(lengths[:-1], dtype=int)
        parts = [] if isinstance(index, slice) else np.split(index, ends)
        mask = RowMask(lengths, dict(enumerate(map(np.packbits, parts))))
        array = values.rechunk((tuple(mask.counts), *values.shape[1:]))
        nothing = np.empty((0, *array.shape[1:]), array.dtype)
        meta = update(next(pieces()).iloc[:0], nothing)
        joined = partial(_partition, load, update, mask)
        return dask_input.frame_of(joined, array, meta, frame)

    def restore(result: Any, mask: RowMask) -> Any:
        kept = result.attrs.get(KEPT, ())
        return updated(partial(replaced, sample.names, kept), result.data, mask)

    return replace(sample, restore=restore, updated=updated)


def _partition(
    load: Callable[[int], Any],
    update: Callable[[Any, Any], Any],
    mask: RowMask,
    i: int,
    values: Any,
) -> Any:
    return update(load(i).iloc[mask.of_run(i)], values)


def _spooled(
    source: str,
    read_pieces: Callable[[], Iterator[Any]],
    reading: Reading,
    origin: Format = PARQUET,
) -> Sample:
    """Read a table once. ``origin`` says what its cells are; a frame's are typed, as Parquet's."""
    pieces = read_pieces()
    first = next(pieces)
    names, indexed = components_of(first, reading, read_pieces), has_index(first)
    spool, starts = Spool(reading.out), [0]
    types: dict[str, ColumnType] = {}
    typed = typed_variables(first, reading) if origin is PARQUET else reading.keep
    # Text and spreadsheets have no types, but a column of whole numbers is written back as one.
    is_whole = np.full(len(names), reading.carries_types and origin is not PARQUET)

    def put(i: int, values: Array, others: Mapping[str, Any]) -> None:
        spool.put("values", i, values, values.size)
        spool.put("others", i, others, len(values) * len(others))

    # Saving a piece takes as long as reading the next, so the two go side by side.
    with ThreadPoolExecutor(1, "rvdask-spool") as saver:
        saving = saver.submit(lambda: None)
        for i, piece in enumerate(chain([first], pieces)):
            stop_if_cancelled()
            if not piece.columns.equals(first.columns):
                raise InputError(f"The parts of {source} have different columns. Make them agree.")
            values = variable_values(piece, names, starts[-1], reading.dropna)
            is_whole[is_whole] = are_whole(np.nan_to_num(values[:, is_whole])).all(axis=0)
            others, order = others_of(piece, names, indexed, typed)
            for label, column in others.items():
                numbers = values[:, names.index(label)] if label in names else None
                is_spelled = origin is TEXT and _keeps_spelling(column, numbers, reading)
                others[label] = _of_text(column) if is_spelled else _typed(column, numbers, origin)
                found = ColumnType.of(others[label], is_nullable(column))
                # Whole numbers in one piece and fractions in the next would turn 1 into 1.0.
                types[label] = types.get(label, found).merged(found, widen=not is_spelled)
            saving.result()
            saving = saver.submit(put, i, values, others)
            starts.append(starts[-1] + len(piece))
        saving.result()

    n, load = starts[-1], LastCallCache(partial(spool.get, "others"))
    extras = {}
    for label, found in types.items():
        read_piece = LastCallCache(partial(_column, load, label, found))
        extras[label] = Reader(partial(across_runs, read_piece, starts), (n,), found.dtype)
    types = dict.fromkeys(compress(names, is_whole), ColumnType(pa.int64())) | types
    read = partial(across_runs, partial(spool.get, "values"), starts)
    matrix = Reader(read, (n, len(names)), np.float64) if spool.folder else read(range(n))
    sample = Sample(source, matrix, Schema({"component": names}, n), range(len(names)))
    folder, lengths = str(spool.folder) if spool.folder else None, np.diff(starts).tolist()
    sample = replace(sample, extras=extras, types=types, order=order, pieces=lengths)
    return replace(sample, folder=folder, runs=lengths if folder else ())


def _column(
    load: Callable[[int], Mapping[str, Any]], label: str, found: ColumnType, i: int
) -> NDArray[Any]:
    return found.to_numpy(load(i)[label])


def _keeps_spelling(column: Any, numbers: Array | None, reading: Reading) -> bool:
    """Tell whether a text file's column keeps a spelling such as 1E5.

    A kept variable, which has ``numbers``, does so only in another CSV file, and only if it has
    no decimal commas or units, which the variables beside it will not have.
    """
    if numbers is None:
        return True
    is_csv = (reading.out or "").lower().endswith(".csv")
    return is_csv and np.array_equal(floats(column.to_numpy()), numbers, equal_nan=True)


def _of_text(column: Any) -> Any:
    """Return a text file's column as Arrow's: numbers, if they would be written back the same."""
    if column.dtype.kind != "O":  # The weights, which were parsed as numbers.
        return _narrowed(column)
    texts = column.to_numpy()
    numbers = pd.Series(without_loss(texts))
    if numbers.dtype.kind == "O":
        return to_arrow(column.mask(texts == ""))
    has_points = any("." in text or "e" in text for text in texts)
    return to_arrow(numbers) if has_points else _narrowed(numbers)


def _typed(column: Any, numbers: Array | None, origin: Format) -> Any:
    """Return a column as Arrow's. Only Parquet and frames tell whole numbers from floats."""
    if origin is PARQUET:
        return to_arrow(column)
    return _narrowed(column if numbers is None else pd.Series(numbers))


def _narrowed(column: Any) -> Any:
    """Return a column as Arrow's, with whole numbers whole, so that a year is not 2016.0."""
    array = to_arrow(column)
    if pa.types.is_floating(array.type) and are_whole(array.drop_null().to_numpy()).all():
        return array.cast(pa.int64())
    return array
