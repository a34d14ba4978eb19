"""The discrete columns of an exact sample: their counts, and the order of their values.

Each column takes its values in the order of its latent ones, and swaps then remove what is left of
the correlations' errors. A sample of one block is arranged at once. A longer one is cut where the
counts come out right, and its errors are shared among its blocks, each of which swaps by itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from rvdask.copula.joint import Copula
from rvdask.core.arrays import Array, Indices, diagonal, outer, restricted
from rvdask.core.errors import InputError
from rvdask.core.kernels import check_stack
from rvdask.core.layout import Block, Layout, Span
from rvdask.core.summary import Summary
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.correct.swaps import (
    CLOSEST,
    QUICK,
    THOROUGH,
    Effort,
    Goal,
    arranged,
    mid_ranks,
    scores_of,
    swap,
)
from rvdask.kinds.marginals.discrete.counts import ChanceCounts, Counts
from rvdask.sampling.streams import Purpose, Streams

MAX_COLUMNS = 100
#: The steps that a block is asked to take in one round, at first: too few to show in its rows.
_LOAD = 16.0
_MAX_ROUNDS = 24
#: A block that has a round to itself tries less hard than a whole sample, since others follow.
_ALONE = Effort(THOROUGH.tries, THOROUGH.work // 20)
#: A push that stalls tries a little longer, since no other block can do its part.
_PUSHING = Effort(THOROUGH.tries, THOROUGH.work // 100)
_REMEDY = "Use a larger n, weaker correlations, or exact=False (--no-exact)."
#: The edges that a pass tries in all, and the fewest and most for each cut.
_EDGES, _FEWEST, _MOST = 2**16, 8, 1024
_MAX_PASSES = 40
#: No latent value lies further out.
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class DiscreteColumns:
    """Columns with fixed counts. Their rows are given as *levels*, which index their values.

    Attributes
    ----------
    scores
        Those of each column's values, or of their mid-ranks.
    limits
        The lowest and the highest correlation that each pair can have.
    chances
        What draws each batch's own counts, if it has any. ``counts`` are then their average, and
        the parameter ``counts`` has each batch's, one column after another.
    """

    counts: tuple[Counts, ...]
    scores: tuple[Array, ...]
    goal: Goal
    limits: tuple[Array, Array]
    layout: Layout
    streams: Streams
    chances: tuple[ChanceCounts, ...] = ()

    @classmethod
    def of(
        cls,
        copula: Copula,
        places: Sequence[int],
        layout: Layout,
        streams: Streams,
        ddof: int,
        by_chance: bool,
    ) -> DiscreteColumns:
        """Fix the counts of some of a copula's columns, or refuse what n rows cannot have."""
        if len(places) > MAX_COLUMNS:
            raise InputError(
                f"{len(places):,} marginals are discrete, and the limit of an exact sample is "
                f"{MAX_COLUMNS}. Split them into independent groups, or use exact=False "
                "(--no-exact)."
            )
        n, ranked = layout.n, copula.spearman is not None
        names = tuple(copula.names[j] for j in places)
        columns = [(copula.names[j], copula.marginals[j], n, ddof) for j in places]
        chances = tuple(ChanceCounts.of(*column) for column in columns) if by_chance else ()
        counts = tuple([c.expected for c in chances] or [Counts.of(*column) for column in columns])
        scores = tuple(
            scores_of(mid_ranks(c.counts) if ranked else c.values, c.counts) for c in counts
        )
        limits = _attainable(counts, scores)
        if by_chance and not ranked:
            scores = tuple((c.values - c.mean) / (c.sd * np.sqrt(n - ddof)) for c in chances)
        if ranked or by_chance:
            gaps = [np.diff(each).max() * np.sqrt(n - ddof) for each in scores]
        else:
            gaps = [each.gap / each.sd(ddof) for each in counts]
        corr = restricted(copula.pearson if copula.spearman is None else copula.spearman, places)
        goal = Goal.of(names, corr, ranked, n, np.array(gaps), CLOSEST)
        goal.check_range(*limits, f"the counts that n={n} gives their values")
        return cls(counts, scores, goal, limits, layout, streams, chances)

    def fit(self, measure: Measure[Totals]) -> Parameters:
        """Return what gives every batch its levels, with the ``error`` of its correlations."""
        drawn = {"counts": measure({"rounding": np.ones(1)}).sums} if self.chances else {}
        if self._is_one_block:
            levels = measure(drawn).sums.astype(self._level_type)
            parameters = drawn | {"levels": levels}
            excess = self._excess(self._products(levels), drawn)
        else:
            parameters, excess = self._shared(measure, drawn)
        self.goal.check_reached(excess[self.goal.shortfall(excess).argmax()], _REMEDY)
        return parameters | {"error": np.abs(excess).max(axis=(1, 2))}

    def summarise(self, parameters: Parameters, latent: Block) -> Totals:
        """Return what `fit` asks for: counts, sums of products, or the levels of a whole batch."""
        if "rounding" in parameters:
            return Totals(self._drawn_counts(latent.span))
        if "edges" in parameters:
            edges = self._split(parameters["edges"][0])
            return Totals(count_below(_untied(latent)[0], edges)[None])
        levels = self._levels(parameters, latent)
        return Totals(levels if self._is_one_block else self._products(levels))

    def values(self, parameters: Parameters, latent: Block) -> Array:
        """Return the values of a block of latent rows."""
        return _looked_up([each.values for each in self.counts], self._levels(parameters, latent))

    def _drawn_counts(self, span: Span) -> Array:
        """Return the counts of some batches. Only the first block of each reports them."""
        if span.rows.start:
            return np.zeros((len(span.batches), sum(map(len, self.scores))))
        streams = (self.streams.generator(Purpose.ROUNDING, batch) for batch in span.batches)
        return np.array([np.concatenate([c.draw(rng) for c in self.chances]) for rng in streams])

    def _excess(self, products: Array, parameters: Parameters) -> Array:
        """Return by how much products of scores exceed the goal, for each batch's own counts."""
        if not self.chances:
            return self.goal.excess(products)
        centred = products - outer(self._sums(self.scores, parameters["counts"])) / self.layout.n
        sizes = outer(np.sqrt(diagonal(centred).clip(min=0)))
        return self.goal.excess(centred - self.goal.corr * (sizes - 1))

    def _sums(self, tables: Sequence[Array], counts: Array) -> Array:
        """Return each batch's sums, over its rows, of a number for each value of each column."""
        return np.column_stack(list(map(np.vecdot, self._by_column(counts), tables)))

    def _by_column(self, counts: Array) -> list[Array]:
        return np.split(counts, np.cumsum([*map(len, self.scores)])[:-1], axis=-1)

    @property
    def _is_one_block(self) -> bool:
        return self.layout.blocks.row_step == self.layout.n

    @property
    def _level_type(self) -> np.dtype[np.integer]:
        return np.min_scalar_type(max(map(len, self.scores)))

    def _shared(self, measure: Measure[Totals], drawn: Parameters) -> tuple[Parameters, Array]:
        """Cut the latent values, and then share the errors among blocks, round after round.

        A round has a run of blocks, as its first, their number and the number at which they wrap
        around, and a full block's share. It takes fewer blocks as the errors shrink, and more if
        those could not take their shares. A short last block then takes its turns too.
        """
        counts = self._by_column(drawn["counts"]) if drawn else [c.counts for c in self.counts]
        goal, below = self.goal, np.hstack([c.cumsum(axis=-1)[..., :-1] for c in counts])
        cuts = find_cuts(below, self.layout.n, lambda edges: measure({"edges": edges}).sums)
        parameters = drawn | {"cuts": cuts}
        excess = self._excess(measure(parameters).sums, drawn)
        length = self.layout.n / self.layout.blocks.row_step
        load, first = np.full(len(cuts), _LOAD), np.zeros(len(cuts))
        blocks, is_stuck = np.full(len(cuts), np.floor(length)), np.zeros(len(cuts), bool)
        rounds: dict[str, list[Array]] = {"runs": [], "shares": [], "pushes": []}
        while (before := goal.shortfall(excess)).max() > 1 and len(rounds["runs"]) < _MAX_ROUNDS:
            # A pair that is met may be many fine steps off, and must not thin the others' shares.
            unmet = np.abs(excess) * (np.abs(excess) > goal.allowances)
            steps = (unmet / goal.steps).max(axis=(1, 2))
            pushes = self._pushes(excess) * is_stuck[:, None, None]
            count = np.floor(steps / load).clip(1, blocks) * (before > 1)
            count = np.where(pushes.any(axis=(1, 2)), blocks, count)
            has_short = (blocks > length) & (first + count >= blocks)
            full_blocks = count.clip(min=1) - (blocks - length) * has_short
            rounds["runs"].append(np.column_stack([first, count, blocks]))
            rounds["shares"].append(excess / full_blocks[:, None, None])
            rounds["pushes"].append(pushes)
            parameters |= {name: np.stack(each, axis=1) for name, each in rounds.items()}
            excess = self._excess(measure(parameters).sums, drawn)
            is_slow = goal.shortfall(excess) > before / 2
            is_stuck |= is_slow
            blocks = np.where(is_stuck, np.ceil(length), blocks)
            first = (first + count) % blocks
            load = np.where(is_slow & (steps > _LOAD / 4), np.maximum(load / 4, 1), _LOAD)
        return parameters, excess

    def _pushes(self, excess: Array) -> Array:
        """Return -1 or 1 for the pairs that every block should take to their lowest or highest.

        Events that exclude each other are such a pair. Only the blocks where they still meet can
        help, so equal shares would not do. Any block can undo a push that went too far.
        """
        goal, (lowest, highest) = self.goal, self.limits
        room = np.where(excess > 0, goal.corr - lowest, highest - goal.corr)
        is_near = room < np.maximum(np.abs(excess), goal.steps * self.layout.blocks.grid[1])
        return np.asarray(-np.sign(excess) * (is_near & (np.abs(excess) > goal.allowances)))

    def _levels(self, parameters: Parameters, latent: Block) -> Array:
        if "levels" in parameters:
            return parameters["levels"]
        if not self._is_one_block:  # Its block is of one batch.
            return self._of_part(parameters, latent)[None]
        batches = zip(_untied(latent), latent.span.batches, strict=True)
        if not self.chances:
            return np.stack([self._of_whole(columns, batch) for columns, batch in batches])
        own = zip(batches, parameters["counts"], strict=True)
        return np.stack([self._of_rounded(*batch, counts) for batch, counts in own])

    def _of_whole(self, latent: Array, batch: int) -> Array:
        order, (levels, scores) = latent.argsort(axis=1), self._all_rising
        rows = arranged(scores, order)
        stream = self.streams.states(Purpose.SWAP, range(batch, batch + 1))
        swap(scores, order, self.goal.excess(rows.T @ rows), self.goal.allowances, stream, THOROUGH)
        return arranged(levels, order)

    def _of_rounded(self, latent: Array, batch: int, counts: Array) -> Array:
        """Arrange a batch that has its own counts. Its products are rounded by chance as well."""
        order, (levels, scores) = latent.argsort(axis=1), self._rising(self._by_column(counts))

        def excess() -> Array:
            rows = arranged(scores, order)
            return np.asarray(self._excess((rows.T @ rows)[None], {"counts": counts[None]})[0])

        steps = outer(np.array([np.diff(each).min() for each in self.scores]))
        chance = np.triu(
            self.streams.generator(Purpose.ROUNDING, batch, 1).random(steps.shape) - 0.5, 1
        )
        stream = self.streams.states(Purpose.SWAP, range(batch, batch + 1))
        allowances = self.goal.allowances
        swap(scores, order, excess() + steps * (chance + chance.T), allowances / 2, stream, QUICK)
        if (np.abs(left := excess()) > allowances).any():
            swap(scores, order, left, allowances, stream, THOROUGH)
        return arranged(levels, order)

    def _of_part(self, parameters: Parameters, latent: Block) -> Array:
        columns, cuts = _untied(latent)[0], self._split(parameters["cuts"][0])
        levels = np.array(
            [np.searchsorted(c, z, "right") for c, z in zip(cuts, columns, strict=True)],
            self._level_type,
        )
        rows, full = latent.span.rows, self.layout.blocks.row_step
        index, runs = rows.start // full, parameters["runs"][0] if "runs" in parameters else ()
        rounds = [
            i
            for i, (first, count, blocks) in enumerate(runs)
            if index < blocks and (index - first) % blocks < count
        ]
        if not rounds:
            return levels.T
        order = levels.argsort(axis=1, kind="stable")
        levels = np.take_along_axis(levels, order, axis=1)
        scores = np.array([own[at] for own, at in zip(self.scores, levels, strict=True)])
        for name in "shares", "pushes":
            check_stack(parameters[name], len(runs), len(scores), len(scores))
        for i in rounds:
            count = runs[i][1]
            bounds = np.maximum(self.goal.steps, self.goal.allowances / count)
            stream = self.streams.states(Purpose.SWAP, latent.span.batches, index * _MAX_ROUNDS + i)
            effort = _ALONE if count == 1 else QUICK
            share = parameters["shares"][0, i] * (len(rows) / full)
            if (pushes := parameters["pushes"][0, i]).any():
                limits = np.where(pushes > 0, scores @ scores.T, scores @ scores[:, ::-1].T)
                placed = arranged(scores, order)
                share = np.where(pushes, placed.T @ placed - limits, share)
                bounds = np.where(pushes, self.goal.steps / 2, bounds)
                effort = _PUSHING
            swap(scores, order, share, bounds, stream, effort)
        return arranged(levels, order)

    @cached_property
    def _all_rising(self) -> tuple[Array, Array]:
        return self._rising([each.counts for each in self.counts])

    def _rising(self, counts: Sequence[Array]) -> tuple[Array, Array]:
        """Return the levels and the scores of a whole batch, each column in rising order."""
        levels = np.array([np.repeat(np.arange(len(c)), c.astype(int)) for c in counts])
        return levels, np.array([own[at] for own, at in zip(self.scores, levels, strict=True)])

    def _products(self, levels: Array) -> Array:
        scores = _looked_up(self.scores, levels)
        return np.asarray(scores.mT @ scores)

    def _split(self, by_cut: Array) -> list[Array]:
        """Split an array that runs over all the cuts into those of each column."""
        return np.split(by_cut, np.cumsum([len(each) - 1 for each in self.scores])[:-1])


