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
        ByName,
        Count,
        Data,
        Groups,
        Location,
        Names,
        NaValues,
        Rows,
        Scheduler,
        Selection,
    )


@sampling_command(
    "paths",
    help="""Draw paths that are exact at every time and step.

    They are Brownian motion from 0, whose target is for each unit of time. With --autocorr they
    revert to the mean, and with --geometric they are prices.
    """,
    example="-n 1000 --times 12 --mean 0.01 --sd 0.05 -o paths.zarr",
)
@documents_options(
    "n times mean sd corr cov autocorr start geometric seed out",
    reworded("forced", "How many raw variables come from the sampler. Default: 5 sqrt(n).")
    | reworded("mean", "The drifts, or the levels to revert to. A table is a term structure.")
    | reworded("sd", "The volatilities, or with autocorr the long-run sds. It may vary with time.")
    | reworded("df", "The degrees of freedom of t paths, each with a volatility of its own.")
    | reworded("sampler", choices=SAMPLERS),
)
@checks_names
def paths(
    n: Rows,
    times: Count | Data | None = None,
    *,
    autocorr: ByName | None = None,
    start: ByName | None = None,
    geometric: Selection | None = None,
    df: float | None = None,
    batches: Count | None = None,
    mean: ByName | None = None,
    cov: Data | None = None,
    corr: Data | None = None,
    sd: ByName | None = None,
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
    time. With ``autocorr`` a variable reverts to ``mean``, from ``start`` or else as a stationary
    process. With ``geometric`` it is a price, whose mean grows at exactly the rate ``mean``.
    ``mean`` and ``sd`` may have a row for each time, or be tables with a column ``time``. Without a
    target, a path has one standard variable.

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
    >>> prices = paths(100, sd={"time": [1, 5], "fund": [0.3, 0.2]}, start=100, geometric=True)
    >>> prices.mean("sample").values.ravel().round(10)
    array([100., 100.])
    """
    return cast("DataArray", run_command("paths", locals()))
