"""The option ``na_values``, applied to a sample of any kind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.labels import hint_among
from rvdask.files.missing import NaValues, numeric_codes
from rvdask.sample.runs import Reader, floats, is_dask, rows_of
from rvdask.sample.sample import Sample

#: The codes of some columns, by position.
_Codes = dict[int, list[float]]


def without_codes(sample: Sample, na_values: NaValues) -> Sample:
    """Return a sample whose variables and weights are NaN where they held a code.

    The columns that are only carried along keep their codes.
    """
    labels, weights = sample.labels, sample.weights
    known = [*labels, *sample.extras]
    if isinstance(na_values, Mapping) and (unknown := [n for n in na_values if n not in known]):
        hint = hint_among(unknown[0], known)
        raise InputError(f"na_values names {unknown[0]!r}, which {sample.source} lacks.{hint}")
    used = [*sample.picked, *([labels.index(weights)] if weights in labels else [])]
    codes = {j: found for j in used if (found := numeric_codes(na_values, labels[j]))}
    extras = dict(sample.extras)
    if weights in extras and (found := numeric_codes(na_values, weights)):
        extras[weights] = _masked(extras[weights], {0: found})
    values = _masked(sample.values, codes) if codes else sample.values
    return replace(sample, values=values, extras=extras)


def _masked(array: Any, codes: _Codes) -> Any:
    dtype = array.dtype if array.dtype.kind in "fO" else np.dtype(np.float64)
    mask = partial(_with_nan, codes, dtype)
    if is_dask(array):
        return array.rechunk(dict.fromkeys(range(1, array.ndim), -1)).map_blocks(mask, dtype=dtype)
    if isinstance(array, Reader):
        return Reader(partial(_read, mask, array), array.shape, dtype, array.step)
    return mask(array)


def _read(mask: Any, array: Reader, rows: range) -> Any:
    return mask(rows_of(array, rows))


def _with_nan(codes: _Codes, dtype: np.dtype[Any], block: NDArray[Any]) -> NDArray[Any]:
    values = np.array(block if dtype.kind == "O" else floats(block), dtype)
    columns = values[:, None] if values.ndim == 1 else values
    for j, found in codes.items():
        numbers = floats(columns[:, j])
        with np.errstate(over="ignore"):  # A code may have passed through float32.
            forms = np.array([*found, *np.array(found, np.float32)], numbers.dtype)
        columns[np.isin(numbers, forms), j] = np.nan
    return values
