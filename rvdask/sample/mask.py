"""Which rows of an input ``dropna`` keeps."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes


class RowMask:
    """The runs of an input. ``bits`` holds the packed mask of each run that loses rows.

    Attributes
    ----------
    starts, places
        Where each run begins in the input and in the result, and where the last one ends.
    """

    def __init__(self, lengths: Sequence[int], bits: Mapping[int, Bytes]) -> None:
        self.lengths, self._bits, self.counts = lengths, bits, list(lengths)
        for i, packed in bits.items():
            self.counts[i] = int(np.bitwise_count(packed).sum())
        self.starts = list(accumulate(lengths, initial=0))
        self.places = list(accumulate(self.counts, initial=0))
        self.dropped = self.starts[-1] - self.places[-1]

    @property
    def index(self) -> slice | NDArray[np.bool_]:
        """What picks the kept rows out of the whole input."""
        runs = range(len(self.lengths))
        return np.concatenate([self.of_run(i) for i in runs]) if self.dropped else slice(None)

    def of_run(self, i: int) -> NDArray[np.bool_]:
        if i not in self._bits:
            return np.ones(self.lengths[i], bool)
        return np.unpackbits(self._bits[i], count=self.lengths[i]).view(bool)

    def read_run(self, read: Callable[[range], NDArray[Any]], i: int) -> NDArray[Any]:
        """Return the kept rows of a run, from a function that reads the input's."""
        values = read(range(self.starts[i], self.starts[i + 1]))
        return values[self.of_run(i)] if i in self._bits else values
