"""Parquet, through pyarrow, which is an extra."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from rvdask.core.errors import InputError, import_extra
from rvdask.io.formats.common import Table, as_json, piece_rows
from rvdask.io.paths import File
from rvdask.io.text.grid import check_cells

_NULLABLE = {"bool": "boolean"} | {
    f"{sign}int{bits}": f"{sign.upper()}Int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def frame(file: File) -> Any:
    """Read a whole Parquet file as a DataFrame."""
    with file.open() as stream:
        parquet = _opened(stream)
        check_cells(str(file), parquet.metadata.num_rows * parquet.metadata.num_columns)
        return parquet.read().to_pandas()


def pieces(file: File) -> Iterator[Any]:
    """Yield a table's rows as DataFrames, with the index that pandas stored."""
    import pandas as pd

    with file.open() as stream:
        parquet = _opened(stream)
        nullable, run, done = _nullable(parquet), _stored_range(parquet), 0
        for batch in parquet.iter_batches(piece_rows(parquet.metadata.num_columns)):
            piece = batch.to_pandas()
            for name, dtype in nullable.items():
                if name in piece.columns:
                    piece[name] = pd.array(batch[name].to_pylist(), dtype)
            if run is not None:
                piece.index = pd.Index(np.array(run[done : done + len(piece)]), name=run.name)
            done += len(piece)
            yield piece


def _nullable(parquet: Any) -> dict[str, str]:
    """Return types for the columns that pandas would make floats or objects of, at a null."""
    groups = map(parquet.metadata.row_group, range(parquet.metadata.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    nulls = {c.path_in_schema for c in chunks if c.statistics is None or c.statistics.null_count}
    types = {field.name: str(field.type) for field in parquet.schema_arrow if field.name in nulls}
    return {name: _NULLABLE[found] for name, found in types.items() if found in _NULLABLE}


def _stored_range(parquet: Any) -> Any:
    """Return an index that pandas stored as a range, unless it only counts the rows."""
    import pandas as pd

    match (parquet.schema_arrow.pandas_metadata or {}).get("index_columns"):
        case [{"kind": "range", "start": start, "stop": stop, "step": step, "name": name}]:
            run = pd.RangeIndex(start, stop, step, name=name)
            if len(run) == parquet.metadata.num_rows and (start, step, name) != (0, 1, None):
                return run
    return None


def _opened(stream: IO[bytes]) -> Any:
    """Open Parquet so that a large row group is read a part at a time."""
    parquet = import_extra("pyarrow.parquet", "parquet")
    return parquet.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)


def _pandas_metadata(arrow: Any, table: Table) -> dict[bytes, Any]:
    """Return what pandas needs to read its own types again, if the table has any."""
    if all(isinstance(column, np.ndarray) for column in table.values()):
        return {}
    import pandas as pd

    head = pd.DataFrame({name: column[:1] for name, column in table.items()})
    return dict(arrow.Schema.from_pandas(head, preserve_index=False).metadata)


def write(stream: IO[bytes], tables: Iterable[Table], job: Mapping[str, Any], header: bool) -> None:
    """Write a row group for each table, with the job in the metadata. Columns always have names."""
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with ExitStack() as stack:
        writer = None
        for table in tables:
            try:
                group = arrow.table({n: arrow.array(c, from_pandas=True) for n, c in table.items()})
                if writer is None:
                    fields = [
                        f.with_type(arrow.string()) if f.type == arrow.null() else f
                        for f in group.schema
                    ]
                    metadata = _pandas_metadata(arrow, table) | {b"rvdask_job": as_json(job)}
                    schema = arrow.schema(fields, metadata)
                    # Random values neither repeat nor compress.
                    others = [f.name for f in fields if not arrow.types.is_floating(f.type)]
                    writer = parquet.ParquetWriter(
                        stream, schema, compression="none", use_dictionary=others
                    )
                    stack.enter_context(writer)
                group = group.cast(schema)
            except (arrow.ArrowInvalid, arrow.ArrowTypeError, NotImplementedError) as error:
                raise InputError(
                    f"A column mixes kinds of value, which Parquet cannot hold: {error!s:.200}. "
                    "Write .csv, or correct the column."
                ) from None
            writer.write_table(group)
