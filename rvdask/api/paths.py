"""Drawing paths."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from rvdask.api.commands import run_command, sampling_command
from rvdask.distribution import Distribution
from rvdask.options.signatures import checks_names, documents_options, reworded
from rvdask.sampling.registry import SAMPLERS, Sampler

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import DTypeLike
    from xarray import DataArray

    from rvdask.options.aliases import (
        Count,
        Data,
        Groups,
        Location,
        Names,
        NaValues,
        Rows,
        Scheduler,
    )


@sampling_command(
    "paths",
    help="""Draw paths that are exact at every time and step.

    They are Brownian motion from 0, whose target is for each unit of time. With --autocorr they
    are stationary, and the target holds at every time.
    """,
    example="-n 1000 --times 12 --mean 0.01 --sd 0.05 -o paths.zarr",
)
@documents_options(
    "n times mean sd corr cov autocorr seed out",
    reworded("forced", "How many raw variables come from the sampler. Default: 5 sqrt(n).")
    | reworded("sampler", choices=SAMPLERS),
)
@checks_names
def paths(
    n: Rows,
    times: Count | Data | None = None,
    *,
    autocorr: float | None = None,
    batches: Count | None = None,
    mean: Data | None = None,
    cov: Data | None = None,
    corr: Data | None = None,
    sd: Data | None = None,
    like: Data | Distribution | None = None,
    k: int | None = None,
    names: Names | None = None,
    ddof: int | None = None,
    repair: bool | None = None,
    fixed: Data | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    by: str | None = None,
    groups: Groups | None = None,
    exact: bool | None = None,
    weights: Data | None = None,
    halflife: float | None = None,
    seed: int | Generator | None = None,
    key: str | None = None,
    sampler: Sampler | None = None,
    scramble: bool | None = None,
    forced: int | None = None,
    grid: Literal["midpoint", "interior"] | None = None,
    per_circle: int | None = None,
    antithetic: bool | None = None,
    basis: str | None = None,
    edition: str | None = None,
    out: Location | None = None,
    dtype: DTypeLike | None = None,
    chunk_rows: Count | None = None,
    overwrite: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> DataArray:
    """Draw paths whose *sample* mean and covariance are exact at every time and in every step.

    They are Brownian motion from 0, which gains the target's mean and covariance in each unit of
    time. With ``autocorr`` they are stationary: the target holds at every time, and times s and t
    correlate as ``autocorr ** abs(s - t)``. Without a target, a path has one standard variable.

    Parameters
    ----------
    <options>

    Returns
    -------
    xarray.DataArray
        Lazy, with dims ``(sample, time, component)``, after ``batch`` if there are batches.

    Raises
    ------
    InputError
        If an option or the target cannot be used, or ``n`` is not above three times the target's
        rank. Nothing is written.

    Examples
    --------
    >>> x = paths(100, [0.25, 1, 4], mean=1, sd=2, seed=1)
    >>> x.var("sample", ddof=1).values.ravel().round(12)
    array([ 1.,  4., 16.])
    >>> x.diff("time").var("sample", ddof=1).values.ravel().round(12)
    array([ 3., 12.])
    """
    return cast("DataArray", run_command("paths", locals()))
