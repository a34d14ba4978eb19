"""A sample's weights, as one more of its columns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rvdask.core.errors import InputError, note, suggestion, warn
from rvdask.engine.executor import Engine
from rvdask.options import Options
from rvdask.samples.arrays import as_array
from rvdask.samples.reading import floats, is_dask, rows_of
from rvdask.samples.sample import Sample, free_label


def with_own_weights(sample: Sample, use: bool) -> Sample:
    """Weigh one of our results as its job did, or warn that this is not done."""
    label = sample.origin.weights if sample.origin else None
    if label is None or label not in sample.all_labels:
        if sample.origin and "tail" in sample.origin.recorded:
            _without_weights(sample, use)
        return sample
    if not use:
        warn(f"{sample.source} has weights, which are not used. Give weights={label!r}.")
        return sample
    if sample.origin and "tail" not in sample.origin.recorded:  # Tail rows are never unweighted.
        note(f"{sample.source} was made with the weights in {label!r}, so they are used here too.")
    picked = [j for j in sample.picked if sample.labels[j] != label]
    return replace(sample, weights=label, picked=picked or sample.picked)


def _without_weights(sample: Sample, are_needed: bool) -> None:
    """Refuse, or warn of, rows that crowd into a tail and have nothing to make up for it."""
    lost = f"{sample.source} was drawn with tail, and has lost the coordinate 'weights'"
    if are_needed:
        raise InputError(
            f"{lost}, without which every figure would be wrong. Keep it. For the figures of the "
            "unweighted rows, give the values alone."
        )
    warn(f"{lost}, so its rows count equally. Keep it, and give weights='weights'.")


def with_weights(sample: Sample, options: Options, engine: Engine) -> Sample:
    """Return a sample that has the option ``weights`` as one of its columns."""
    labels, given = [*sample.labels, *sample.extras], options.weights
    if isinstance(given, str) and given in labels:
        return replace(sample, weights=given)
    weights, index = _values_and_index(given, labels, options)
    weights = as_array("weights", weights, engine)
    weights = weights if is_dask(weights) else floats(weights)
    if index is not None:
        weights = weights[_positions(index, sample, options.input)]
    if weights.shape != sample.values.shape[:1]:
        raise InputError(
            f"weights has shape {weights.shape}, but {sample.source} has "
            f"{sample.values.shape[0]:,} rows. Give one weight for each."
        )
    label = free_label("weights", labels)
    extras = {**sample.extras, label: weights}
    return replace(sample, extras=extras, weights=label, order=(*sample.all_labels, label))


def _values_and_index(given: Any, labels: list[str], options: Options) -> tuple[Any, Any]:
    if hasattr(given, "coords"):
        return given.data, next(iter(given.indexes.values()), None)
    if hasattr(given, "to_frame") and hasattr(given, "loc"):
        series = given.compute() if is_dask(given) else given
        return series, series.index
    if not isinstance(given, str):
        return given, None
    from rvdask.io.matrices import read_vector

    try:
        vector = read_vector("weights", given, options.files)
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
        owners = [data.index]
    elif is_labelled or (sample.extras and not index.equals(pd.RangeIndex(len(index)))):
        # Any column may be the rows' labels, and an index that only counts them is not kept.
        owners = [pd.Index(rows_of(column, rows)) for column in sample.extras.values()]
        owners = [owner for owner in owners if owner.is_unique or owner.equals(index)]
        owners += [pd.RangeIndex(len(rows))] * (index.dtype.kind in "iu")
    else:
        return slice(None)
    found = [at for owner in owners if (at := _lookup(owner, index)) is not None]
    if found and (owners[0].equals(index) or all(np.array_equal(at, found[0]) for at in found)):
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
