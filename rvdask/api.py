"""The public functions. Each hands its options to `rvdask.pipeline`, which it imports when called.

An option that is left at None was not given, and resolves to the default that its
description states.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast

from rvdask import jobfile
from rvdask.core.errors import InputError, warn
from rvdask.distribution import Distribution, spelled_out
from rvdask.options import Method, SimplexName, in_groups, values
from rvdask.options.parsing import check_names
from rvdask.options.signatures import options_of, takes_options
from rvdask.pipeline.edge import parse
from rvdask.sampling.registry import Sampler

if TYPE_CHECKING:
    from distributed import Client
    from numpy import float64
    from numpy.random import Generator
    from numpy.typing import DTypeLike, NDArray
    from xarray import DataArray

    from rvdask.core.moments import Moments
    from rvdask.core.target import MeanAndCovariance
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
        Rows,
    )
    from rvdask.pipeline.verify import Verification
    from rvdask.reports.result import Report

    Scheduler: TypeAlias = Location | Client


@takes_options
def generate(
    n: Rows,
    *,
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
    given: Mapping[Any, float] | str | None = None,
    loadings: Data | None = None,
    factor_cov: Data | None = None,
    specific_sd: Data | None = None,
    marginals: Marginals | None = None,
    rank_corr: Data | None = None,
    df: float | None = None,
    skew: Data | None = None,
    kurtosis: Data | None = None,
    match: Literal[4] | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    by: str | None = None,
    groups: Groups | None = None,
    exact: bool | None = None,
    method: Method | None = None,
    weights: Data | None = None,
    partial: bool | None = None,
    seed: int | Generator | None = None,
    key: str | None = None,
    sampler: Sampler | None = None,
    scramble: bool | None = None,
    forced: int | None = None,
    flip: Sequence[str | int] | str | int | None = None,
    grid: Literal["midpoint", "interior"] | None = None,
    per_circle: int | None = None,
    antithetic: bool | None = None,
    basis: str | None = None,
    tail: float | None = None,
    loss: Function | None = None,
    direction: Data | None = None,
    out: Location | None = None,
    dtype: DTypeLike | None = None,
    chunk_rows: Count | None = None,
    overwrite: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> DataArray:
    """Draw random vectors whose *sample* mean and covariance equal a target.

    "Equal" means to within ``1e-12 + 2 eps (1 + max |mean| / sd)`` in units of the target's
    standard deviations, over the whole sample or each whole batch. A slice is not exact.

    Parameters
    ----------
    <options>

    Returns
    -------
    xarray.DataArray
        Lazy, with dims ``(sample, component)`` or ``(batch, sample, component)``. It reads
        from ``out`` if that is a store, and otherwise draws each slice on demand. For a recipe
        it is ``open(out, chunks=None)``.

    Raises
    ------
    InputError
        If an option or the target cannot be used. Nothing is written.
    StoreError
        If the run stops part way, or another holds the store. The same call resumes.

    Examples
    --------
    >>> import numpy as np
    >>> x = generate(1000, mean=[1, 2], cov=[[4, 2], [2, 5]], seed=1)
    >>> np.cov(x, rowvar=False).round(12)
    array([[4., 2.],
           [2., 5.]])
    """
    return cast("DataArray", _sample("generate", locals()))


@takes_options
def multivariate_normal(
    mean: Data,
    cov: Data,
    size: Count,
    *,
    seed: int | Generator | None = None,
    ddof: int = 1,
    method: Method = "symmetric",
    encoding: str | None = None,
) -> NDArray[float64]:
    """Draw a NumPy array of normal rows whose *sample* mean and covariance equal a target.

    It has the values of `generate`, to within 1e-12 standard deviations, and the same guarantee.
    It needs Dask only to draw a large sample on all cores, and never xarray.

    Parameters
    ----------
    mean : array_like, shape (k,)
    cov : array_like, shape (k, k)
        Either may also be a path or inline text, as in `generate`.
    size : int
        The number of rows, which must be above the rank of ``cov``.
    seed : int or numpy.random.Generator
        A generator gives one seed to each call. Default: a fresh one.
    ddof : int
        The covariance's divisor is ``size - ddof``.
    method : str
        Which exact sample to return, as in `generate`. ``cholesky`` is the fastest for large k.
    encoding : str
        That of any text file. Default: UTF-8.

    Returns
    -------
    ndarray, shape (size, k)

    Raises
    ------
    InputError
        If the target cannot be used, or the sample is too short for it or too large for memory.

    Examples
    --------
    >>> import numpy as np
    >>> x = multivariate_normal([1, 2], [[4, 2], [2, 5]], 1000, seed=1)
    >>> np.cov(x, rowvar=False).round(12)
    array([[4., 2.],
           [2., 5.]])
    """
    given = {"mean": mean, "cov": cov, "seed": seed, "ddof": ddof, "method": method}
    given["encoding"] = encoding
    local = {"scheduler": "threads", "progress": False}
    options = parse({"n": values.COUNT.parse("size", size), **given, **local})
    from rvdask.pipeline.to_array import normal_array

    return normal_array(options)


@takes_options
def correct(
    x: Any,
    *,
    mean: Data | None = None,
    cov: Data | None = None,
    corr: Data | None = None,
    rank_corr: Data | None = None,
    sd: Data | None = None,
    like: Data | Distribution | None = None,
    k: int | None = None,
    names: Names | None = None,
    ddof: int | None = None,
    repair: bool | None = None,
    fixed: Data | None = None,
    skew: Data | None = None,
    kurtosis: Data | None = None,
    match: Literal[4] | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    by: str | None = None,
    groups: Groups | None = None,
    method: Method | None = None,
    weights: Data | None = None,
    keep: Names | None = None,
    partial: bool | None = None,
    key: str | None = None,
    out: Location | None = None,
    dtype: DTypeLike | None = None,
    chunk_rows: Count | None = None,
    overwrite: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Move an existing sample onto a target mean and covariance.

    What the target leaves out stays as the sample has it: ``corr`` alone keeps the means and
    standard deviations, and ``mean`` alone only shifts. ``x`` is never changed. With
    ``method="reorder"``, each column keeps its values, and only their order changes.

    Parameters
    ----------
    x : array, DataFrame, DataArray or path
        One row for each point. A path names a Zarr store or a table, and is read out of core.
    <options>

    Returns
    -------
    array, DataFrame or DataArray
        The kind that came in, with its index, labels and other columns. A path gives a lazy
        ``DataArray``.

    Raises
    ------
    InputError
        If a value is not a finite number, or the sample's rank is below the target's.

    Examples
    --------
    >>> import numpy as np
    >>> y = correct(np.array([[1.0, 2], [2, 1], [4, 5], [7, 3]]), corr=0.8)
    >>> np.corrcoef(y, rowvar=False).round(12)
    array([[1. , 0.8],
           [0.8, 1. ]])
    """
    return _sample("correct", _with_input(locals()))


