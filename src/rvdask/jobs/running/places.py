"""The options that say where a job runs and how its files are reached, for every command."""

from rvdask.engine.passes import Engine
from rvdask.jobs.options import Options
from rvdask.store.locate import is_url


def engine_for(options: Options) -> Engine:
    """Return the engine that the Where options ask for."""
    return Engine(options.get("scheduler"), options.get("workers"), options.get("progress"))


def check_storage_options(options: Options) -> None:
    """Refuse ``storage_options`` where nothing would use them."""
    places = (value for name, value in options.items() if name != "scheduler")
    if options.get("storage_options") and not any(
        isinstance(place, str) and is_url(place) for place in places
    ):
        options.refuse("storage_options", because="without a URL, such as s3://bucket/name.zarr")
