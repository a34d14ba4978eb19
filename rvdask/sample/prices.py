"""A table of prices, given where one of returns was meant."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from rvdask.core.errors import InputError, warn
from rvdask.sample.runs import floats, rows_of
from rvdask.sample.sample import Sample

#: The first rows are judged, unless there are too few to tell a random walk from chance.
_HEAD_ROWS, _FEWEST_ROWS, _FEWEST_STEPS = 1000, 50, 12
#: With r the correlation of n values with their successors, n (1 - r) stays under this for over
#: 99% of random walks (Dickey and Fuller, 1979). For a series with a steady mean it grows with n.
_RANDOM_WALK = 30
_LEAST_CORRELATION = 0.55
#: The share of the columns that must wander for a warning. Among hundreds, a few seem not to.
_MOST_COLUMNS = 0.9
_DAY = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)")


def check_prices(sample: Sample, are_steps: bool) -> None:
    """Refuse positive random walks as the steps of paths, which would add them up again.

    Anywhere else their moments are a sound target, so a dated table of them only draws a warning.
    """
    head = range(min(sample.n, _HEAD_ROWS))
    if are_steps:
        if _share_of_prices(sample, head, _FEWEST_STEPS) >= 1 / 2:
            raise InputError(
                f"{sample.source} looks like prices, not returns: its values are positive, and "
                "each row is close to the one before. Paths add up steps, so give those, as from "
                "np.log(prices).diff().dropna(). If these are steps, give their mean and cov, or "
                "like=rvdask.moments(table)."
            )
    elif (
        any(_are_days(column, head) for column in sample.extras.values())
        and _share_of_prices(sample, head, _FEWEST_ROWS) >= _MOST_COLUMNS
    ):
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


@np.errstate(all="ignore")  # Values that cannot be squared are refused by name, later.
def _share_of_prices(sample: Sample, head: range, fewest_rows: int) -> float:
    """Return the share of the columns that vary which are positive random walks."""
    values = floats(rows_of(sample.values, head)[:, list(sample.picked)]).astype(np.float64)
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < fewest_rows or not (varies := np.ptp(values, axis=0) > 0).any():
        return 0.0
    values = values[:, varies]
    lost = np.mean(np.diff(values, axis=0) ** 2, axis=0) / (2 * values.var(axis=0))  # It is 1 - r.
    limit = min(_RANDOM_WALK / len(values), 1 - _LEAST_CORRELATION)
    return float(np.mean((lost < limit) & (values > 0).all(axis=0)))
