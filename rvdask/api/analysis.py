"""Measuring a sample, testing it, and running a model over it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from rvdask.api.commands import with_input
from rvdask.distribution import Distribution, spelled_out
from rvdask.options import in_groups
from rvdask.options.signatures import checks_names, documents_options, reworded
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from numpy.random import Generator

    from rvdask.core.moments import Moments
    from rvdask.estimates.result import Estimate
    from rvdask.options.aliases import (
        Count,
        Data,
        Function,
        Groups,
        Location,
        Marginals,
        Names,
        NaValues,
        Numbers,
        Scheduler,
    )
    from rvdask.reports.result import Report


@documents_options(
    "model quantiles shortfall above rtol max_calls seed html",
    reworded("overwrite", "Replace a page that would lose figures, or another job's checkpoint."),
)
@checks_names
def estimate(
    model: Function,
    x: Any,
    *,
    vectorized: bool = True,
    nan_policy: Literal["raise", "omit"] = "raise",
    quantiles: Numbers = (),
    shortfall: Numbers = (),
    above: Numbers = (),
    confidence: float = 0.95,
    rtol: float | None = None,
    atol: float | None = None,
    max_calls: Count | None = None,
    seed: int | Generator | None = None,
    key: str | None = None,
    checkpoint: Location | None = None,
    html: Location | None = None,
    overwrite: bool = False,
    weights: Data | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Estimate | Any:
    """Run a model over a distribution or a sample, and return figures with honest intervals.

    The model runs on the workers, once for each block of rows, so memory stays flat. A block is
    a float64 array shaped ``(rows, k)``, or ``(rows, time, k)`` for paths.

    Over a `Distribution`, rvdask draws the rows itself, and aims them at any tail that is asked
    about. Over a sample, the values are those of its rows. If they are exact, the model is also
    run on as many unbiased rows, so that the intervals hold the distribution's true figures.

    Parameters
    ----------
    x : Distribution, DataArray, array, DataFrame or path
        A sample is a result, a store or a recipe, or whatever `correct` takes.
    <options>

    Returns
    -------
    Estimate
        Its figures are arrays if the output is. A mapping of outputs gives a dict of them.

    Raises
    ------
    InputError
        If the model fails, or gives NaN or a wrong shape. The message names the rows.

    Examples
    --------
    >>> found = estimate(lambda rows: rows.max(axis=1), Distribution(k=2), above=[4], seed=1)
    >>> round(found.mean.value, 2), f"{found.above[4].value:.1e}"
    (0.56, '6.3e-05')
    """
    if isinstance(x, Distribution):
        x = x._population
    options = parse(with_input(locals()))
    from rvdask.estimates import run

    return run.estimate(options)


@documents_options(
    "ddof weights columns match", reworded("match", "4 measures the skewness and kurtosis too.")
)
@checks_names
def moments(
    x: Any,
    ddof: int = 1,
    weights: Data | None = None,
    *,
    halflife: float | None = None,
    match: Literal[4] | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Moments:
    """Measure a sample's mean and covariance, out of core and without cancellation.

    Parameters
    ----------
    x : array, DataFrame, DataArray or path
        Whatever `correct` takes.
    <options>

    Returns
    -------
    Moments
        With ``count``, ``mean`` and ``cov``. ``match=4`` adds ``skew`` and ``kurtosis``. A grid
        of over 5,000 cells has ``sd`` and ``loadings`` in place of ``cov``.

    Examples
    --------
    >>> moments([[1e9], [1e9 + 1], [1e9 + 2], [1e9 + 3]]).cov
    array([[1.66666667]])
    """
    options = parse(with_input(locals()))
    from rvdask.target import measured

    return cast("Moments", measured.moments(options))


@documents_options(
    "mean sd corr cov like marginals",
    reworded("groups", "Each group's own target options, by its label."),
)
@checks_names
def report(
    x: Any,
    *,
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
    loadings: Data | None = None,
    factor_cov: Data | None = None,
    specific_sd: Data | None = None,
    marginals: Marginals | None = None,
    rank_corr: Data | None = None,
    df: float | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    by: str | None = None,
    groups: Groups | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Compare a sample with its target, list its outliers, and test its distribution.

    The target is the one that the options give, or else the one that the sample records. Without
    either, the sample is only tested for being normal. A corrected sample is judged on its
    moments alone, unless ``marginals``, ``rank_corr`` or ``df`` names a distribution.

    Parameters
    ----------
    x : array, DataFrame, DataArray or path
        Whatever `correct` takes, or any result of rvdask.
    <options>

    Returns
    -------
    Report
        It prints, shows in a notebook, and has ``to_dict()`` and ``to_html()``.
    """
    given = with_input(locals())
    options = parse(spelled_out(given, {*given, *in_groups("Paths")}))
    from rvdask.reports.run import make_report

    return make_report(options)
