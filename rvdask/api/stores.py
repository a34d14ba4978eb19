"""Opening, checking and exporting a store or a recipe."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from rvdask.api.commands import with_input
from rvdask.core.errors import InputError
from rvdask.options.signatures import checks_names, documents_options, reworded
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from xarray import DataArray

    from rvdask.options.aliases import Location, Saved, Scheduler
    from rvdask.pipeline.verify import Verification


@documents_options("storage_options")
@checks_names
def open(
    store: Saved,
    *,
    chunks: Literal["auto"] | None = "auto",
    storage_options: Mapping[str, Any] | None = None,
) -> DataArray:
    """Open a finished store, or a recipe.

    Parameters
    ----------
    store : path, URL, Zarr store or xarray object
        A store or a recipe, or a copy of a result that xarray holds or has written.
    chunks : {'auto', None}
        With None the array is indexed lazily without Dask, as in xarray, so that a slice costs
        only the rows near it. So is a recipe's that has too many chunks for Dask.
    <options>

    Returns
    -------
    xarray.DataArray
        Lazy. Each chunk is checked against its digest as it is read.

    Raises
    ------
    StoreError
        If the store is unfinished, or the recipe is damaged or its probe rows have moved; and on
        reading, if a chunk is lost or damaged.
    """
    if chunks not in ("auto", None, {}):
        raise InputError(
            f"chunks must be 'auto' or None, not {chunks!r:.80}. For other chunks, call .chunk() "
            "on the result."
        )
    options = parse(with_input({"store": store, "storage_options": storage_options}, "store"))
    from rvdask.pipeline import existing

    return cast("DataArray", existing.open_array(options, dask=chunks is not None))


@documents_options()
@checks_names
def verify(
    store: Saved,
    *,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Verification:
    """Read a whole store, and check every chunk's digest and the sample's moments.

    A recipe has its digest and its probe rows checked. Its sample is drawn and measured too if it
    has at most 1e10 values, and otherwise ``max_error`` is None.

    Parameters
    ----------
    store : path, URL, Zarr store or xarray object
        A store or a recipe, or a copy of a result that xarray holds or has written.

    Returns
    -------
    Verification
        With ``ok``, ``max_error``, ``tolerance``, ``problems`` and ``checks``. A damaged or
        unfinished store is not an error: its ``problems`` name each fault.
    """
    options = parse(with_input(locals(), "store"))
    from rvdask.pipeline import existing

    return existing.verify(options)


@documents_options("overwrite", reworded("overwrite", "Replace the file if it exists."))
@checks_names
def export(
    store: Saved,
    out: Location,
    *,
    overwrite: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> None:
    """Copy a store or a recipe into one file: CSV, npy, Parquet, xlsx or NetCDF (``.nc``).

    Parameters
    ----------
    store : path, URL, Zarr store or xarray object
        A store or a recipe, or a copy of a result that xarray holds or has written.
    out : path or URL
        The file, whose suffix picks its format, or ``NAME.parquet/`` for a data set.
    <options>

    Raises
    ------
    InputError
        If ``out`` has another suffix, is taken, or cannot hold the sample.
    StoreError
        If the store or the recipe is unfinished or damaged. Nothing is written.
    """
    options = parse(with_input(locals(), "store"))
    from rvdask.pipeline import existing

    existing.export(options)
