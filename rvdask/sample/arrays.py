"""NumPy's and Dask's arrays as samples."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.engine.executor import Engine
from rvdask.options.reading import Reading
from rvdask.sample.runs import RowMask, is_dask
from rvdask.sample.sample import Sample, computed, matrix_sample


def array_sample(
    source: str,
    array: Any,
    reading: Reading,
    axes: Mapping[str, Labels] | None = None,
    batches: int | None = None,
) -> Sample:
    """Return the sample of an array, whose result is one like it. A third axis is of batches."""
    values = array
    if array.ndim == 3:
        batches, values = len(array), array.reshape(-1, array.shape[-1])
    sample = matrix_sample(source, values, reading, axes, batches)

    def restore(result: Any, mask: RowMask) -> Any:
        moved = result.data if is_dask(array) else computed(result, reading)
        if sample.names != sample.labels:
            others = sorted(set(range(len(sample.labels))) - set(sample.picked))
            moved = np.concatenate([moved, sample.values[:, others][mask.index]], axis=1)
            moved = moved[:, np.argsort([*sample.picked, *others])]
        return moved if array.ndim == 2 else moved[:, 0]

    return replace(sample, restore=restore)


def as_array(source: str, data: Any, engine: Engine) -> Any:
    """Return a NumPy array, or a Dask array with its chunk sizes known, which may take a pass."""
    if is_dask(data):
        from rvdask.engine.dask_input import graph_of, with_chunks
        from rvdask.engine.graphs import InputGraph

        if not any(map(math.isnan, data.shape)):
            return data
        shapes = engine.each(np.shape, InputGraph(*graph_of(data)), title="count rows", size=0)
        return with_chunks(data, shapes)
    if hasattr(type(data), "collect"):
        raise InputError(f"{source} is a query that has not run. Give its rows, from collect().")
    if hasattr(data, "toarray"):
        data = data.toarray()
    try:
        return data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} is not a table: {error} Give rows of equal length.") from None
