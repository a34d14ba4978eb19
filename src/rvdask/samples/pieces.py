"""Tables that can only be read from the top: read once, and kept as numbers for the passes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import are_whole
from rvdask.core.cancellation import checkpoint
from rvdask.core.errors import InputError
from rvdask.io.codes import CodeFinder
from rvdask.io.columns import values_of, without_loss
from rvdask.io.formats import PARQUET, format_of
from rvdask.io.paths import File
from rvdask.io.tables import table_pieces
from rvdask.options import Options
from rvdask.samples.frames import as_frame, components_of, has_index, others_of, replaced
from rvdask.samples.mask import RowMask
from rvdask.samples.reading import LastCallCache, Reader, across_runs, plain
from rvdask.samples.sample import Sample, check_shape
from rvdask.samples.spool import Piece, Spool
from rvdask.store.column_types import ColumnType

_FRACTIONS = ColumnType("float64")


def file_sample(file: File, path: str, options: Options) -> Sample:
    """Return the sample of a text file, a sheet, or any other file that is parsed."""
    pieces = partial(table_pieces, path, options)
    return _spooled(str(file), pieces, options, untyped=format_of(file) is not PARQUET)


def parquet_sample(folder: str, parts: Sequence[Path], options: Options) -> Sample:
    """Return the sample of a folder of Parquet files, as Dask and Spark write them."""

    def natural(path: Path) -> list[str]:
        return [part.zfill(20) for part in re.split(r"(\d+)", path.name)]

    def pieces() -> Iterator[Any]:
        return chain.from_iterable(map(table_pieces, sorted(parts, key=natural)))

    return _spooled(folder, pieces, options, untyped=False)


def partitioned_sample(source: str, frame: Any, options: Options) -> Sample:
    """Return the sample of a Dask DataFrame, whose result is one like it.

    It is computed just once, since a shuffle leaves its rows in another order each time.
    """
    from rvdask.engine import dask_input

    spool = Spool(options.out)
    spool.make_folder()
    lengths = dask_input.each_partition(partial(spool.save, "partition"), frame)
    check_shape(source, (sum(lengths), len(frame.columns)))
    load = partial(spool.get, "partition")

    def pieces() -> Iterator[Any]:
        return (as_frame(source, load(i)) for i, length in enumerate(lengths) if length)

    sample = _spooled(source, pieces, options, untyped=False)

    def restore(result: Any, mask: RowMask) -> Any:
        index, ends = mask.index, np.cumsum(lengths[:-1], dtype=int)
        parts = [] if isinstance(index, slice) else np.split(index, ends)
        mask = RowMask(lengths, dict(enumerate(map(np.packbits, parts))))
        array = result.data.rechunk((tuple(mask.counts), -1))
        nothing = np.empty((0, len(sample.names)), array.dtype)
        update = partial(replaced, sample.names, options.keep or ())
        meta = update(next(pieces()).iloc[:0], nothing)
        joined = partial(_partition, load, update, mask)
        return dask_input.frame_of(joined, array, meta, frame)

    return replace(sample, restore=restore)


def _partition(
    load: Callable[[int], Any],
    update: Callable[[Any, Any], Any],
    mask: RowMask,
    i: int,
    values: Any,
) -> Any:
    return update(load(i).iloc[mask.of_run(i)], values)


def _spooled(
    source: str, read_pieces: Callable[[], Iterator[Any]], options: Options, untyped: bool
) -> Sample:
    pieces = read_pieces()
    first = next(pieces)
    names, indexed = components_of(first, options, read_pieces), has_index(first)
    spool, starts = Spool(options.out), [0]
    dtypes: dict[str, set[np.dtype[Any]]] = {}
    types: dict[str, dict[ColumnType, None]] = {}
    finder = CodeFinder(names)
    for i, piece in enumerate(chain([first], pieces)):
        checkpoint()
        if not piece.columns.equals(first.columns):
            raise InputError(f"The parts of {source} have different columns. Make them agree.")
        values = values_of(piece, names, starts[-1], options.dropna)
        finder.add(values)
        others, order = others_of(piece, names, indexed, options.keep or ())
        for label, column in others.items():
            others[label] = plain(_narrowed(without_loss(column.to_numpy())) if untyped else column)
            if found := _untyped_type(others[label]) if untyped else ColumnType.of(column):
                types.setdefault(label, {})[found] = None
            dtypes.setdefault(label, set()).add(others[label].dtype)
        spool.put("values", i, values, values.size)
        spool.put("others", i, others, len(piece) * len(others))
        starts.append(starts[-1] + len(piece))
    finder.warn(source, options.na_values)

    n, common = starts[-1], {label: _common(found) for label, found in dtypes.items()}
    columns = LastCallCache(partial(_as_common, spool, common))
    extras = {
        label: Reader(partial(across_runs, partial(_column, columns, label), starts), (n,), dtype)
        for label, dtype in common.items()
    }
    read = partial(across_runs, partial(spool.get, "values"), starts)
    matrix = Reader(read, (n, len(names)), np.float64) if spool.folder else read(range(n))
    sample = Sample(source, matrix, {"component": names}, range(len(names)), n)
    folder, lengths = str(spool.folder) if spool.folder else None, np.diff(starts).tolist()
    agreed = {label: ColumnType.common(found) for label, found in types.items()}
    kind = "f" if untyped else "O"  # Any other was not changed, or mixes types.
    originals = {
        label: found
        for label, found in agreed.items()
        if found and found != _FRACTIONS and common[label].kind == kind
    }
    return replace(
        sample, extras=extras, types=originals, order=order, pieces=lengths, folder=folder
    )


def _column(piece: Callable[[int], Piece], label: str, i: int) -> NDArray[Any]:
    return piece(i)[label]


def _narrowed(column: NDArray[Any]) -> NDArray[Any]:
    """Keep whole numbers whole, so that a year is not written back as 2016.0."""
    if column.dtype.kind == "O":  # Text, or numbers with a stray word among them.
        return np.array(
            [int(c) if type(c) is float and _is_whole(c) else c for c in column], object
        )
    return column.astype(np.int64) if column.dtype.kind == "f" and _is_whole(column) else column


def _untyped_type(column: NDArray[Any]) -> ColumnType | None:
    """Tell whole numbers that are floats only because some are missing from other floats."""
    if column.dtype.kind != "f":
        return None
    return ColumnType("Int64") if _is_whole(column[~np.isnan(column)]) else _FRACTIONS


def _is_whole(numbers: Any) -> bool:
    return bool(are_whole(numbers).all())


def _common(dtypes: set[np.dtype[Any]]) -> np.dtype[Any]:
    kinds = {dtype.kind for dtype in dtypes}
    return np.result_type(*dtypes) if len(kinds) == 1 or kinds <= set("fiu") else np.dtype(object)


def _as_common(spool: Spool, dtypes: dict[str, np.dtype[Any]], i: int) -> Piece:
    return {
        label: column if column.dtype == dtypes[label] else plain(column.astype(dtypes[label]))
        for label, column in spool.get("others", i).items()
    }
