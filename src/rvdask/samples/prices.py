"""A table of prices, given where one of returns was meant."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import warn
from rvdask.samples.reading import floats, rows_of
from rvdask.samples.sample import Sample

#: The first rows are judged, unless there are too few to tell a random walk from chance.
_HEAD_ROWS, _FEWEST_ROWS = 1000, 50
#: With r the correlation of n values with their successors, n (1 - r) stays under this for over
#: 99% of random walks (Dickey and Fuller, 1979). For a series with a steady mean it grows with n.
_RANDOM_WALK = 30
_LEAST_CORRELATION = 0.7
#: The share of the columns that must wander. Among hundreds of prices, a few seem not to.
_MOST_COLUMNS = 0.9
_DAY = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)")


def warn_of_prices(sample: Sample) -> None:
    """Warn of a table with a date for each row, whose columns are positive random walks."""
    head = range(min(sample.n, _HEAD_ROWS))
    if len(head) < _FEWEST_ROWS or not any(_are_days(c, head) for c in sample.extras.values()):
        return
    values = floats(rows_of(sample.values, head)[:, list(sample.picked)])
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) >= _FEWEST_ROWS and (values > 0).all() and _wander(values / values.max(axis=0)):
        warn(
            f"{sample.source} looks like prices, not returns: its values are all positive, and "
            "each date's are close to those of the date before. The sample will be of prices too. "
            "For gains and losses, give returns, as from prices.pct_change().dropna(). If these "
            "values are meant, give the table without its dates."
        )


def _are_days(column: Any, head: range) -> bool:
    if column.dtype.kind not in "OM":
        return False
    days = [_DAY.match(str(label)) for label in rows_of(column, head)]
    return len({day[0] for day in days if day}) == len(head)


def _wander(values: Array) -> bool:
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size:
        return False
    lost = np.mean(np.diff(values, axis=0) ** 2, axis=0) / (2 * values.var(axis=0))  # It is 1 - r.
    limit = min(_RANDOM_WALK / len(values), 1 - _LEAST_CORRELATION)
    return bool(np.mean(lost < limit) >= _MOST_COLUMNS)
