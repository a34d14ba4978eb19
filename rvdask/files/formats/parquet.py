"""Parquet, through pyarrow, which is imported only when a file needs it."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.schema import JOB, SCHEMA
from rvdask.files.cells.grid import check_cells
from rvdask.files.file import File
from rvdask.files.formats.common import Table, piece_rows

_COPIED_BYTES = 2**24


def frame(file: File) -> Any:
    """Read a whole Parquet file as a DataFrame."""
    with _opened(file) as parquet:
        check_cells(str(file), parquet.metadata.num_rows * parquet.metadata.num_columns)
        return parquet.read().to_pandas()


def pieces(file: File) -> Iterator[Any]:
    """Yield a table's rows as DataFrames, with the index that pandas stored."""
    import pandas as pd
    import pyarrow as pa

    from rvdask.files.arrow import to_frame

    with _opened(file) as parquet:
        run, done = _stored_range(parquet), 0
        # Arrow's threads would queue for the GIL to read the stream, and take longer than one.
        size = piece_rows(parquet.metadata.num_columns)
        for batch in parquet.iter_batches(size, use_threads=False):
            piece = to_frame(pa.table(batch))
            if run is not None:
                piece.index = pd.Index(np.array(run[done : done + len(piece)]), name=run.name)
            done += len(piece)
            yield piece


def records(stream: IO[bytes]) -> tuple[dict[str, str], list[str]]:
    """Return the texts that `write` put into the metadata, and the names of the columns."""
    from pyarrow.parquet import read_schema

    schema = read_schema(stream)
    texts = {name: (schema.metadata or {}).get(name.encode()) for name in (SCHEMA, JOB)}
    return {name: text.decode() for name, text in texts.items() if text}, schema.names


def _stored_range(parquet: Any) -> Any:
    """Return an index that pandas stored as a range, unless it only counts the rows."""
    import pandas as pd

    match (parquet.schema_arrow.pandas_metadata or {}).get("index_columns"):
        case [{"kind": "range", "start": start, "stop": stop, "step": step, "name": name}]:
            run = pd.RangeIndex(start, stop, step, name=name)
            if len(run) == parquet.metadata.num_rows and (start, step, name) != (0, 1, None):
                return run
    return None


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    """Open Parquet so that a large row group is read a part at a time."""
    from pyarrow.parquet import ParquetFile

    with file.open() as stream, ExitStack() as stack:
        if file.remote or file.suffix != file.suffixes[-1]:
            # The reader jumps from column to column, which only a local file does cheaply.
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, copy, _COPIED_BYTES)
            stream = copy
        yield ParquetFile(stream, buffer_size=2**16, pre_buffer=False)


def _pandas_metadata(table: Table) -> dict[bytes, Any]:
    """Return what keeps pandas from reading whole numbers or booleans with gaps as other types."""
    with_gaps = {
        n: c for n, c in table.items() if c.dtype.kind in "iub" and not isinstance(c, np.ndarray)
    }
    if not with_gaps:
        return {}
    import pandas as pd
    import pyarrow as pa

    empty = pd.DataFrame(
        {n: pd.array(np.empty(0, c.dtype.numpy_dtype)) for n, c in with_gaps.items()}
    )
    return dict(pa.Schema.from_pandas(empty, preserve_index=False).metadata)


def encode(table: Table) -> Any:
    """Return a table as Arrow's."""
    import pyarrow as pa

    # NumPy gathers a column from the rows in a third of the time that Arrow takes.
    columns = (np.ascontiguousarray(c) if isinstance(c, np.ndarray) else c for c in table.values())
    arrays = [pa.array(column, from_pandas=True) for column in columns]
    return pa.table(arrays, list(table), metadata=_pandas_metadata(table))


def write(
    stream: IO[bytes], tables: Iterable[Any], records: Mapping[str, str], header: bool
) -> None:
    """Write a row group for each encoded table, and the records. Columns always have names."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    with ExitStack() as stack:
        writer = None
        for group in tables:
            if writer is None:
                metadata = {name.encode(): text for name, text in records.items()}
                schema = group.schema.with_metadata((group.schema.metadata or {}) | metadata)
                # Random values neither repeat nor compress.
                others = [field.name for field in schema if not pa.types.is_floating(field.type)]
                try:
                    writer = ParquetWriter(
                        stream, schema, compression="none", use_dictionary=others
                    )
                except pa.ArrowNotImplementedError as error:
                    raise InputError(
                        f"Parquet cannot hold a column: {error} Write a store."
                    ) from None
                stack.enter_context(writer)
            writer.write_table(group)
