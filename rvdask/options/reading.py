"""The options that say how files and samples are read, for the layers that know no others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from rvdask.files.file import File
    from rvdask.files.store.saved import SavedSample


class FileOptions(NamedTuple):
    """What it takes to read a user's file, beside its path."""

    storage_options: Mapping[str, Any] | None = None
    encoding: str | None = None


DEFAULT_FILES = FileOptions()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Reading:
    """How a sample is read. A field that is not described here is the option of that name.

    Attributes
    ----------
    booleans_are_variables
        Whether true and false count as 1 and 0. Otherwise they are carried along as they are.
    carries_types
        Whether a table's variables are also held in their own types, in case some do not move.
    keeps_types
        Whether values are only moved between rows, so that each column comes back in its type.
    out
        Where the result goes. A long table is spooled beside it.
    workers
        The threads that parse a text file, and compute a result that is handed back in memory.
    open_recipe
        Opens a recipe. That takes its model, which lies above the readers.
    """

    columns: tuple[str, ...] | None = None
    dim: str | None = None
    dropna: bool = False
    na_values: tuple[str, ...] | Mapping[str, tuple[str, ...]] | None = None
    weights: object = None
    by: str | None = None
    names: tuple[str, ...] | None = None
    keep: tuple[str, ...] = ()
    files: FileOptions = DEFAULT_FILES
    booleans_are_variables: bool = True
    carries_types: bool = False
    keeps_types: bool = False
    out: str | None = None
    workers: int | None = None
    open_recipe: Callable[[File], SavedSample] | None = None

    @property
    def weights_column(self) -> str | None:
        """The text that was given as ``weights``, which may name a column."""
        return self.weights if isinstance(self.weights, str) else None
