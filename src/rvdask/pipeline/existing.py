"""What is done with a store that exists: open, verify and export."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rvdask.engine.executor import Engine
from rvdask.options import Options, required, values
from rvdask.options.parsing import check_storage_options
from rvdask.pipeline.result import Status
from rvdask.pipeline.to_xarray import stored_array
from rvdask.pipeline.verify import Verification, verify_store
from rvdask.store.backend import Backend
from rvdask.store.locate import locate
from rvdask.store.reader import StoreReader, finished_store

if TYPE_CHECKING:
    import xarray


def open_store(options: Options) -> xarray.DataArray:
    """Return the samples of the store that is the input."""
    return stored_array(finished_store(_backend(options)))


def verify(options: Options) -> Verification:
    """Check the store that is the input."""
    with Engine(options) as engine:
        return verify_store(_backend(options), engine)


def export(options: Options) -> tuple[Status, StoreReader]:
    """Copy the store that is the input into the file ``out``."""
    from rvdask.pipeline.to_file import export_store
    from rvdask.samples import opening

    check_storage_options(options)
    store = opening.open_store(values.PATH.parse("store", options.input), options.storage_options)
    with Engine(options) as engine:
        out = required("out", options.out, "sample.csv")
        return export_store(store, out, options, engine), store


def _backend(options: Options) -> Backend:
    check_storage_options(options)
    return locate(values.PATH.parse("store", options.input), options.storage_options)
