"""What a report learns from the rows, a slab at a time, in a form that can be merged."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices, Mask, correlations, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.core.layout import Block, Span
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import Mergeable, Part, Summary, merge_all
from rvdask.model.reference import Reference, Scores
from rvdask.model.reference.products import Products
from rvdask.model.reference.rows import RowBatch
from rvdask.model.reference.whitening import Whitener
from rvdask.reports.battery import Selection
from rvdask.reports.ecdf import Binning, Ecdf
from rvdask.reports.variables import Profile

#: The share of a valid sample that lies beyond the outliers' radius: that of 3 sd on a line.
TAIL = 0.0027
#: The farthest rows that are kept, and about how many others, for the scatter plot.
_FAR_ROWS, _DOTS = 150, 1500
_BARS = 40
#: Sums of larger squared distances could overflow.
_FARTHEST = 1e280


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that is kept of some rows, apart from their empirical distributions.

    Attributes
    ----------
    inner, outer
        The moments of the rows within the outliers' radius, and of those beyond. One may be None.
    profile
        Each variable's range and higher moments. It is None if no row has a weight.
    scores
        The moments of the joint scores.
    ranks
        Those of the joint scores' places in the normal distribution, before any refit. No row
        weighs much in these, so they show the bulk. It is None if the distribution is normal.
    sums, squares
        The weighted sums of the single scores, and of their squares.
    products
        Those of `Scores.standardised`, if there are such columns.
    guaranteed
        The summary that the reference's guarantee asks for, if it has one.
    whole
        What the reference keeps of whole rows, if anything.
    far
        The farthest outliers, worst first: each one's squared distance, which is infinite if it
        is impossible, its number, and its two plotted values.
    dots
        The two plotted values of some rows, taken at random.
    bars
        Each variable's histogram, with a bar at each end for what lies outside it.
    """

    inner: MomentSummary | None
    outer: MomentSummary | None
    profile: Profile | None
    scores: MomentSummary
    ranks: MomentSummary | None
    sums: Array
    squares: Array
    products: Products | None
    guaranteed: Summary | None
    whole: Mergeable | None
    impossible: int
    far: Array
    dots: Array
    bars: Array

    @property
    def moments(self) -> MomentSummary:
        return merge_all(part for part in (self.inner, self.outer) if part)

    def merge(self, other: Evidence) -> Evidence:
        return Evidence(
            inner=_either(self.inner, other.inner),
            outer=_either(self.outer, other.outer),
            profile=_either(self.profile, other.profile),
            scores=self.scores.merge(other.scores),
            ranks=_either(self.ranks, other.ranks),
            sums=self.sums + other.sums,
            squares=self.squares + other.squares,
            products=_either(self.products, other.products),
            guaranteed=_either(self.guaranteed, other.guaranteed),
            whole=_either(self.whole, other.whole),
            impossible=self.impossible + other.impossible,
            far=_worst(np.concatenate([self.far, other.far])),
            dots=np.concatenate([self.dots, other.dots]),
            bars=self.bars + other.bars,
        )


