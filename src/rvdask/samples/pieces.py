"""Tables that can only be read from the top: read once, and kept as numbers for the passes."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.cancellation import checkpoint
from rvdask.core.errors import InputError
from rvdask.engine import dask_input
from rvdask.io.formats import PARQUET, format_of
from rvdask.io.paths import File
from rvdask.io.tables import table_pieces
from rvdask.samples.arrays import check_shape
from rvdask.samples.frames import (
    SOURCE,
    components_of,
    has_index,
    named,
    numbers_of,
    others_of,
    replaced,
)
from rvdask.samples.kept import Kept, Run
from rvdask.samples.spool import Piece, Spool
from rvdask.samples.table import LastCallCache, Reader, Request, Table, plain


def file_table(file: File, path: str, request: Request) -> Table:
    """Return the table of a text file, a sheet, JSON or Parquet."""
    pieces = partial(table_pieces, path, file.storage_options)
    return _spooled(str(file), pieces, request, untyped=format_of(file) is not PARQUET)


def parquet_table(folder: str, parts: Sequence[Path], request: Request) -> Table:
    """Return the table of a folder of Parquet files, as Dask and Spark write them."""

    def natural(path: Path) -> list[str]:
        return [part.zfill(20) for part in re.split(r"(\d+)", path.name)]

    def pieces() -> Iterator[Any]:
        return chain.from_iterable(map(table_pieces, sorted(parts, key=natural)))

    return _spooled(folder, pieces, request, untyped=False)


def partitioned_table(frame: Any, request: Request) -> Table:
    """Return the table of a Dask DataFrame, whose result is one like it.

    It is computed just once, since a shuffle leaves its rows in another order each time.
    """
    spool = Spool.on_disk(request.options.out)
    lengths = dask_input.each_partition(partial(spool.save, "partition"), frame)
    check_shape(SOURCE, (sum(lengths), len(frame.columns)))
    load = partial(spool.get, "partition")

    def pieces() -> Iterator[Any]:
        return (named(load(i)) for i, length in enumerate(lengths) if length)

    table = _spooled(SOURCE, pieces, request, untyped=False)

    def restore(result: Any, kept: Kept) -> Any:
        runs = [Run(length, length) for length in lengths]
        if isinstance(mask := kept.index, np.ndarray):
            runs = [Run.of(mask[a:b]) for a, b in pairwise(accumulate(lengths, initial=0))]
        array = result.data.rechunk((tuple(run.count for run in runs), -1))
        nothing = np.empty((0, len(table.names)), array.dtype)
        meta = replaced(table.names, next(pieces()).iloc[:0], nothing)
        joined = partial(_partition, load, table.names, runs)
        return dask_input.frame_of(joined, array, meta, frame)

    return replace(table, restore=restore)


def _partition(
    load: Callable[[int], Any], names: tuple[str, ...], runs: Sequence[Run], i: int, values: Any
) -> Any:
    return replaced(names, load(i).iloc[runs[i].mask()], values)


def _spooled(
    source: str, read_pieces: Callable[[], Iterator[Any]], request: Request, untyped: bool
) -> Table:
    pieces = read_pieces()
    first = next(pieces)
    names, indexed = components_of(first, request, read_pieces), has_index(first)
    spool, starts = Spool.beside(request.options.out), [0]
    dtypes: dict[str, set[np.dtype[Any]]] = {}
    for i, piece in enumerate(chain([first], pieces)):
        checkpoint()
        if not piece.columns.equals(first.columns):
            raise InputError(f"The parts of {source} have different columns. Make them agree.")
        values = numbers_of(piece, names, starts[-1], request.options.dropna)
        others = others_of(piece, names, indexed)[0]
        for label, column in others.items():
            others[label] = plain(_narrowed(column.to_numpy()) if untyped else column)
            dtypes.setdefault(label, set()).add(others[label].dtype)
        spool.put("values", i, {"": values})
        spool.put("others", i, others)
        starts.append(starts[-1] + len(piece))

    n, common = starts[-1], {label: _common(found) for label, found in dtypes.items()}
    columns = LastCallCache(partial(_as_common, spool, common))
    extras = {
        label: Reader(partial(_across, columns, starts, label), (n,), dtype)
        for label, dtype in common.items()
    }
    order = others_of(first, names, indexed)[1]
    read = partial(_across, partial(spool.get, "values"), starts, "")
    if spool.folder is None:
        return Table(source, read(range(n)), names, names, extras, order)
    reader = Reader(read, (n, len(names)), np.float64)
    return Table(source, reader, names, names, extras, order, folder=str(spool.folder))


def _across(
    piece: Callable[[int], Piece], starts: Sequence[int], label: str, rows: range
) -> NDArray[Any]:
    """Return some rows of a column that lies in pieces, of which piece i has ``starts[i]``."""
    first = bisect_right(starts, rows.start) - 1
    parts = [piece(i)[label] for i in range(first, bisect_left(starts, rows.stop))]
    return np.concatenate(parts)[rows.start - starts[first] :][: len(rows)]


def _narrowed(column: NDArray[Any]) -> NDArray[Any]:
    """Keep whole numbers whole, so that a year is not written back as 2016.0."""
    if column.dtype.kind == "O":  # Text, or numbers with a stray word among them.
        return np.array(
            [int(c) if type(c) is float and _is_whole(c) else c for c in column], object
        )
    return column.astype(np.int64) if _is_whole(column) else column


def _is_whole(numbers: Any) -> bool:
    return bool(np.all((np.abs(numbers) < 2**53) & (np.round(numbers) == numbers)))


def _common(dtypes: set[np.dtype[Any]]) -> np.dtype[Any]:
    kinds = {dtype.kind for dtype in dtypes}
    return np.result_type(*dtypes) if len(kinds) == 1 or kinds <= set("fiu") else np.dtype(object)


def _as_common(spool: Spool, dtypes: dict[str, np.dtype[Any]], i: int) -> Piece:
    return {
        label: column if column.dtype == dtypes[label] else plain(column.astype(dtypes[label]))
        for label, column in spool.get("others", i).items()
    }
