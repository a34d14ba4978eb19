"""What is done with a store or a recipe that exists: open, verify and export."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from rvdask.core.errors import DamagedError, InputError
from rvdask.engine.executor import Engine
from rvdask.files.file import File
from rvdask.files.formats.netcdf import is_netcdf
from rvdask.files.store.foreign import is_zarr_object
from rvdask.files.store.locate import absolute, locate
from rvdask.files.store.reader import finished_store
from rvdask.files.store.record import ForeignError, TooNewError
from rvdask.files.store.saved import SavedSample
from rvdask.options import Options, required, values
from rvdask.options.parsing import check_storage_options
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.recipes import open_recipe
from rvdask.pipeline.result import Status
from rvdask.pipeline.to_recipe import verify_recipe
from rvdask.pipeline.to_xarray import stored_array
from rvdask.pipeline.verify import Verification, verify_store

if TYPE_CHECKING:
    from rvdask.sample.copies import Copy

Result = TypeVar("Result")


def open_array(options: Options, dask: bool) -> Any:
    """Return the samples of the store, the recipe or the copy that is the input."""

    def opened(file: File) -> SavedSample:
        if file.is_recipe:
            return open_recipe(file)
        return finished_store(locate(file.path, options.storage_options))

    return stored_array(_ours_or_copy(options, opened), dask)


def verify(options: Options) -> Verification:
    """Check the store, the recipe or the copy that is the input."""

    def verified(file: File) -> Verification:
        if file.is_recipe:
            return verify_recipe(file, engine)
        return verify_store(locate(file.path, options.storage_options), engine)

    with Engine(options.execution) as engine:
        try:
            found = _ours_or_copy(options, verified)
        except DamagedError as damage:
            return Verification(False, None, None, [str(damage)])
        if isinstance(found, Verification):
            return found
        from rvdask.pipeline.copies import verify_copy

        return verify_copy(found, engine)


def export(options: Options) -> tuple[Status, SavedSample]:
    """Copy the store or the recipe that is the input into ``out``, a file or a data set."""
    from rvdask.pipeline.copies import with_hidden_targets
    from rvdask.pipeline.to_data_set import export_data_set
    from rvdask.pipeline.to_file import export_store
    from rvdask.sample import opening
    from rvdask.sample.copies import Copy

    store = _ours_or_copy(options, lambda file: opening.open_saved(file.path, options.reading))
    store = with_hidden_targets(store) if isinstance(store, Copy) else store
    with Engine(options.execution) as engine:
        out = required("out", options.out, "sample.csv")
        write = export_data_set if File(out).is_data_set else export_store
        return write(store, Delivery.of(out, options), engine), store


def _ours_or_copy(options: Options, take: Callable[[File], Result]) -> Result | Copy:
    """Return what ``take`` makes of the input, unless that is a copy that xarray holds or wrote."""
    data, name = options.input, "The sample"
    refusal: InputError | None = None
    if not (hasattr(data, "coords") or is_zarr_object(data)):
        file = _file(options)
        data, name = file.path, str(file)
        try:
            if not is_netcdf(file):
                return take(file)
        except TooNewError:
            raise
        except ForeignError as error:
            refusal = error
    from rvdask.sample.opening import open_copy

    if (copy := open_copy(data, options.storage_options)) is None:
        raise refusal or InputError(
            f"{name} is not a result of rvdask, or has lost its attributes. report, estimate and "
            "correct take any sample."
        )
    return copy


def _file(options: Options) -> File:
    check_storage_options(options)
    return File(absolute(values.PATH.parse("store", options.input)), None, options.storage_options)
