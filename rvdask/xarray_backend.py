"""``engine="rvdask"`` for xarray, which finds this module through the package's entry point."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint

from rvdask.api import stores
from rvdask.files.file import File


class RvdaskBackend(BackendEntrypoint):
    """Opens a recipe or a store as a dataset, whose one variable is ``samples``."""

    description = "Open rvdask's recipes (.rvd) and stores"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "storage_options")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Dataset:
        array = stores.open(filename_or_obj, chunks=None, storage_options=storage_options)
        dataset = (
            array if isinstance(array, Dataset) else array.to_dataset(name=array.name or "samples")
        )
        return dataset.drop_vars(drop_variables or (), errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Claim recipes alone, since xarray's own engine opens a store."""
        return isinstance(filename_or_obj, str | os.PathLike) and File.at(filename_or_obj).is_recipe