def _looked_up(tables: Sequence[Array], levels: Array) -> Array:
    starts: Indices = np.cumsum([0, *map(len, tables[:-1])])
    return np.asarray(np.concatenate(tables)[np.add(levels, starts)])


def _untied(latent: Block) -> Array:
    """Return latent values as (batches, columns, rows), with the ties of a point set broken."""
    rows = np.arange(latent.span.rows.start, latent.span.rows.stop)
    nudges = 1e-7 * (rows * 0.6180339887498949 % 1)
    return np.asarray(np.ascontiguousarray(latent.values.mT) + nudges)


def _attainable(counts: Sequence[Counts], scores: Sequence[Array]) -> tuple[Array, Array]:
    """Return the correlations of each pair when it is sorted against, and with, each other."""
    lowest, highest = np.ones((2, len(counts), len(counts)))
    for i, j in combinations(range(len(counts)), 2):
        for found, way in (lowest, -1), (highest, 1):
            first, second = np.cumsum(counts[i].counts), np.cumsum(counts[j].counts[::way])
            ends = np.union1d(first, second)
            products = (
                scores[i][first.searchsorted(ends)] * scores[j][::way][second.searchsorted(ends)]
            )
            found[i, j] = found[j, i] = products @ np.diff(ends, prepend=0)
    return lowest, highest


