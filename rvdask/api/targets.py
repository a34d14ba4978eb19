"""Reading and repairing targets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from rvdask.api.commands import with_input
from rvdask.core.errors import warn
from rvdask.distribution import Distribution
from rvdask.options.signatures import checks_names, documents_options
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from rvdask.core.target import MeanAndCovariance
    from rvdask.options.aliases import Data, Marginals, Names, NaValues


@documents_options("mean sd corr cov like marginals")
@checks_names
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
    halflife: float | None = None,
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
    if not options.has("marginals", "rank_corr", "given"):
        options.refuse("df", because="without marginals or given, since it changes no moment")
    from rvdask.kinds import read_population

    return cast("MeanAndCovariance", read_population(options).target)


@documents_options("fixed min_eigenvalue")
@checks_names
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
    options = parse(with_input(locals(), "matrix"))
    from rvdask.target import repair

    return repair.nearest_correlation(options.input, options)
