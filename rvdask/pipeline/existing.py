"""What is done with a store or a recipe that exists: open, verify and export."""

from __future__ import annotations

from typing import Any

from rvdask.engine.executor import Engine
from rvdask.files.file import File
from rvdask.files.store.locate import absolute, locate
from rvdask.files.store.reader import finished_store
from rvdask.files.store.saved import SavedSample
from rvdask.options import Options, required, values
from rvdask.options.parsing import check_storage_options
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.recipes import open_recipe
from rvdask.pipeline.result import Status
from rvdask.pipeline.to_recipe import verify_recipe
from rvdask.pipeline.to_xarray import stored_array
from rvdask.pipeline.verify import Verification, verify_store


def open_array(options: Options, dask: bool) -> Any:
    """Return the samples of the store or the recipe that is the input."""
    if (file := _file(options)).is_recipe:
        return stored_array(open_recipe(file), dask)
    return stored_array(finished_store(locate(file.path, options.storage_options)), dask)


def verify(options: Options) -> Verification:
    """Check the store or the recipe that is the input."""
    with Engine(options.execution) as engine:
        if (file := _file(options)).is_recipe:
            return verify_recipe(file, engine)
        return verify_store(locate(file.path, options.storage_options), engine)


def export(options: Options) -> tuple[Status, SavedSample]:
    """Copy the store or the recipe that is the input into ``out``, a file or a data set."""
    from rvdask.pipeline.to_data_set import export_data_set
    from rvdask.pipeline.to_file import export_store
    from rvdask.sample import opening

    store = opening.open_saved(_file(options).path, options.reading)
    with Engine(options.execution) as engine:
        out = required("out", options.out, "sample.csv")
        write = export_data_set if File(out).is_data_set else export_store
        return write(store, Delivery.of(out, options), engine), store


def _file(options: Options) -> File:
    check_storage_options(options)
    return File(absolute(values.PATH.parse("store", options.input)), None, options.storage_options)