@dataclass(frozen=True, eq=False)
class Totals(Summary):
    """Any sums over the rows."""

    sums: Array

    def merge(self, other: Totals) -> Totals:
        return Totals(self.sums + other.sums)


def count_below(columns: Array, edges: Sequence[Array]) -> Array:
    """Return how many values of each of some columns lie below each of its edges."""
    found = [np.searchsorted(np.sort(c), e) for c, e in zip(columns, edges, strict=True)]
    return np.concatenate(found).astype(np.float64)


def find_cuts(below: Array, n: int, count: Callable[[Array], Array]) -> Array:
    """Return the cuts of each batch, shaped (batches, cuts), for about standard normal values.

    ``count`` takes edges, shaped (batches or 1, cuts, edges), to the rows that are below each.
    """
    along = np.linspace(0, 1, int(np.clip(_EDGES // below.shape[-1], _FEWEST, _MOST)) + 2)[1:-1]
    wanted = np.atleast_2d(below)[..., None]
    likely = wanted + 5 * (2 * along - 1) * np.sqrt(wanted * (1 - wanted / n) + 1)
    edges = special.ndtri(likely.clip(1e-3, n - 1e-3) / n)
    low, high = np.array(-_FAR), np.array(_FAR)
    for _ in range(_MAX_PASSES):
        found = count(edges)
        low = np.maximum(low, np.where(found <= wanted, edges, -_FAR).max(axis=-1))
        high = np.minimum(high, np.where(found >= wanted, edges, _FAR).min(axis=-1))
        if (high <= low).all():  # Both have the right count, and so has all between them.
            return np.asarray((low + high) / 2)
        edges = low[..., None] + (high - low)[..., None] * along
    raise InputError(
        "The raw rows have tied values, so the counts of a discrete marginal cannot be fixed. "
        "Use another sampler, or exact=False (--no-exact)."
    )
