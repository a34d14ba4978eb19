"""Cells as Arrow's text, which is made and joined without the GIL.

Arrays are built from their buffers, since ``pyarrow.array`` imports pandas, which would double the
time of a small job.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask

#: pandas before 3.1 reads 17 digits, leading zeros included, and drops the rest.
_READ_CHARACTERS = 18


def of_texts(texts: Iterable[str]) -> Any:
    """Return texts as they are, but for characters that UTF-8 lacks."""
    cells = [text.encode(errors="replace") for text in texts]
    buffers = np.cumsum([0, *map(len, cells)], dtype=np.int64), b"".join(cells)
    return pa.LargeStringArray.from_buffers(len(cells), *map(pa.py_buffer, buffers))


def of_integers(values: NDArray[Any]) -> Any:
    """Return whole numbers as text."""
    return _array(values).cast(pa.large_string())


def of_floats(values: Array) -> Any:
    """Return the fewest digits that give each value back, and nothing for NaN.

    They are spelled as Python spells them, so a whole float is not read as an integer, and a
    carried number keeps its text. But a long small one has an exponent, for pandas' sake.

    >>> of_floats(np.array([2, 1e-5, -2.5e-7, 1.5e10, np.nan, 0.001, 1 / 300])).to_pylist()
    ['2.0', '1e-05', '-2.5e-07', '15000000000.0', '', '0.001', '3.3333333333333335e-03']
    """
    cells, sizes = _array(values).cast(pa.large_string()), np.abs(values)
    is_ordinary = (sizes >= 1e-2) & (sizes < 1e10) & (sizes != np.rint(sizes))
    others = np.flatnonzero(~is_ordinary)
    lengths = np.from_dlpack(pc.binary_length(cells))
    parts, order = [cells], np.arange(len(cells))
    for mask, respell in _respellings(values[others], lengths[others]):
        if len(at := others.compress(mask)):
            order[at] = sum(map(len, parts)) + np.arange(len(at))
            parts.append(respell(cells.take(_array(at))))
    return pc.take(pa.concat_arrays(parts), _array(order), boundscheck=False)


def _respellings(
    values: Array, lengths: NDArray[Any]
) -> Iterator[tuple[Mask, Callable[[Any], Any]]]:
    """Yield the values of each kind that Arrow spells in another way, and what mends their text."""
    sizes, is_long = np.abs(values), lengths > _READ_CHARACTERS
    yield np.isnan(sizes), lambda cells: of_texts([""] * len(cells))
    yield (sizes == np.rint(sizes)) & (sizes < 1e10), partial(_appended, ".0")
    yield (sizes >= 1e-9) & (sizes < 1e-6), lambda cells: pc.replace_substring(cells, "e-", "e-0")
    is_short_and_small = (sizes >= 1e-6) & (sizes < 1e-4) & ~is_long
    yield is_short_and_small | ((sizes >= 1e10) & (sizes < 1e16)), _as_python_spells
    for power in range(3, 7):
        is_within = (sizes >= 1 / 10**power) & (sizes < 10 / 10**power) & is_long
        yield is_within & (values > 0), partial(_with_exponent, 0, power)
        yield is_within & (values < 0), partial(_with_exponent, 1, power)


def _as_python_spells(cells: Any) -> Any:
    return of_texts(map(repr, cells.cast(pa.float64()).to_pylist()))


def _with_exponent(start: int, power: int, cells: Any) -> Any:
    """Turn 0.00123 into 1.23e-03. The numbers ``start`` after their sign."""
    digits = pc.binary_replace_slice(cells, start, start + power + 1, "")
    return _appended(f"e-{power:02}", pc.binary_replace_slice(digits, start + 1, start + 1, "."))


def _appended(ending: str, cells: Any) -> Any:
    beyond = 2 * _READ_CHARACTERS
    return pc.binary_replace_slice(cells, beyond, beyond, ending)


def joined(cells: Any, count: int, separator: str) -> Any:
    """Join each run of ``count`` cells into one."""
    runs = pa.LargeListArray.from_arrays(_array(np.arange(0, len(cells) + 1, count)), cells)
    return pc.binary_join(runs, of_texts([separator])[0])


def side_by_side(columns: list[Any], separator: str) -> Any:
    """Join the columns' cells in each row."""
    if len(columns) == 1:
        return columns[0]
    return pc.binary_join_element_wise(*columns, of_texts([separator])[0])


def _array(values: NDArray[Any]) -> Any:
    buffer = pa.py_buffer(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])
