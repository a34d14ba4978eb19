"""The columns of an input that `correct` carries over unchanged."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.samples.mask import RowMask
from rvdask.samples.reading import LastCallCache, across_runs, plain, plain_dtype, rows_of
from rvdask.samples.sample import Sample
from rvdask.store.extra_columns import Column, ExtraColumns


def carried_columns(sample: Sample, mask: RowMask, weight_scale: float) -> ExtraColumns:
    """Return the kept rows of all that is not a component, in the input's order."""
    band = LastCallCache(partial(rows_of, sample.values))
    unpicked = dict(zip(sample.labels, range(len(sample.labels)), strict=True))
    for name in sample.names:
        del unpicked[name]
    columns = {}
    for label in sample.all_labels:
        if label in unpicked:
            dtype, read = sample.values.dtype, partial(_column_of, band, unpicked[label])
        elif label in sample.extras:
            dtype, read = sample.extras[label].dtype, partial(rows_of, sample.extras[label])
        else:
            continue
        if mask.dropped:
            read = partial(across_runs, partial(mask.read_run, read), mask.places)
        column = Column.of_rows(plain_dtype(dtype), read)
        columns[label] = replace(column, original=sample.types.get(label))
    return ExtraColumns(columns, sample.weights, weight_scale, sample.all_labels)


def _column_of(band: LastCallCache, j: int, rows: range) -> NDArray[Any]:
    return plain(np.asarray(band(rows))[:, j])