@dataclass(frozen=True, eq=False)
class Scanner:
    """What the tasks of a report's passes share.

    Attributes
    ----------
    columns
        Those of the stored rows that the reference is about, or None for all.
    refit
        Standardises the joint scores by their own moments. An exact fit to a distribution that is
        not normal moves those, by more than chance would where the tails are heavy.
    """

    reference: Reference
    ddof: int
    weighted: bool
    columns: list[int] | None = None
    refit: Whitener | None = None

    def __post_init__(self) -> None:
        # Settled before the scanner travels, since another CPU might break a tie otherwise.
        _ = self.binning, self.plotted

    @property
    def tested(self) -> Indices:
        """The variables whose joint scores are tested."""
        return self.reference.joint if self.reference.tests_scores else np.arange(0)

    @cached_property
    def selection(self) -> Selection:
        return Selection.of(len(self.reference.single), len(self.tested))

    @cached_property
    def binning(self) -> Binning:
        return Binning(len(self.selection.entries), self.reference.count, self.weighted)

    @cached_property
    def squared_radius(self) -> float:
        """The squared distance beyond which a row is an outlier."""
        rank = len(self.reference.joint)
        return float(special.chdtri(rank, TAIL)) if rank else _FARTHEST

    @cached_property
    def edges(self) -> Array:
        """The edges of each variable's histogram."""
        reference = self.reference
        lower, upper = (reference.mean + np.outer([-4, 4], reference.sd)).clip(*reference.support)
        # A bar holds its upper edge, so the first must begin below an atom on the bound.
        lower = np.nextafter(lower, -np.inf) - 1e-6 * (upper - lower)
        edges = np.linspace(lower, upper + 2e-6 * (upper - lower), _BARS + 1, axis=1)
        for j, (value, gap) in reference.grids.items():
            # Each bar spans equally many values, or their heights would alternate.
            first, last = np.rint((edges[j, [0, -1]] - value) / gap)
            steps = np.ceil((last - first + 1) / _BARS) * np.arange(_BARS + 1)
            edges[j] = value + gap * (first - 0.5 + steps)
        return np.asarray(edges)

    @cached_property
    def plotted(self) -> list[int]:
        """The two variables that the scatter plot shows: the most correlated that are free."""
        reference = self.reference
        free = reference.joint if len(reference.joint) > 1 else reference.whitener.free
        coarse = [j for j, (_, gap) in reference.grids.items() if gap > reference.sd[j] / 4]
        if len(fine := np.setdiff1d(free, coarse)) > 1:  # A few values would hide each other.
            free = fine
        if len(free) < 2:
            return [int(j) for j in np.resize(np.argsort(reference.sd == 0, kind="stable"), 2)]
        corr = correlations(reference.cov)[1][np.ix_(free, free)]
        strength = np.triu(1 + np.abs(corr).round(6), 1)
        return [int(free[j]) for j in divmod(strength.argmax(), len(free))]

    @property
    def can_refit(self) -> bool:
        return not self.reference.is_normal and len(self.tested) > 0

    def refitted(self, values: MomentSummary, scores: MomentSummary) -> Scanner:
        """Return the scanner for a sample with these moments: another, if they are exact."""
        reference = self.reference
        errors = (values.cov - reference.cov) * outer(reciprocal(reference.sd))
        if not reference.matches(float(np.abs(errors).max())):
            return self
        shift = np.abs(values.mean - reference.mean) * reciprocal(reference.sd)
        # A mean that is not exact must stay in the scores, or it could not be tested.
        centre = scores.mean * reference.matches(float(shift.max()))
        refit = Whitener.of(centre, scores.cov, 1e-9)
        return self if refit.bound.size else replace(self, refit=refit)

    def measure(self, slabs: Iterable[RowBatch]) -> tuple[MomentSummary, MomentSummary]:
        """Return the moments of some rows, and of their joint scores."""
        parts = (
            (summarise(values, self.ddof, rows.weights), self._summary(scores.joint, rows))
            for rows, values, scores in self._scored(slabs)
        )
        return reduce(lambda total, part: merge_each([total, part]), parts)

    def scan(self, slabs: Iterable[RowBatch]) -> tuple[Evidence, Ecdf]:
        """Return all that a report needs of some rows."""
        ecdf, found = self.binning.empty(), None
        for rows, values, scores in self._scored(slabs):
            weights = np.ones(len(values)) if rows.weights is None else rows.weights
            squares, ranks = _squares(scores), self._ranks(scores, rows)
            if self.refit:
                scores = replace(scores, joint=self.refit.whiten(scores.joint))
                # A fit pulls in a heavy tail or pushes it out, so a row must be far both ways.
                squares = np.minimum(squares, _squares(scores))
            joint = np.ascontiguousarray(scores.joint.T)
            single = joint if scores.single is None else scores.single.T
            ecdf.add(self.selection.series(single, joint), weights)
            part = self._examine(rows, values, scores, squares, weights, ranks)
            found = _either(found, part)
        assert found is not None
        return found, ecdf

    def _scored(self, slabs: Iterable[RowBatch]) -> Iterator[tuple[RowBatch, Array, Scores]]:
        for rows in slabs:
            values = self.reference.judged_values(rows.picked(self.columns))
            yield rows, values, self.reference.scores(rows, values)

    def _summary(self, scores: Array, rows: RowBatch) -> MomentSummary:
        if not scores.size:
            return MomentSummary.of_means(len(scores), np.empty(0))
        return summarise(scores, weights=rows.weights, near=np.zeros(scores.shape[1]))

    def _ranks(self, scores: Scores, rows: RowBatch) -> MomentSummary | None:
        """Return the moments of the joint scores as uniform values of mean 0 and sd 1."""
        if not self.can_refit:
            return None
        return self._summary(12**0.5 * (special.ndtr(scores.joint) - 0.5), rows)

    def _examine(
        self,
        rows: RowBatch,
        values: Array,
        scores: Scores,
        squares: Array,
        weights: Array,
        ranks: MomentSummary | None,
    ) -> Evidence:
        def moments(mask: Mask) -> MomentSummary | None:
            shares = None if rows.weights is None else weights[mask]
            near = self.reference.mean
            return summarise(values[mask], self.ddof, shares, near) if mask.any() else None

        beyond = (squares > self.squared_radius) & (weights > 0)
        far = np.flatnonzero(beyond)
        dots = rows.generator(1).random(len(values)) < _DOTS / self.reference.count
        bars = np.zeros((values.shape[1], _BARS + 2))
        start, width = self.edges[:, 0].copy(), self.edges[:, 1] - self.edges[:, 0]
        _count_bars(values, weights, start, reciprocal(width * (self.reference.sd > 0)), bars)
        single = scores.joint if scores.single is None else scores.single
        span = Span(range(1), range(rows.first, rows.first + len(values)))
        guaranteed = self.reference.guaranteed_values(rows, values)
        block = Block(span, guaranteed[None], None if rows.weights is None else weights[None])
        guarantee, columns = self.reference.guarantee, scores.standardised
        return Evidence(
            inner=moments(~beyond),
            outer=moments(beyond),
            profile=Profile.of(values, weights),
            scores=self._summary(scores.joint, rows),
            ranks=ranks,
            sums=weights @ single,
            squares=np.einsum("i,ij,ij->j", weights, single, single),
            products=None if columns is None else Products.of(columns, weights),
            guaranteed=guarantee.summarise(block) if guarantee else None,
            whole=self.reference.examine_whole(rows),
            impossible=int(np.isinf(squares[far]).sum()),
            far=_worst(np.c_[squares[far], rows.first + far, values[far][:, self.plotted]]),
            dots=values[dots & ~beyond][:, self.plotted],
            bars=bars,
        )


def _squares(scores: Scores) -> Array:
    """Return each row's squared distance, which is infinite if the row is impossible."""
    squares = np.einsum("ij,ij->i", scores.joint, scores.joint)
    if not squares.max() < _FARTHEST:
        raise InputError("A row is over 1e140 sd from the target's mean. Check the units of both.")
    return np.where(scores.impossible, np.inf, squares)


@kernel
def _count_bars(values: Array, weights: Array, start: Array, scale: Array, bars: Array) -> None:
    last = bars.shape[1] - 1.0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            place = (values[i, j] - start[j]) * scale[j] + 1.0
            bars[j, int(min(place, last)) if place > 0.0 else 0] += weights[i]


def _worst(far: Array) -> Array:
    return far[np.argsort(-far[:, 0], kind="stable")[:_FAR_ROWS]]


def _either(first: Part | None, second: Part | None) -> Part | None:
    return first.merge(second) if first and second else first or second


def merge_each(results: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Join what `Scanner.measure` or `Scanner.scan` found in several runs of rows."""
    return tuple(map(merge_all, zip(*results, strict=True)))
