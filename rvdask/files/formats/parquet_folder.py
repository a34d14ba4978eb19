"""A folder of Parquet files as one table, as Dask, Spark, polars and pyarrow write it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from rvdask.core.errors import InputError
from rvdask.files.file import File
from rvdask.files.formats import parquet

_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_parquet_folder(file: File) -> bool:
    """Tell a local folder that holds Parquet files from a Zarr store."""
    folder = Path(file.path)
    if file.remote or not folder.is_dir() or any((folder / n).exists() for n in _ZARR_METADATA):
        return False
    return any(folder.rglob("*.parquet"))


def pieces(file: File) -> Iterator[Any]:
    """Yield the parts' rows as DataFrames, with a column for each key of a partition."""
    import pandas as pd
    import pyarrow as pa

    from rvdask.files.arrow import to_frame

    folder = Path(file.path)
    with file.reading():
        parts = _parts(folder)
    keys = _partition_keys([part.relative_to(folder) for part in parts])
    is_empty = True
    for i, part in enumerate(parts):
        for piece in parquet.pieces(File(str(part))):
            # Some writers keep the keys in the parts as well.
            absent = {
                key: of.take([i] * len(piece)) for key, of in keys.items() if key not in piece
            }
            if absent:
                piece = pd.concat([piece, to_frame(pa.table(absent)).set_axis(piece.index)], axis=1)
            piece.attrs["source"], is_empty = str(file), False
            yield piece
    if is_empty:
        raise InputError(f"{file} has no rows. Give a table of data.")


def _parts(folder: Path) -> list[Path]:
    """Return the Parquet files, with part 2 before part 10, if all of them belong to the table."""
    import pyarrow.dataset

    entries = sorted(folder.rglob("*"))
    if others := [entry for entry in entries if entry.is_dir() and "=" not in entry.name]:
        raise InputError(
            f"{folder} holds the folder {others[0].relative_to(folder)}, which is not a partition "
            "such as year=2024, so its Parquet files may not all be live rows. Read a Delta Lake, "
            "Iceberg or Hudi table with its own library, and give the table that it returns. If "
            "Spark or another program is writing here, let it finish."
        )
    dataset = pyarrow.dataset.dataset(folder, pyarrow.schema([]), exclude_invalid_files=True)
    parts = set(map(Path, dataset.files))
    # pyarrow passes over a damaged part in silence, and over a partition whose key starts with _.
    parts |= {e for e in entries if e.match("[!._]*.parquet") and e.is_file()}
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda n: n[0].zfill(20), str(part)))


def _partition_keys(parts: list[Path]) -> dict[str, Any]:
    """Return each key's value for every part, as categories. pyarrow would read zip=007 as 7."""
    import pyarrow as pa

    found = [dict(name.split("=", 1) for name in part.parts[:-1]) for part in parts]
    keys = {}
    for key in dict.fromkeys(key for each in found for key in each):
        texts = [each.get(key, _HIVE_NULL) for each in found]
        values = pa.array([None if t == _HIVE_NULL else unquote(t) for t in texts], pa.string())
        is_whole = all(re.fullmatch(rf"0|-?[1-9]\d{{0,17}}|{_HIVE_NULL}", text) for text in texts)
        keys[unquote(key)] = (values.cast(pa.int64()) if is_whole else values).dictionary_encode()
    return keys
