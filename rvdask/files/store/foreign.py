"""Opening a Zarr array or group that another program wrote."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rvdask.core.errors import InputError, ignored_warnings
from rvdask.core.imports import imported
from rvdask.core.text import is_url, redacted


def open_foreign(location: str, storage_options: Mapping[str, Any] | None) -> Any:
    """Return a lazy ``xarray.Dataset`` if the store has named dims, and else its one array."""
    import zarr

    settings = dict(storage_options or {}) if is_url(location) else None
    try:
        with ignored_warnings():  # They are about the writer's choices.
            node = zarr.open(location, mode="r", storage_options=settings)
            if isinstance(node, zarr.Array):
                variable = _as_variable(location, settings) if _has_dims(node) else None
                return node if variable is None else variable
            arrays = dict(node.arrays())
            if arrays and all(map(_has_dims, arrays.values())):
                return _dataset(location, settings)
    except Exception as error:  # Zarr, xarray and the file systems share no base for these.
        cause = redacted(f"{location} cannot be read as Zarr: {error}", storage_options)
        raise InputError(cause) from None
    tables = [name for name, array in arrays.items() if array.ndim == 2] or list(arrays)
    if len(tables) != 1:
        raise InputError(
            f"{redacted(location)} holds {len(tables)} arrays that could be the sample. Give the "
            f"path of one, as in {redacted(location)}/{min(tables, default='NAME')}"
        )
    return arrays[tables[0]]


def open_group(location: str, storage_options: Mapping[str, Any] | None) -> Any:
    """Return a group's own arrays as a lazy ``xarray.Dataset``, or None if xarray cannot."""
    with suppress(Exception), ignored_warnings():
        return _group(location, dict(storage_options or {}) if is_url(location) else None)
    return None


def is_zarr_object(data: object) -> bool:
    """Tell whether something is one of Zarr's stores, as Icechunk's are, or a group in one."""
    zarr = imported("zarr")
    return zarr is not None and isinstance(data, zarr.abc.store.Store | zarr.Group)


def open_object(data: Any) -> Any:
    """Return a Zarr store or group as a lazy ``xarray.Dataset``."""
    try:
        with ignored_warnings():
            return _dataset(getattr(data, "store_path", data), None)
    except Exception as error:
        raise InputError(redacted(f"The store cannot be read by xarray: {error}")) from None


def _natural_order(name: object) -> list[str]:
    """Return the key by which x2 sorts before x10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]


def _has_dims(array: Any) -> bool:
    named = getattr(array.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in array.attrs
    return bool(named) or not array.ndim


def _as_variable(location: str, storage_options: dict[str, Any] | None) -> Any:
    """Open an array through its group, which unpacks and labels it, or return None."""
    parent, _, name = location.replace(os.sep, "/").rpartition("/")
    try:
        dataset = _dataset(parent, storage_options)
    except (FileNotFoundError, KeyError, ValueError):  # No group, or not one of xarray's.
        return None
    return with_only(dataset, name)


def with_only(dataset: Any, name: str) -> Any:
    """Return a dataset in which only this variable could be the sample."""
    ndim = dataset[name].ndim
    rivals = [other for other, v in dataset.data_vars.items() if v.ndim >= ndim and other != name]
    return dataset.drop_vars(rivals)


def _group(location: Any, storage_options: dict[str, Any] | None) -> Any:
    import xarray

    return xarray.open_zarr(
        location, chunks=None, storage_options=storage_options, create_default_indexes=False
    )


def _dataset(location: Any, storage_options: dict[str, Any] | None) -> Any:
    dataset = _group(location, storage_options)
    # Zarr keeps no order of its arrays, and lists them as its requests happen to return.
    return dataset[sorted(dataset.data_vars, key=_natural_order)]
