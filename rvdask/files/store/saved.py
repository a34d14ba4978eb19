"""What a store and a recipe have in common, which is all that their readers need."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.guarantee import Variables
from rvdask.core.job import JOB_ARRAY, Job, map_options
from rvdask.core.layout import Axes, Rows, Span, Tiling
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import ATTRIBUTE_VALUES, Schema
from rvdask.files.store.extra_columns import ExtraColumns
from rvdask.files.store.record import MAP_ARRAY, RAW_ARRAY, SAMPLES, Record


class SavedSample(ABC):
    """A sample with the record of its job. It travels to the workers, and prints as its place."""

    record: Record

    @property
    @abstractmethod
    def array_names(self) -> Collection[str]:
        """The names that `array` takes."""

    @property
    @abstractmethod
    def units(self) -> Tiling:
        """The spans that are read whole, however few of their rows are asked for."""

    @abstractmethod
    def is_visible(self) -> bool:
        """Tell whether this process can read the same sample."""

    @abstractmethod
    def array(self, name: str) -> NDArray[Any]:
        """Return one of the small arrays."""

    @abstractmethod
    def rows(self, span: Span, *_: object) -> NDArray[Any]:
        """Return some of the samples, shaped (batches, rows, width)."""

    @abstractmethod
    def extra_columns(self) -> ExtraColumns:
        """Return what is kept beside the values."""

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes of ``samples``: the seed, the measured error and the tolerance."""
        return dict(self.record.arrays[SAMPLES]["attributes"])

    def axes(self) -> Axes:
        """Return the dims of one row, each with its labels."""
        dims = self.record.dims
        return {dim: tuple(self.array(dim).tolist()) for dim in dims[dims.index("sample") + 1 :]}

    def schema(self, most_values: int = ATTRIBUTE_VALUES) -> Schema:
        """Return what the sample is. Its job has those large arrays that are within a size."""
        record, layout = self.record, self.record.layout
        names = [name for name in self.array_names if name.startswith(JOB_ARRAY)]
        arrays = {name: self.array(name) for name in names if self._size_of(name) <= most_values}
        schema = Schema(self.axes(), layout.n, layout.batches, (*record.columns,), record.weights)
        job = RecordedJob(record.options, arrays)
        return replace(schema, tolerance=record.tolerance).made_by(job)

    def job(self) -> Job:
        """Return the command and its resolved options, with arrays as arrays."""
        arrays = set(self.record.job_arrays)

        def restored(name: str, value: Any) -> Any:
            if name not in arrays:
                return value
            return self.array(value["array"]) if isinstance(value, dict) else np.array(value)

        return map_options(self.record.options, restored)

    def targets(self) -> Variables:
        """Return the arrays that state the target, and what the rows reached, with their dims."""
        arrays = self.record.arrays
        names = [name for name in arrays if name.startswith(("target_", "sample_"))]
        return {
            name: (tuple(arrays[name]["dimension_names"]), self.array(name))
            for name in names
            if name not in self.record.columns.values()
        }

    def parameters(self) -> dict[str, Array]:
        """Return the parameters of the fitted transform."""
        return self._arrays_under(MAP_ARRAY)

    def raw_statistics(self) -> dict[str, Array]:
        """Return what was measured of the rows before they were transformed."""
        return self._arrays_under(RAW_ARRAY)

    def weights(self, span: Span) -> Array | None:
        """Return the weights of a span's rows, scaled as the job scaled them, if it had any."""
        if self.record.weights is None:
            return None
        column = self.extra_columns().columns[self.record.weights]
        return column.at(span).astype(np.float64) * self.record.weight_scale

    @property
    def row_reader(self) -> Rows:
        """What a lazy array of the sample holds, in order to get its `rows`."""
        return self.rows

    def get(self, name: str) -> NDArray[Any] | None:
        """Return one of the small arrays, if there is one of that name."""
        return self.array(name) if name in self.array_names else None

    def _size_of(self, name: str) -> int:
        document = self.record.arrays.get(name)
        return math.prod(document["shape"]) if document else self.array(name).size

    def _arrays_under(self, prefix: str) -> dict[str, Array]:
        names = (name for name in self.array_names if name.startswith(prefix))
        return {name.removeprefix(prefix): self.array(name) for name in names}
