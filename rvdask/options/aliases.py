"""The types that the public functions' arguments take. Only a type checker imports this."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster
    from xarray import DataArray, Dataset, DataTree
    from zarr import Group
    from zarr.abc.store import Store

Count: TypeAlias = int | float | str
Rows: TypeAlias = Count | Mapping[Any, Count] | None
Groups: TypeAlias = Mapping[Any, Mapping[str, Any]] | str
Location: TypeAlias = str | os.PathLike[str]
Scheduler: TypeAlias = "Location | Client | Cluster"
Saved: TypeAlias = "Location | Store | Group | Dataset | DataArray | DataTree"
Data: TypeAlias = ArrayLike | Location
NaValues: TypeAlias = float | str | Sequence[float | str] | Mapping[str, Any]
Names: TypeAlias = Sequence[str] | str
ByName: TypeAlias = Data | Mapping[str, Any]
Selection: TypeAlias = bool | Sequence[bool] | Mapping[str, bool] | Names
Marginals: TypeAlias = Sequence[Any] | Mapping[str, Any] | Location
Function: TypeAlias = Callable[[Any], Any] | Mapping[str, float] | Data
Numbers: TypeAlias = Sequence[float] | float | str
