"""The Draws options, resolved into a source of raw N(0, I) rows."""

from typing import Any

from rvdask.core.errors import InputError
from rvdask.jobs.options import Options
from rvdask.samplers.normal import Normal
from rvdask.samplers.source import Source


def resolve(
    options: Options, *, n: int, names: tuple[str, ...], rank: int, exact: bool
) -> tuple[Source, dict[str, Any]]:
    """Return the source of the raw rows, and the resolved options that apply to it."""
    if options.value("sampler") != "random" or options.value("antithetic"):
        raise InputError("Only sampler='random', without antithetic, is available.")
    options.refuse(
        "scramble", "forced", "flip", "grid", "per_circle", because="to the random sampler"
    )
    if exact and n <= rank:
        raise InputError(
            f"n={n:,} rows cannot have a covariance of rank {rank}, because centring uses one "
            f"degree of freedom. Use n={rank + 1:,} or more."
        )
    return Normal(), {"sampler": "random"}
