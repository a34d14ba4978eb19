"""Weights that halve for every ``halflife`` rows that are newer."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import row_name
from rvdask.sample.groups import distinct_labels
from rvdask.sample.runs import LastCallCache, Reader, across_runs, rows_of
from rvdask.sample.sample import Sample
from rvdask.sample.select import natural_runs
from rvdask.sample.weights import times_weights

#: The first rows, which show whether a column holds dates.
_HEAD_ROWS = 100
#: A date in one number, such as 2024, 202401 or 20240131; and any date in several parts.
_DATE_NUMBER = re.compile(r"(19|20)\d\d([01]\d([0-3]\d)?)?")
_DATE_TEXT = re.compile(r"(?=.*\d\d)\w+[-/. ]+\w.*|\d{4}Q\d")


def with_decay(sample: Sample, halflife: float, by: str | None) -> Sample:
    """Return a sample whose weights fade with age, which each group counts in its own rows.

    A row that ``dropna`` will leave out still ages those before it, as in pandas' ``ewm``.
    """
    groups = sample.column(by) if by is not None and sample.has_column(by) else None
    count = sample.values.shape[0]
    starts = list(accumulate(natural_runs(sample, count), initial=0))
    runs = [range(*ends) for ends in pairwise(starts)]
    step = 1 if _is_newest_first(sample, groups, runs) else -1
    newer, seen = {}, Counter[str]()
    for run in runs[::step]:
        places, labels = _groups_in(groups, run)
        newer[run] = np.array([seen[label] for label in labels])
        seen.update(dict(zip(labels, np.bincount(places).tolist(), strict=True)))
    read_run = LastCallCache(partial(_weights, halflife, groups, runs, newer, step))
    return times_weights(sample, Reader(partial(across_runs, read_run, starts), (count,), float))


def _groups_in(groups: Any, run: range) -> tuple[NDArray[np.intp], list[str]]:
    if groups is None:
        return np.zeros(len(run), np.intp), [""]
    return distinct_labels(rows_of(groups, run))


def _weights(
    halflife: float,
    groups: Any,
    runs: Sequence[range],
    newer: Mapping[range, NDArray[np.int64]],
    step: int,
    i: int,
) -> Array:
    """Return the weights of run i. ``newer`` counts each group's rows in the newer runs."""
    places = _groups_in(groups, runs[i])[0]
    within = pd.Series(places).groupby(places).cumcount(ascending=step > 0).to_numpy()
    return np.asarray(np.exp2(-(newer[runs[i]][places] + within) / halflife))


def _is_newest_first(sample: Sample, groups: Any, runs: Sequence[range]) -> bool:
    """Tell whether the first column of dates falls. Without one, the last row is the newest."""
    for label, column in sample.extras.items():
        readers = [] if column is groups else _date_readers(rows_of(column, runs[0][:_HEAD_ROWS]))
        if not readers:
            continue
        turns = []
        for read in readers:
            rise, fall = _first_rise_and_fall(column, read, groups, runs)
            if fall is None:
                return False
            if rise is None:
                note(f"{sample.source}: {label!r} runs newest first, so the first rows weigh most.")
                return True
            turns.append(max(rise, fall))
        raise InputError(
            f"halflife needs the rows in order of time, but in {sample.source} the dates in "
            f"{label!r} turn back at {row_name(max(turns))}. Sort the table by them."
        )
    return False


def _date_readers(head: NDArray[Any]) -> list[Callable[[Any], Any]]:
    """Return the ways to read a column as dates, month first and then day first, if it has any."""
    if head.dtype.kind == "M":
        return [pd.to_datetime]
    texts = [text for text in distinct_labels(head)[1] if text.strip()]
    if texts and all(map(_DATE_NUMBER.fullmatch, texts)):
        return [partial(pd.to_numeric, errors="coerce")]
    if head.dtype.kind != "O" or not texts or not all(map(_DATE_TEXT.fullmatch, texts)):
        return []
    read = partial(pd.to_datetime, format="mixed", errors="coerce", utc=True)
    return [] if read(texts).hasnans else [read, partial(read, dayfirst=True)]


def _first_rise_and_fall(
    column: Any, read: Callable[[Any], Any], groups: Any, runs: Sequence[range]
) -> tuple[int | None, int | None]:
    """Return the first rows whose dates are after, and before, the previous one of their group."""
    rises, falls, last = [], [], None
    for run in runs:
        places, labels = _groups_in(groups, run)
        cells = {"group": np.array(labels, object)[places], "date": read(rows_of(column, run))}
        rows = pd.concat([last, pd.DataFrame(cells, index=run).dropna()])
        previous, last = rows.groupby("group")["date"].shift(), rows.groupby("group").tail(1)
        rises += rows.index[rows["date"] > previous][:1].tolist()
        falls += rows.index[rows["date"] < previous][:1].tolist()
    return min(rises, default=None), min(falls, default=None)
