"""The discrete columns of a factor copula, and the thresholds that give them exact counts.

A *step* is a threshold of a latent column, at which one value gives way to the next. A step with
enough rows on both sides is moved until the rows below it are n times their probability. That
number is rounded by chance, or equal loans would all share one error.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices, Mask, are_whole
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.core.layout import Block
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.factors.copula.sums import ColumnSums
from rvdask.kinds.factors.copula.target import FactorCopulaTarget
from rvdask.sampling.streams import Purpose, Streams
from rvdask.univariate.families.marginal import Marginal
from rvdask.univariate.steps import Steps, steps_of

#: The fewest rows that a step needs on each side. Forcing a rarer value into every sample would
#: put it into milder rows than it belongs in, and so weaken its ties to the others.
LEAST_ROWS = 10
#: A column with more steps than this to move has none moved, since a pass compares it with each.
MOST_STEPS = 256
#: A pass narrows each step's window to one of its bins. They are fewer if they would outnumber
#: ``_ALL_BINS``.
_BINS, _ALL_BINS = 64, 2**20
#: The half width of a first window, in standard errors, and a normal score that none passes.
_WINDOW, _FAR = 5.0, 40.0
_MOST_PASSES = 100


@dataclass(frozen=True, eq=False)
class DiscreteColumns:
    """The steps of all the columns, end to end. Its parameter ``steps`` has those that moved.

    Attributes
    ----------
    starts
        Each column's first step, and then the number of them all.
    values
        End to end too, so each column's start one place later than the last one's did.
    counted
        The steps that are moved.
    """

    places: Indices
    starts: Indices
    steps: Array
    values: Array
    counted: Indices
    n: int
    streams: Streams | None

    @classmethod
    def of(cls, target: FactorCopulaTarget, n: int, streams: Streams | None) -> DiscreteColumns:
        """Return the columns, whose counts are exact among n rows. With an n of 0 none is."""
        names = dict(zip(target.marginals, target.names, strict=True))

        @cache
        def steps_for(marginal: Marginal) -> Steps:
            values, places = steps_of(names[marginal], marginal.form)
            return Steps(marginal.loc + values, places)

        places = [j for j, marginal in enumerate(target.marginals) if marginal.form.discrete]
        each = [steps_for(target.marginals[j]) for j in places]
        sizes = np.array([len(steps.places) for steps in each], np.intp)
        steps = np.concatenate([np.empty(0), *(steps.places for steps in each)])
        values = np.concatenate([np.empty(0), *(steps.values for steps in each)])
        owners = np.repeat(np.arange(len(each)), sizes)
        is_common = n * special.ndtr(-np.abs(steps)) >= LEAST_ROWS * (1 - 1e-9)
        is_common &= np.bincount(owners, is_common)[owners] <= MOST_STEPS
        starts, counted = np.r_[0, sizes.cumsum()], np.flatnonzero(is_common)
        return cls(np.array(places, np.intp), starts, steps, values, counted, n, streams)

    @cached_property
    def counted_columns(self) -> Indices:
        return self.places[self._owners[self.counted]]

    @property
    def counted_values(self) -> Array:
        """The midpoint of the two values of each counted step."""
        below = self.counted + self._owners[self.counted]
        return np.asarray((self.values[below] + self.values[below + 1]) / 2)

    @property
    def are_whole(self) -> Mask:
        """Which columns hold only whole numbers."""
        columns = np.repeat(np.arange(len(self.places)), np.diff(self.starts) + 1)
        return np.asarray(np.bincount(columns, ~are_whole(self.values), len(self.places)) == 0)

    @cached_property
    def expected(self) -> Array:
        """The average number of rows below each counted step."""
        return np.asarray(self.n * special.ndtr(self.steps[self.counted]))

    def fit(self, measure: Measure[ColumnSums]) -> Parameters:
        """Narrow a window round each step, until one of its bins' edges has the right count."""
        steps, share = self.steps[self.counted], self.expected / self.n
        error = np.sqrt(2 * np.pi * share * (1 - share) / self.n) * np.exp(steps**2 / 2)
        low, high = steps[None] - _WINDOW * error, steps[None] + _WINDOW * error
        found = np.full(low.shape, np.nan)
        for _ in range(_MOST_PASSES):
            width = (high - low) / self._bins
            surplus = measure({"low": low, "width": width}).sums.cumsum(axis=-1)
            edge = (surplus < 0).sum(axis=-1)  # The first with enough rows below it.
            is_met = (surplus == 0).any(axis=-1) & np.isnan(found)
            found = np.where(is_met, low + edge * width, found)
            if not np.isnan(found).any():
                return {"steps": found}
            high = np.where(edge > self._bins, _FAR, low + edge * width)
            low = np.where(edge == 0, -_FAR, low + (edge - 1) * width)
        raise InputError(
            "The latent values tie, so no threshold gives a discrete marginal its counts. Use "
            "scrambled points, or exact=False (--no-exact)."
        )

    def summarise(self, parameters: Parameters, latent: Block) -> ColumnSums:
        """Count the rows below each window and in its bins, less those that are wanted below."""
        batches = latent.span.batches
        counts = np.zeros((len(batches), len(self.counted), self._bins + 1))
        low, width = (parameters[name].copy() for name in ("low", "width"))
        _count(latent.values, self.counted_columns.copy(), low, width, counts)
        if latent.span.rows.start == 0:
            counts[..., 0] -= [self._wanted(batch) for batch in batches]
        return ColumnSums(np.zeros((len(batches), 2)), counts)

    def read(self, parameters: Parameters, values: Array) -> None:
        """Turn these columns of a block from normal scores into their values."""
        steps = self._with_moved(parameters["steps"]) if "steps" in parameters else self.steps[None]
        # A cluster may hand arrays over read-only, and the kernel would be compiled again.
        steps, listed = np.require(steps, None, ("C", "W")), np.require(self.values, None, "W")
        _read(values, self.places.copy(), self.starts.copy(), steps, listed)

    def _wanted(self, batch: int) -> Array:
        assert self.streams is not None
        chances = self.streams.generator(Purpose.ROUNDING, batch).random(len(self.places))
        return np.asarray(np.floor(self.expected + chances[self._owners[self.counted]]))

    def _with_moved(self, moved: Array) -> Array:
        """Return all the steps. One that has moved pushes along any rarer one that it meets."""
        steps = np.tile(self.steps, (len(moved), 1))
        steps[:, self.counted] = moved
        if len(self.counted) == len(self.steps):
            return steps
        anchors = steps[:, self._anchors]
        is_below = np.arange(len(self.steps)) < self._anchors
        return np.where(is_below, np.minimum(steps, anchors), np.maximum(steps, anchors))

    @cached_property
    def _anchors(self) -> Indices:
        """The counted step that is nearest to each step in its column, or else that step itself."""
        first, last = self.starts[:-1].copy(), self.starts[1:] - 1
        owners, places, counts = np.unique(
            self._owners[self.counted], return_index=True, return_counts=True
        )
        first[owners], last[owners] = self.counted[places], self.counted[places + counts - 1]
        return np.arange(len(self.steps)).clip(first[self._owners], last[self._owners])

    @cached_property
    def _owners(self) -> Indices:
        return np.repeat(np.arange(len(self.places)), np.diff(self.starts))

    @property
    def _bins(self) -> int:
        return min(max(_ALL_BINS // len(self.counted), 4), _BINS)


@kernel
def _count(z: Array, columns: Indices, lows: Array, widths: Array, counts: Array) -> None:
    bins = counts.shape[2] - 1
    for batch in range(len(z)):
        low, width = lows[batch % len(lows)], widths[batch % len(widths)]
        for i in range(len(columns)):
            for row in range(z.shape[1]):
                above = z[batch, row, columns[i]] - low[i]
                if above <= 0:
                    counts[batch, i, 0] += 1
                elif above < bins * width[i]:
                    counts[batch, i, min(int(above / width[i]) + 1, bins)] += 1


@kernel
def _read(z: Array, columns: Indices, starts: Indices, all_steps: Array, values: Array) -> None:
    for batch in range(len(z)):
        steps = all_steps[batch % len(all_steps)]
        for row in range(z.shape[1]):
            for i in range(len(columns)):
                score, low, high = z[batch, row, columns[i]], starts[i], starts[i + 1]
                while low < high:
                    middle = (low + high) // 2
                    if score > steps[middle]:
                        low = middle + 1
                    else:
                        high = middle
                z[batch, row, columns[i]] = values[low + i]
