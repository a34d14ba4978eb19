"""What is done with a store that exists: open, verify and export."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rvdask.jobs.options import Options, values
from rvdask.jobs.outputs.labelled import stored_array
from rvdask.jobs.outputs.verification import Verification, verify_store
from rvdask.jobs.running.places import check_storage_options, engine_for
from rvdask.store.backend import Backend
from rvdask.store.locate import locate
from rvdask.store.reader import Stored, finished_store

if TYPE_CHECKING:
    import xarray


def open_store(options: Options) -> xarray.DataArray:
    """Return the samples of ``store``."""
    return stored_array(finished_store(_backend(options)))


def verify(options: Options) -> Verification:
    """Check ``store``."""
    with engine_for(options) as engine:
        return verify_store(_backend(options), engine)


def export(options: Options) -> Stored:
    """Copy ``store`` into the file ``out``."""
    from rvdask.jobs.outputs.exporting import export_store

    store = finished_store(_backend(options))
    with engine_for(options) as engine:
        export_store(store, options["out"], options, engine)
    return store


def _backend(options: Options) -> Backend:
    check_storage_options(options)
    return locate(values.PATH.parse("store", options.get("store")), options.get("storage_options"))
