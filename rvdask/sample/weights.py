"""A sample's weights, as one more of its columns."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.errors import InputError, note, suggestion
from rvdask.core.schema import WEIGHTS
from rvdask.engine.executor import Engine
from rvdask.files.matrices import read_vector
from rvdask.options.reading import Reading
from rvdask.sample.arrays import as_array
from rvdask.sample.runs import Reader, floats, is_dask, rows_of
from rvdask.sample.sample import Sample, free_label

#: The rows on which given weights are compared with a sample's own.
_COMPARED_ROWS = 2**16


def with_weights(sample: Sample, data: object, reading: Reading, engine: Engine) -> Sample:
    """Return a sample that is weighed by its own weights, by the option ``weights``, or by both.

    ``data`` is the input as it was given, whose index places weights that have one too.
    """
    own, given = sample.weights, reading.weights
    labels = [*sample.labels, *sample.extras]
    is_column = isinstance(given, str) and given in labels
    job = sample.schema.job
    if own is None or (is_column and job and not job.is_drawn):  # The user chose those, too.
        return sample if given is None else _weighed_by_option(sample, data, reading, engine)
    if not sample.has_column(own):
        raise InputError(
            f"{sample.source} has lost its weights, {own!r}, without which every figure would be "
            "wrong. Keep them. For the figures of the unweighted rows, give the values alone."
        )
    picked = [j for j in sample.picked if sample.labels[j] != own]
    sample = replace(sample, picked=picked or sample.picked)
    if given is None or (is_column and given == own):
        if job and not job.is_drawn:
            note(
                f"{sample.source} was made with the weights in {own!r}, so they are used here too."
            )
        return sample
    weighed = _weighed_by_option(sample, data, reading, engine)
    first, second = sample.column(own), weighed.column(str(weighed.weights))
    if _is_made_from(second, first):
        return weighed
    return _with_column(sample, _product(first, second))


def times_weights(sample: Sample, factors: Any) -> Sample:
    """Return a sample whose weights, if it has any, are multiplied by these."""
    if sample.weights is not None:
        factors = _product(sample.column(sample.weights), factors)
    return _with_column(sample, factors)


def _weighed_by_option(sample: Sample, data: object, reading: Reading, engine: Engine) -> Sample:
    labels, given = [*sample.labels, *sample.extras], reading.weights
    if isinstance(given, str) and given in labels:
        return sample.described(weights=given)
    weights, index = _values_and_index(given, labels, reading)
    weights = as_array("weights", weights, engine)
    weights = weights if is_dask(weights) else floats(weights)
    if index is not None:
        weights = weights[_positions(index, sample, data)]
    if sample.batches and weights.shape == sample.shape[:2]:
        weights = weights.reshape(-1)
    if weights.shape != sample.values.shape[:1]:
        raise InputError(
            f"weights has shape {weights.shape}, but {sample.source} has "
            f"{sample.values.shape[0]:,} rows. Give one weight for each."
        )
    return _with_column(sample, weights)


def _with_column(sample: Sample, weights: Any) -> Sample:
    label = free_label(WEIGHTS, [*sample.labels, *sample.extras])
    extras, order = {**sample.extras, label: weights}, (*sample.all_labels, label)
    return replace(sample, extras=extras, order=order).described(weights=label)


def _is_made_from(given: Any, own: Any) -> bool:
    """Tell whether weights were made from the sample's own, as ``x.weights * mask`` is."""
    head = range(min(own.shape[0], _COMPARED_ROWS))
    given, own = (floats(rows_of(column, head)).astype(np.float64) for column in (given, own))
    both = (given > 0) & (own > 0)
    if not both.any() or np.ptp(own[both]) == 0:
        return False
    ratios = given[both] / own[both]
    return bool(np.allclose(ratios, ratios[0], rtol=1e-6, atol=0))


def _product(first: Any, second: Any) -> Reader:
    return Reader(partial(_multiplied, first, second), first.shape, np.float64)


def _multiplied(first: Any, second: Any, rows: range) -> Any:
    return floats(rows_of(first, rows)) * floats(rows_of(second, rows))


def _values_and_index(given: Any, labels: list[str], reading: Reading) -> tuple[Any, Any]:
    if hasattr(given, "coords"):
        return given.data, next(iter(given.indexes.values()), None)
    if hasattr(given, "to_frame") and hasattr(given, "loc"):
        series = given.compute() if is_dask(given) else given
        return series, series.index
    if not isinstance(given, str):
        return given, None
    try:
        vector = read_vector("weights", given, reading.files)
    except InputError as error:
        hint = suggestion(given, labels)
        raise InputError(f"weights names no column of the sample.{hint} {error}") from None
    return vector.values, vector.labels


def _positions(labels: Any, sample: Sample, data: Any) -> Any:
    """Return where each row's weight is: by label if the rows have any, and else by position."""
    import pandas as pd

    index = pd.Index(labels) if type(labels) is tuple else labels
    rows = range(sample.values.shape[0])
    is_labelled = any(hasattr(data, mark) for mark in ("to_frame", "iloc", "coords"))
    if isinstance(data, pd.DataFrame | pd.Series):
        candidates = [data.index]
    elif is_labelled or (sample.extras and not index.equals(pd.RangeIndex(len(index)))):
        # Any column may be the rows' labels, and an index that only counts them is not kept.
        candidates = [pd.Index(rows_of(column, rows)) for column in sample.extras.values()]
        candidates = [each for each in candidates if each.is_unique or each.equals(index)]
        if index.dtype.kind in "iu":
            candidates.append(pd.RangeIndex(len(rows)))
    else:
        return slice(None)
    found = [at for candidate in candidates if (at := _lookup(candidate, index)) is not None]
    if found and (candidates[0].equals(index) or all(np.array_equal(at, found[0]) for at in found)):
        return found[0]
    raise InputError(
        "The index of weights does not match the sample's, or does so in two ways. Make them "
        "agree, or give an array."
    )


def _lookup(rows: Any, index: Any) -> Any:
    """Return where the rows' labels are in an index, or None if some are not."""
    if rows.dtype != index.dtype and rows.nlevels == index.nlevels == 1:
        rows, index = rows.astype(str), index.astype(str)  # Dates in a file are text.
    if index.equals(rows):
        return np.arange(len(rows))
    return index.get_indexer(rows) if index.is_unique and rows.isin(index).all() else None
