"""From the options ``scheduler`` and ``workers`` to somewhere that graphs run."""

from __future__ import annotations

import os
import site
import sys
from pathlib import Path

from rvdask.core.errors import InputError, note, suggestion
from rvdask.core.imports import imported
from rvdask.engine.surroundings import current_worker, is_inherited

MAX_WORKERS = 4096
_NAMED = ("threads", "synchronous", "local")


def resolve_scheduler(scheduler: object, workers: int | None) -> object:
    """Return the scheduler that a job will use, or refuse options that name none."""
    if workers is not None and workers > MAX_WORKERS:
        raise InputError(f"workers must be at most {MAX_WORKERS:,}, not {workers:,}.")
    if scheduler is None:
        scheduler = _default_scheduler()
    if is_inherited(scheduler):
        raise InputError(
            "The Client belongs to the process that this one was forked from, and cannot work "
            "here. Use the scheduler 'threads', or start processes with 'spawn'."
        )
    if workers is not None and scheduler not in ("threads", "local"):
        raise InputError(
            "workers applies only to the schedulers 'threads' and 'local'. Leave it out, or ask "
            "for one of those."
        )
    if isinstance(scheduler, str):
        is_file = scheduler.endswith(".json") or os.path.isfile(scheduler)  # noqa: PTH113
        is_known = scheduler in _NAMED or is_address(scheduler) or is_file
    else:
        distributed = imported("distributed")
        is_client = isinstance(scheduler, getattr(distributed, "Client", ()))
        is_known = callable(scheduler) or is_client or is_cluster(scheduler)
    if not is_known:
        raise InputError(
            f"scheduler must be {', '.join(_NAMED)}, an address such as tcp://host:8786, a "
            f"scheduler file, a Client or a cluster, not {scheduler!r}."
            f"{suggestion(str(scheduler), _NAMED)}"
        )
    return scheduler


def is_local(scheduler: object) -> bool:
    """Tell whether a resolved scheduler runs its tasks in this very process."""
    return scheduler in ("threads", "synchronous")


def is_cluster(scheduler: object) -> bool:
    """Tell a ``LocalCluster`` or the like. Dask Gateway's has no base class of Dask's."""
    return hasattr(scheduler, "get_client")


def is_address(where: str) -> bool:
    """Tell ``tcp://host:8786`` or ``host:8786`` from the path of a scheduler file."""
    return "://" in where or where.rpartition(":")[2].isdigit()


def _default_scheduler() -> object:
    """Return the scheduler that Dask itself would use, importing no more of it than need be."""
    if "dask" not in sys.modules and not _dask_may_be_configured():
        return "threads"

    import dask.base
    import dask.config
    import dask.local

    configured = dask.config.get("scheduler", None)
    if "distributed" not in sys.modules and not (
        configured or dask.config.get("scheduler-address", None)
    ):
        return "threads"  # There can be no Client.
    # A worker may inherit the setting that names its parent's Client, and Dask then finds none.
    if configured in (None, "dask.distributed", "distributed") and (worker := current_worker()):
        from distributed import get_client

        return _usable(worker if is_inherited(worker) else get_client())
    get = dask.base.get_scheduler()
    if get is None or get is dask.base.named_schedulers["threads"]:
        return "threads"
    if get is dask.local.get_sync:
        return "synchronous"
    return _usable(getattr(get, "__self__", get))  # A client's own `get`, or another scheduler's.


def _usable(scheduler: object) -> object:
    if not is_inherited(scheduler):
        return scheduler
    note("The active Client does not work in a forked process, so this job runs on threads.")
    return "threads"


def _dask_may_be_configured() -> bool:
    """Look wherever Dask looks for its settings: in the environment, and in these folders."""
    folders = [
        "/etc/dask",
        "~/.config/dask",
        *(f"{p}/etc/dask" for p in (sys.prefix, *site.PREFIXES)),
    ]
    return any(name.startswith("DASK_") for name in os.environ) or any(
        Path(os.path.expanduser(folder)).exists()  # noqa: PTH111  (never raises)
        for folder in folders
    )
