"""Drawing a sample with exact moments, or giving them to one that exists."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

from rvdask.api.commands import run_command, sampling_command, with_input
from rvdask.distribution import Distribution
from rvdask.options import METHODS, Method, values
from rvdask.options.signatures import checks_names, documents_options, reworded
from rvdask.pipeline.user_options import parse
from rvdask.sampling.registry import Sampler

if TYPE_CHECKING:
    from numpy import float64
    from numpy.random import Generator
    from numpy.typing import DTypeLike, NDArray
    from xarray import DataArray

    from rvdask.options.aliases import (
        Count,
        Data,
        Function,
        Groups,
        Location,
        Marginals,
        Names,
        NaValues,
        Rows,
        Scheduler,
    )


@sampling_command(
    "generate",
    help="""Draw a sample with an exact mean and covariance.

    A VECTOR or MATRIX is a file, a number, or inline text such as "7,-3;-3,7".
    """,
    example="-n 1000 --mean 1,2 --sd 1,3 --corr 0.5 -o sample.zarr",
)
@documents_options(
    "n mean sd corr cov like marginals seed out", reworded("method", choices=METHODS)
)
@checks_names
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
    halflife: float | None = None,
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
    edition: str | None = None,
    tail: float | None = None,
    loss: Function | None = None,
    direction: Data | None = None,
    mixture: Sequence[Mapping[str, Any]] | None = None,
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
    return cast("DataArray", run_command("generate", locals()))


@documents_options()
@checks_names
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


@sampling_command(
    "correct",
    help="""Move an existing sample onto a target.

    INPUT is a Zarr store or a table. What the target leaves out stays as the sample has it.
    """,
    example="sample.zarr --corr 0.8 -o corrected.zarr",
)
@documents_options(
    "mean sd corr cov like columns out",
    reworded("method", "How the sample is moved. Default: nearest.")
    | reworded("rank_corr", "Spearman correlations, reached by reordering each column.")
    | reworded("match", "4 matches skewness and kurtosis too: those of like, or the sample's own.")
    | reworded("key", "Text, such as a date, that replaces {key} in file names.")
    | reworded("edition", "The first is 0.2.0's, which also moves variables that are on target.")
    | reworded("groups", "Each group's own target options, by its label."),
)
@checks_names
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
    edition: str | None = None,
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
    standard deviations, and ``mean`` alone only shifts. A variable that the target does not
    mention keeps its values and its type. ``x`` is never changed.

    With ``method="reorder"``, each column keeps its values, and only their order changes. With
    ``method="reweight"``, every value stays, and the rows get weights that meet what is given.

    Parameters
    ----------
    x : array, DataFrame, DataArray or path
        One row for each point. A path names a Zarr store or a table, and is read out of core.
    <options>

    Returns
    -------
    array, DataFrame or DataArray
        The kind that came in, with its index, labels and other columns. A path gives a lazy
        ``DataArray``. New weights are a column or a coordinate, so a reweighted array is a
        ``DataArray`` too.

    Raises
    ------
    InputError
        If a value is not a finite number, or the rows cannot reach the target.

    Examples
    --------
    >>> import numpy as np
    >>> y = correct(np.array([[1.0, 2], [2, 1], [4, 5], [7, 3]]), corr=0.8)
    >>> np.corrcoef(y, rowvar=False).round(12)
    array([[1. , 0.8],
           [0.8, 1. ]])
    """
    return run_command("correct", with_input(locals()))