@takes_options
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
    seed: int | Generator | None = None,
    key: str | None = None,
    sampler: Sampler | None = None,
    scramble: bool | None = None,
    forced: int | None = None,
    grid: Literal["midpoint", "interior"] | None = None,
    per_circle: int | None = None,
    antithetic: bool | None = None,
    basis: str | None = None,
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
    return cast("DataArray", _sample("paths", locals()))


@takes_options
def probability_vectors(
    n: Rows,
    *,
    states: int | Names | None = None,
    law: SimplexName | None = None,
    alpha: Data | None = None,
    sigma: float | None = None,
    width: float | None = None,
    base: float | None = None,
    around: Data | None = None,
    concentration: Data | None = None,
    nonzeros: int | None = None,
    by: str | None = None,
    groups: Groups | None = None,
    exact: bool | None = None,
    seed: int | Generator | None = None,
    key: str | None = None,
    out: Location | None = None,
    dtype: DTypeLike | None = None,
    chunk_rows: Count | None = None,
    overwrite: bool | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> DataArray:
    """Draw random vectors that lie in [0, 1] and sum to 1.

    ``exact`` applies with ``around``, and makes the sample's mean equal it.

    Parameters
    ----------
    <options>

    Returns
    -------
    xarray.DataArray
        Lazy, with dims ``(sample, state)``.

    Examples
    --------
    >>> p = probability_vectors(500, around=[0.2, 0.8], concentration=30, seed=1)
    >>> p.values.mean(axis=0).round(11)
    array([0.2, 0.8])
    """
    return cast("DataArray", _sample("simplex", locals()))


@takes_options
def transition_matrices(
    n: Rows,
    *,
    states: int | Names | None = None,
    law: SimplexName | None = None,
    alpha: Data | None = None,
    sigma: float | None = None,
    width: float | None = None,
    base: float | None = None,
    around: Data | None = None,
    concentration: Data | None = None,
    nonzeros: int | None = None,
    by: str | None = None,
    groups: Groups | None = None,
    exact: bool | None = None,
    seed: int | Generator | None = None,
    key: str | None = None,
    out: Location | None = None,
    dtype: DTypeLike | None = None,
    chunk_rows: Count | None = None,
    overwrite: bool | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> DataArray:
    """Draw random Markov transition matrices, whose rows are independent probability vectors.

    ``exact`` applies with ``around``, and makes the sample's mean equal it.

    Parameters
    ----------
    <options>

    Returns
    -------
    xarray.DataArray
        Lazy, with dims ``(sample, from_state, to_state)``.

    Examples
    --------
    >>> transition_matrices(10, states=["up", "down"], seed=1).shape
    (10, 2, 2)
    """
    return cast("DataArray", _sample("markov", locals()))


@takes_options
def estimate(
    model: Function,
    x: Any,
    *,
    quantiles: Numbers = (),
    shortfall: Numbers = (),
    above: Numbers = (),
    confidence: float = 0.95,
    html: Location | None = None,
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
    """Run a model over a sample, and return its figures with honest standard errors.

    The model runs on the workers, once for each block of rows, so memory stays flat. A block is
    a float64 array shaped ``(rows, k)``, or ``(rows, time, k)`` for paths. Standard errors come
    from the batches, or from the rows where those are independent. One exact or quasi-random
    sample has none: they are then NaN, and the result says why.

    Parameters
    ----------
    x : DataArray, array, DataFrame or path
        A result, a store or a recipe, or whatever `correct` takes. Its weights are used.
    <options>

    Returns
    -------
    Estimate
        Or a dict of them, if the model returns a mapping of outputs.

    Raises
    ------
    InputError
        If the model fails, or gives NaN or a wrong shape. The message names the rows.

    Examples
    --------
    >>> x = generate(1024, batches=16, exact=True, ddof=0, k=2, sampler="sobol", seed=1)
    >>> found = estimate(lambda rows: rows.max(axis=1), x, above=[0])
    >>> round(found.mean.value, 3), found.above[0].low < 0.75 < found.above[0].high
    (0.564, True)
    """
    options = parse(_with_input(locals()))
    from rvdask.estimates import run

    return run.estimate(options)


def run(job: Location, **overrides: Any) -> Any:
    """Run a job file.

    Parameters
    ----------
    job : path
        A TOML file that holds ``command`` (``generate`` by default), ``input`` for
        ``correct`` or ``estimate``, and options. Its paths are relative to the file. A store
        or a recipe stands for the job that wrote it.
    **overrides
        Options that replace the file's. None removes one.

    Returns
    -------
    object
        What the job's command returns.
    """
    command, given = read_job(job, overrides)
    if command != "estimate":
        return _sample(command, given)
    options = parse(given)
    from rvdask.estimates.job import run_job

    return run_job(options, jobfile.drawn_by(given)).figures


@takes_options
def open(
    store: Location,
    *,
    chunks: Literal["auto"] | None = "auto",
    storage_options: Mapping[str, Any] | None = None,
) -> DataArray:
    """Open a finished store, or a recipe.

    Parameters
    ----------
    store : path or URL
    chunks : {'auto', None}
        With None the array is indexed lazily without Dask, as in xarray, so that a slice costs
        only the rows near it. So is a recipe's that has too many chunks for Dask.
    <options>

    Returns
    -------
    xarray.DataArray
        Lazy. Each chunk is checked against its digest as it is read.

    Raises
    ------
    StoreError
        If the store is unfinished, or the recipe is damaged or its probe rows have moved; and on
        reading, if a chunk is lost or damaged.
    """
    if chunks not in ("auto", None, {}):
        raise InputError(
            f"chunks must be 'auto' or None, not {chunks!r:.80}. For other chunks, call .chunk() "
            "on the result."
        )
    options = parse(_with_input({"store": store, "storage_options": storage_options}, "store"))
    from rvdask.pipeline import existing

    return existing.open_array(options, dask=chunks is not None)


@takes_options
def verify(
    store: Location,
    *,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Verification:
    """Read a whole store, and check every chunk's digest and the sample's moments.

    A recipe has its digest and its probe rows checked. Its sample is drawn and measured too if it
    has at most 1e10 values, and otherwise ``max_error`` is None.

    Parameters
    ----------
    store : path or URL
    <options>

    Returns
    -------
    Verification
        With ``ok``, ``max_error``, ``tolerance`` and ``problems``. A damaged or unfinished
        store is not an error: its ``problems`` name each fault.
    """
    options = parse(_with_input(locals(), "store"))
    from rvdask.pipeline import existing

    return existing.verify(options)


@takes_options
def export(
    store: Location,
    out: Location,
    *,
    overwrite: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    scheduler: Scheduler | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> None:
    """Copy a store or a recipe into one ``.csv``, ``.npy``, ``.parquet`` or ``.xlsx`` file.

    Parameters
    ----------
    store : path or URL
    out : path or URL
        The file, whose suffix picks its format.
    <options>

    Raises
    ------
    InputError
        If ``out`` has another suffix, is taken, or cannot hold the sample.
    StoreError
        If the store or the recipe is unfinished or damaged. Nothing is written.
    """
    options = parse(_with_input(locals(), "store"))
    from rvdask.pipeline import existing

    existing.export(options)


@takes_options
def moments(
    x: Any,
    ddof: int = 1,
    weights: Data | None = None,
    *,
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
        With ``count``, ``mean`` and ``cov``. ``match=4`` adds ``skew`` and ``kurtosis``.

    Examples
    --------
    >>> moments([[1e9], [1e9 + 1], [1e9 + 2], [1e9 + 3]]).cov
    array([[1.66666667]])
    """
    options = parse(_with_input(locals()))
    from rvdask.target import measured

    return measured.moments(options)


@takes_options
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
    given = _with_input(locals())
    options = parse(spelled_out(given, given))
    from rvdask.reports.run import make_report

    return make_report(options)


@takes_options
def read_target(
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
    given: Mapping[Any, float] | str | None = None,
    loadings: Data | None = None,
    factor_cov: Data | None = None,
    specific_sd: Data | None = None,
    marginals: Marginals | None = None,
    rank_corr: Data | None = None,
    df: float | None = None,
    skew: Data | None = None,
    kurtosis: Data | None = None,
    match: Literal[4] | None = None,
    columns: Names | None = None,
    dim: str | None = None,
    dropna: bool | None = None,
    na_values: NaValues | None = None,
    encoding: str | None = None,
    weights: Data | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> MeanAndCovariance:
    """Read and check a target, as `generate` would.

    Parameters
    ----------
    <options>

    Returns
    -------
    Target
        With ``names``, ``mean``, ``cov`` and ``rank``. That of a factor model also has ``sd``,
        ``loadings``, ``factor_cov`` and ``specific_sd``, and builds ``cov`` only when asked.

    Raises
    ------
    InputError
        If an input cannot be read, or the matrix is not a valid covariance.

    Examples
    --------
    >>> read_target(corr=0.5, sd=[1, 2]).cov
    array([[1., 1.],
           [1., 4.]])
    """
    if isinstance(like, Distribution):
        like = cast("Any", like.target)
    options = parse(locals())
    is_stated = options.has("cov") or {"sd", "corr"} <= options.specified
    if options.has("ddof") and (is_stated or not options.has("like")):
        warn("ddof has no effect, since no covariance is measured from like. Leave it out.")
    if not options.has("marginals", "rank_corr"):
        options.refuse("df", because="without marginals, since it does not change the target")
    from rvdask.kinds import read_population

    return cast("MeanAndCovariance", read_population(options).target)


@takes_options
def nearest_correlation(
    matrix: Any,
    fixed: Data | None = None,
    *,
    min_eigenvalue: float | None = None,
    columns: Names | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Return the valid correlation matrix that is nearest in the Frobenius norm.

    A covariance is repaired on the correlation scale, and keeps its variances. The nearest
    matrix is singular. For one that has a Cholesky factor, give ``min_eigenvalue``, such as 1e-8.

    Parameters
    ----------
    matrix : array_like, path or inline text
    <options>

    Returns
    -------
    array or DataFrame
        The repaired matrix, in the kind that it came in.

    Examples
    --------
    >>> nearest_correlation("1,1,0; 1,1,1; 0,1,1").round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
    """
    options = parse(_with_input(locals(), "matrix"))
    from rvdask.target import repair

    return repair.nearest_correlation(options.input, options)


#: The commands that make a sample, and so may stand in a job file.
COMMANDS: dict[str, Callable[..., Any]] = {
    "generate": generate,
    "correct": correct,
    "paths": paths,
    "simplex": probability_vectors,
    "markov": transition_matrices,
}


def read_job(job: Location, overrides: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a job file's command, and its options, which that command takes."""
    given = jobfile.load(job, overrides)
    commands = values.choice(*COMMANDS, "estimate")
    command = commands.parse("command", given.pop("command", "generate"))
    if command != "estimate":
        inputs = ["input"] if command == "correct" else []
        check_names(given, inputs + options_of(COMMANDS[command]), command)
    elif "input" in given:
        check_names(given, [*options_of(estimate), "input", "key"], command)
    else:
        drawing = jobfile.drawn_by(given)
        check_names(given, [*options_of(estimate), *options_of(COMMANDS[drawing])], command)
        rest = [name for name in given if name not in in_groups("Estimate")]
        check_names(rest, options_of(COMMANDS[drawing]), drawing)
    return command, given | {"job": job}


def _with_input(arguments: Mapping[str, Any], argument: str = "x") -> dict[str, Any]:
    """Rename the argument that a function works on to ``input``, as job files call it."""
    if arguments[argument] is None:
        kind = {"x": "a sample or the path of one", "store": "a path or a URL"}.get(argument)
        raise InputError(f"{argument} must be {kind or 'given'}, not None.")
    return {"input" if name == argument else name: value for name, value in arguments.items()}


def _sample(command: str, given: Mapping[str, Any]) -> Any:
    accepted = [*options_of(COMMANDS[command]), *({"input"} & given.keys())]
    options = parse(spelled_out(given, accepted))
    from rvdask.pipeline.execute import execute

    return execute(command, options).sample()
