"""Parquet files as one table: a folder, as Dask, Spark, polars and pyarrow write it, or a glob."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from rvdask.core.errors import InputError, StoreError
from rvdask.files import urls
from rvdask.files.file import File
from rvdask.files.formats import parquet
from rvdask.files.formats.parquet_parts import GUARD, PartSet
from rvdask.files.store.backend import RECORDS

_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_parquet_folder(file: File) -> bool:
    """Tell a folder or a glob of Parquet files from a Zarr store and from a single file."""
    if file.path.startswith(urls.WEB) or "::" in file.path:  # They cannot be listed.
        return False
    if file.suffix != ".parquet" and (not file.is_store or (file.remote and file.suffix)):
        return False
    with file.reading():
        system, root = _file_system(file)
        if not system.isdir(root):
            return "*" in root and not system.exists(root)
        if any(system.exists(f"{root}/{name}") for name in _ZARR_METADATA):
            return False
        return any(path.endswith(".parquet") for path in system.find(root))


def parts_of(file: File) -> list[File]:
    """Return the files of a table, with part 2 before part 10, unless it may not be whole."""
    with file.reading():
        system, root = _file_system(file)
        paths = _parts_in(system, root) if system.isdir(root) else _matches(system, root)
        _check_whole(system, paths)
    if not paths:
        raise InputError(f"There is no Parquet file at {file}. Check the path.")
    paths.sort(key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path))
    return [replace(file, path=system.unstrip_protocol(p) if file.remote else p) for p in paths]


def is_one_sample(parts: Sequence[File]) -> bool:
    """Tell whether some files are one data set of ours, of which the first has the schema."""
    return PartSet.whole_among([PurePosixPath(part.path).name for part in parts]) is not None


def pieces(file: File, parts: Sequence[File]) -> Iterator[Any]:
    """Yield the parts' rows as DataFrames, with a column for each key of a partition."""
    import pandas as pd
    import pyarrow as pa

    from rvdask.files.arrow import to_frame

    depth = sum(1 for _ in takewhile(lambda name: "*" not in name, PurePosixPath(file.path).parts))
    keys = _partition_keys([PurePosixPath(part.path).parts[depth:-1] for part in parts])
    is_empty = True
    for i, part in enumerate(parts):
        for piece in parquet.pieces(part):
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


def _file_system(file: File) -> tuple[Any, str]:
    if file.remote:
        system, root = file.file_system()
        return system, root.rstrip("/")
    from fsspec.implementations.local import LocalFileSystem, make_path_posix

    return LocalFileSystem(), make_path_posix(file.path)


def _parts_in(system: Any, folder: str) -> list[str]:
    """Return a folder's Parquet files, if all of them belong to the table."""
    paths = []
    for entry in system.ls(folder, detail=True):
        path = entry["name"].rstrip("/")
        name = PurePosixPath(path).name
        if path == folder or name == RECORDS:
            continue
        if entry["type"] == "directory" and "=" not in name:
            raise _not_live(folder, name)
        if entry["type"] == "directory":
            paths += _parts_in(system, path)
        elif name[0] not in "._" and (  # Hive gives its parts no suffix.
            name.endswith(".parquet") or (entry["size"] and system.cat_file(path, 0, 4) == b"PAR1")
        ):
            paths.append(path)
    return paths


def _matches(system: Any, pattern: str) -> list[str]:
    """Return the files that a glob matches, and those of the folders that it does."""
    root = pattern.partition("*")[0].rpartition("/")[0]
    paths: list[str] = []
    for path, entry in system.glob(pattern, detail=True).items():
        *folders, name = PurePosixPath(path).relative_to(root or "/").parts
        if hidden := [folder for folder in folders if folder[0] in "._" and "=" not in folder]:
            raise _not_live(root, hidden[0])
        if name[0] not in "._":
            paths += _parts_in(system, path) if entry["type"] == "directory" else [path]
    return list(dict.fromkeys(paths))


def _not_live(folder: str, inner: str) -> InputError:
    return InputError(
        f"{folder} holds the folder {inner}, which is not a partition such as year=2024, so its "
        "Parquet files may not all be live rows. Read a Delta Lake, Iceberg or Hudi table with its "
        "own library, and give the table that it returns. If Spark or another program is writing "
        "here, let it finish."
    )


def _check_whole(system: Any, paths: list[str]) -> None:
    """Refuse the parts of a data set of ours that is unfinished, or some of which are missing."""
    ours = defaultdict(list)
    for folder, _, name in (path.rpartition("/") for path in paths):
        if name == GUARD or PartSet.of(name):
            ours[folder].append(name)
    for folder, names in ours.items():
        if GUARD in names or system.exists(f"{folder}/{GUARD}"):
            raise StoreError(f"{folder} is unfinished. Run the job that writes it again.")
        if PartSet.whole_among(names) is None:
            raise StoreError(
                f"The parts from {folder} are not one whole sample: some are missing, or another "
                "job's. Read the whole folder, or run the job that wrote it again."
            )


def _partition_keys(folders: list[tuple[str, ...]]) -> dict[str, Any]:
    """Return each key's value for every part, as categories. pyarrow would read zip=007 as 7."""
    import pyarrow as pa

    found = [dict(name.split("=", 1) for name in names if "=" in name) for names in folders]
    keys = {}
    for key in dict.fromkeys(key for each in found for key in each):
        texts = [each.get(key, _HIVE_NULL) for each in found]
        values = pa.array([None if t == _HIVE_NULL else unquote(t) for t in texts], pa.string())
        is_whole = all(re.fullmatch(rf"0|-?[1-9]\d{{0,17}}|{_HIVE_NULL}", text) for text in texts)
        keys[unquote(key)] = (values.cast(pa.int64()) if is_whole else values).dictionary_encode()
    return keys
