"""The options that say how work runs, which are all that the engine knows."""

from typing import NamedTuple


class Execution(NamedTuple):
    """How work runs. A field that is None takes the default of the option of its name."""

    scheduler: object = None
    workers: int | None = None
    progress: bool | None = None


#: Runs work in the calling thread, without showing progress.
IN_THIS_THREAD = Execution("synchronous", progress=False)
