"""Numbers in a user's sample that are not data: codes for a missing value, and a row of totals."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.labels import listed
from rvdask.core.layout import Layout
from rvdask.engine.executor import Engine
from rvdask.files.missing import NaValues
from rvdask.sample.runs import floats, is_dask, rows_of
from rvdask.sample.sample import Sample
from rvdask.sample.select import natural_runs

_SIZES = np.array([
    *(10.0**digits - less for digits in range(2, 11) for less in (1, 2, 3)),
    *(9, 888, 8888, 99.9, 99.99, 99.999, 999.9, 999.99, 999.999, 9999.9, 9999.99, 99999.9),
    *(32767, 32768, 2.0**31 - 1, 2.0**31, 1e20, 1e30, 1e35, 1e36, 1e38, 9.96921e36),
])  # fmt: skip
#: The codes that surveys, instruments and data vendors commonly use, without their signs.
_USUAL = np.union1d(_SIZES, _SIZES.astype(np.float32))
#: A 9 or a 98 stands out only among this many rows.
_ENOUGH_ROWS = 20
#: The lengths of a table that may end in totals: up to that of a spreadsheet.
_TOTALLED_ROWS = range(5, 2**20 + 1)
#: A pass over no more values takes too little time to be worth saving.
_QUICK_VALUES = 2**20
#: An input with more values is read by the workers.
_MOST_LOCAL_VALUES = 2**24
_LOCAL_RUN_VALUES = 2**17


def is_long(sample: Sample, most_values: int = _QUICK_VALUES) -> bool:
    """Tell whether a sample is lazy or long, so that a pass over it is worth saving."""
    return is_dask(sample.values) or math.prod(sample.values.shape) > most_values


def screen(sample: Sample, na_values: NaValues, engine: Engine) -> None:
    """Survey a sample in its own pass. The workers' pass is skipped if ``na_values`` is empty."""
    values, count = sample.values, sample.values.shape[0]
    survey = partial(Survey.of, sample.picked, may_have_totals(sample))
    if not is_long(sample, _MOST_LOCAL_VALUES):
        step = max(_LOCAL_RUN_VALUES // values.shape[1], getattr(values, "step", 1))
        runs = (rows_of(values, range(count)[i : i + step]) for i in range(0, count, step))
        reduce(Survey.merge, map(survey, runs)).check(sample, na_values)
    elif na_values is None or na_values:
        from rvdask.engine.dask_input import Runs

        input_graph = Runs.of(values, natural_runs(sample, count)).input_graph(
            Layout(count, (1,)).blocks
        )
        found = engine.each(
            survey, input_graph, title="check values", size=8 * math.prod(values.shape)
        )
        reduce(Survey.merge, found).check(sample, na_values)


def may_have_totals(sample: Sample) -> bool:
    """Tell whether a sample is of a length at which a row of totals is likely, and would show."""
    return sample.n in _TOTALLED_ROWS and not sample.batches


@dataclass(frozen=True, eq=False)
class Survey:
    """What some rows hold.

    Attributes
    ----------
    codes
        How often each usual code is at either end of a column, by column and code.
    low, high
        The range of each column's other values.
    sums, last
        The sums of the values and of their squares, if they were asked for, and the last row.
    """

    codes: Counter[tuple[int, float]]
    low: Array
    high: Array
    sums: Array
    last: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, picked: Sequence[int], with_sums: bool, rows: NDArray[Any]) -> Survey:
        is_all = list(picked) == list(range(rows.shape[1]))
        values = floats(np.asanyarray(rows if is_all else rows[:, list(picked)]))
        values = np.asarray(values, np.float64)
        low, high = _ends(values)
        codes: Counter[tuple[int, float]] = Counter()
        for j in np.flatnonzero(np.isin(np.abs([low, high]), _USUAL).any(axis=0)).tolist():
            column = values[:, j]
            while ends := [end for end in (low[j], high[j]) if abs(end) in _USUAL]:
                is_code = column == ends[0]
                codes[j, float(ends[0])], column = int(is_code.sum()), column[~is_code]
                (low[j],), (high[j],) = _ends(column[:, None])
        summed = values if with_sums else values[:0]
        if np.isnan(sums := _sums(summed)).any():
            sums = _sums(np.where(np.isnan(summed), 0.0, summed))
        return cls(codes, low, high, sums, values[-1:].copy())

    @np.errstate(all="ignore")
    def merge(self, other: Survey) -> Survey:
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        last = other.last if len(other.last) else self.last
        return Survey(self.codes + other.codes, low, high, self.sums + other.sums, last)

    def check(self, sample: Sample, na_values: NaValues) -> None:
        """Refuse a sample that seems to end in its totals, or to hold undeclared codes."""
        if may_have_totals(sample) and self._ends_in_totals():
            raise InputError(
                f"{sample.source}: the last row is the sum of the others. If it holds totals, "
                "remove it, or give a range without it, such as #1:60. If it is data, move it up."
            )
        settled = na_values if isinstance(na_values, Mapping) else ()
        suspects = [
            (sample.names[j], code)
            for j, code in sorted(self.codes)
            if self._stands_out(j, code, sample.n) and sample.names[j] not in settled
        ]
        if not suspects or (na_values is not None and not na_values):
            return
        codes = [_shown(code) for code in sorted({code for _, code in suspects})]
        none = f"{{{suspects[0][0]!r}: [], ...}}, by column" if na_values else "[] (--na-values=[])"
        raise InputError(
            f"{sample.source}: {' and '.join(codes)} in {listed(dict(suspects))} may be a code for "
            f"a missing value. If so, give dropna and na_values=[{', '.join(codes)}] "
            f"(--na-values={','.join(codes)}). If it is data, give na_values={none}."
        )

    def _stands_out(self, j: int, code: float, rows: int) -> bool:
        """Tell whether a code is too far from its column's other values to be one of them."""
        low, high, is_repeated = float(self.low[j]), float(self.high[j]), self.codes[j, code] > 1
        gap, width = max(low - code, code - high), high - low
        if code <= -99:
            return low >= 0 or gap > width / (20 if is_repeated else 4)
        if not width > 0:
            return False
        if code >= 999 or code == 99:
            return gap > width * (3 if not is_repeated else 1 if code == 99 else 1 / 4)
        is_apart = gap >= width * (1 if code % 1 == 0 else 3) or code < 0 <= low
        return is_apart and is_repeated and rows >= _ENOUGH_ROWS

    @np.errstate(all="ignore")
    def _ends_in_totals(self) -> bool:
        """Tell whether the last row is the sum of the others, and not by chance.

        That is so if it dwarfs them in a third of the columns, or has enough digits in all.
        """
        last = self.last[0]
        error = np.abs((self.sums[0] - last) / last - 1)
        dwarfs = (error < 1e-3) & (self.sums[1] - last**2 < last**2 / 3)
        has_digits = np.count_nonzero(last) > 2 or np.any(last != last.round(1))
        is_total = dwarfs.mean() >= 1 / 3 or (has_digits and np.all(error < 1e-4))
        return bool(is_total and np.isfinite(last).all())


def _sums(values: Array) -> Array:
    return np.array([np.dot(np.ones(len(values)), values), np.einsum("ij,ij->j", values, values)])


def _ends(values: Array) -> tuple[Array, Array]:
    """Return each column's least and greatest value. NumPy is slow down short rows."""
    (count, k), folds = values.shape, 1024 // values.shape[1]
    if values.flags.c_contiguous and count >= folds > 1:
        cut = count - count % folds
        folded, rest = values[:cut].reshape(-1, folds * k), values[cut:]
        ends = [each.reduce(folded).reshape(folds, k) for each in (np.fmin, np.fmax)]
        values = np.vstack([*ends, rest])
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def _shown(code: float) -> str:
    return f"{code:.0f}" if code % 1 == 0 and abs(code) < 1e15 else f"{code:.7g}"
