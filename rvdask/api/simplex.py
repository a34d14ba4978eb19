"""Drawing probability vectors and transition matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from rvdask.api.commands import run_command, sampling_command
from rvdask.options import SimplexName
from rvdask.options.signatures import checks_names, documents_options, reworded

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import DTypeLike
    from xarray import DataArray

    from rvdask.options.aliases import Count, Data, Groups, Location, Names, Rows, Scheduler


@sampling_command(
    "simplex", help="Draw probability vectors.", example="-n 1000 --states 3 -o vectors.csv"
)
@documents_options(
    "n states alpha around concentration seed out",
    reworded("exact", "With around, make the sample's mean equal it.")
    | reworded("around", "The probability vector to scatter about.")
    | reworded("concentration", "How tight that scatter is."),
)
@checks_names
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
    return cast("DataArray", run_command("simplex", locals()))


@sampling_command(
    "markov",
    help="Draw Markov transition matrices.",
    example="-n 1000 --states up,down -o matrices.zarr",
)
@documents_options(
    "n states alpha around concentration seed out",
    reworded("exact", "With around, make the sample's mean equal it.")
    | reworded("around", "The transition matrix to scatter about."),
)
@checks_names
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
    return cast("DataArray", run_command("markov", locals()))
