"""The pilot run that finds where a model's tails lie, and the mixture that draws rows there.

It follows slopes to the tails' modes, and tries a shifted normal at each. That is best for a loss
that is nearly linear, or the greatest of several such. Otherwise it goes on in rounds, each of
which fits components to the furthest rows so far, and draws from them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.layout import Tile, power_of_two
from rvdask.sampling.sobol import Sobol
from rvdask.sampling.streams import Streams
from rvdask.sampling.tails import fitting
from rvdask.sampling.tails.mixture import Component, Mixture
from rvdask.sampling.tails.modes import Mode, Slopes, find_modes, unit

#: Gives each output of some rows, shaped (rows, outputs). It is NaN where the model has none.
#: The flag says that the rows are to be compared, so that any noise must be the same in all.
Evaluate = Callable[[Array, bool], Array]

#: The fewest calls with which a pilot is of any use.
LEAST_CALLS = 400
#: A tail with more than this chance needs no aiming.
RARE = 0.1
#: The sds of the first rows, which reach tails of up to 8 sd in any direction.
_SPREADS = (1.0, 2.0, 3.5)
_MOST_ROUNDS = 6
#: No family of components gets less, in case the rows that judged them missed a part of the tail.
_LEAST_SHARE = 1 / 24
#: The shares of a final mixture that stay N(0, I), which bounds the weights, and that are wide.
_PLAIN_SHARE, _WIDE_SHARE = 3 / 16, 1 / 16


def usual_calls(width: int) -> int:
    """Return the calls that a pilot may take, if it adapts ``width`` columns."""
    return max(13_500, 8 * width)


class SoughtTail(NamedTuple):
    """Where ``sign`` times an output is in its upper ``chance``, or else passes a threshold."""

    output: int
    sign: float
    chance: float = 0.0
    threshold: float = math.inf


@dataclass(eq=False)
class Pilot:
    """The rows that a model has been run on, each weighed against all the proposals so far."""

    evaluate: Evaluate
    width: int
    streams: Streams
    budget: int
    calls: int = 0
    rows: Array = field(init=False)
    outputs: Array = field(init=False)
    _log_density: Array = field(init=False)
    _proposals: list[tuple[int, Mixture]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.rows, self._log_density = np.empty((0, self.width)), np.empty(0)

    @property
    def round_rows(self) -> int:
        """The rows of a round: a power of two that leaves room for about six."""
        return min(
            power_of_two(self.budget // 6), max(power_of_two(2**22 // self.width), 512), 2048
        )

    @property
    def weights(self) -> Array:
        """The chance that each row stands for."""
        return np.exp(-self._log_density)

    def draw(self, proposal: Mixture, count: int) -> None:
        """Run the model on more rows."""
        normal, batch = np.empty((1, count, self.width + 1)), len(self._proposals)
        tile = Tile(range(batch, batch + 1), range(count), batch, 0)
        Sobol(n=count, forced=self.width + 1).fill(normal, self.streams, tile)
        rows = proposal.draw(normal[0, :, 0], normal[0, :, 1:])
        outputs = self.run(rows, False)
        earlier = [math.log(n) + each.log_ratios(rows) for n, each in self._proposals]
        density = np.logaddexp.reduce([np.full(count, -np.inf), *earlier])
        self.outputs = np.vstack([self.outputs, outputs]) if self._proposals else outputs
        self.rows = np.vstack([self.rows, rows])
        own = math.log(count) + proposal.log_ratios(self.rows)
        self._log_density = np.logaddexp(np.append(self._log_density, density), own)
        self._proposals.append((count, proposal))

    def run(self, rows: Array, are_compared: bool) -> Array:
        self.calls += len(rows)
        return self.evaluate(rows, are_compared)

    def spheres(self, spreads: Sequence[float]) -> list[Component]:
        """Return N(0, I), widened in every direction by each of some factors."""
        plain = Component.along(np.empty((0, self.width)))
        return [replace(plain, rest=spread) for spread in spreads]

    def look_around(self) -> None:
        """Draw the first rows, near and far."""
        self.draw(Mixture.of((1, self.spheres(_SPREADS))), self.round_rows // 2)

    def slopes(self, output: int, sign: float, budget: int) -> Slopes:
        return Slopes(lambda rows: _losses(self.run(rows, True)[:, output], sign), budget)

    def losses(self, tail: SoughtTail) -> Array:
        return _losses(self.outputs[:, tail.output], tail.sign)


def _losses(outputs: Array, sign: float) -> Array:
    return np.where(np.isnan(outputs), -np.inf, sign * outputs)


class Aim(NamedTuple):
    """The mixture to draw from, which starts with N(0, I), and any one direction that will do."""

    mixture: Mixture
    direction: Array | None


def aim(pilot: Pilot, tails: Sequence[SoughtTail]) -> Aim:
    """Return where to draw rows for some tails. The pilot must have looked around."""
    shifted, slopes = _shifted_normals(pilot, tails)
    basis = _first_basis(pilot, tails, [each.axes[0] for each in shifted] + slopes)
    aimed, is_fitted = [(1.0, shifted)], False
    chances: list[Array] = []
    for _ in range(_MOST_ROUNDS):
        if (count := pilot.round_rows) > pilot.budget - pilot.calls:
            break
        wide = _wide(pilot, basis, _SPREADS)
        pilot.draw(Mixture.of(*aimed, (1 / 8 if is_fitted else 1, wide)), count)
        found = [_furthest(pilot, tail, 10 + 2 * len(basis)) for tail in tails]
        if not (chances := [weights for weights, _ in found if weights.any()]):
            continue
        weights = np.sum([each / each.sum() for each in chances], axis=0)
        are_reached, is_tail = all(reached for _, reached in found), weights > 0
        if shifted and not is_fitted and are_reached and _suffice(shifted, pilot.rows, chances):
            break
        if len(basis) < pilot.width:
            basis = fitting.widened_basis(basis, pilot.rows[is_tail], weights[is_tail])
        families = [shifted, *fitting.fitted_families(basis, pilot.rows[is_tail], weights[is_tail])]
        shares = np.array([bool(family) for family in families], float)
        if is_fitted:
            shares = _best_shares([f for _, f in aimed], pilot.rows[-count:], weights[-count:])
        aimed = list(zip(shares / shares.sum(), families, strict=True))
        if is_fitted and are_reached and fitting.effective_rows(weights) > count / 3:
            break
        is_fitted = True
    direction = _mean_direction(pilot.rows, chances[0]) if len(chances) == 1 else None
    if shifted and not is_fitted:
        return _of_shifted(shifted, direction)
    plain, wide = pilot.spheres([1.0]), _wide(pilot, basis, _SPREADS[1:])
    # Without any aim, the wide rows have all that is left.
    aimed = [((1 - _PLAIN_SHARE - _WIDE_SHARE) * share, family or wide) for share, family in aimed]
    mixture = Mixture.of((_PLAIN_SHARE, plain), (_WIDE_SHARE, wide), *aimed)
    return Aim(mixture, direction)


def _mean_direction(rows: Array, chances: Array) -> Array | None:
    """Return the direction of a tail's mean, if one normal there does nearly as well as any."""
    if not (mean := chances @ rows).any():
        return None
    shifted = Component.along(unit(mean)[None], shift=-float(special.ndtri(chances.sum())))
    return unit(mean) if _suffice([shifted], rows, [chances], slack=2.0) else None


def _shifted_normals(
    pilot: Pilot, tails: Sequence[SoughtTail]
) -> tuple[list[Component], list[Array]]:
    """Return a normal at each mode of each tail, and all the slopes that were met on the way."""
    sides = list(dict.fromkeys((tail.output, tail.sign) for tail in tails))
    budget = (pilot.budget - pilot.calls - 2 * pilot.round_rows) // len(sides)
    families = []
    met: list[Array] = []
    for side in sides:
        own = [tail for tail in tails if (tail.output, tail.sign) == side]
        slopes = pilot.slopes(*side, budget)
        modes = find_modes(slopes, pilot.rows, pilot.losses(own[0]), _furthest_radius(own))
        families += [(1.0, _at_modes(modes, tail)) for tail in own]
        met += map(unit, slopes.found)
    has_any = any(family for _, family in families)
    return (list(Mixture.of(*families).components) if has_any else []), met


def _furthest_radius(tails: Sequence[SoughtTail]) -> Callable[[Mode], float]:
    def radius(mode: Mode) -> float:
        return max(
            -float(special.ndtri(tail.chance)) if tail.chance > 0 else mode.radius(tail.threshold)
            for tail in tails
        )

    return radius


def _at_modes(modes: Sequence[Mode], tail: SoughtTail) -> list[Component]:
    """Return a normal where each mode enters a tail, with a share that follows its chance."""

    def chances(level: float) -> Array:
        return np.asarray(special.ndtr([-mode.radius(level) for mode in modes]))

    level = tail.threshold
    if modes and tail.chance > 0:
        levels = np.concatenate([mode.profile for mode in modes])
        low, level = np.nanmin(levels[np.isfinite(levels)], initial=0.0), levels.max()
        for _ in range(50):
            middle = (low + level) / 2
            low, level = (middle, level) if chances(middle).sum() > tail.chance else (low, middle)
        level = low
    found = chances(level)
    return [
        replace(Component.along(mode.direction[None], shift=mode.radius(level)), share=share)
        for mode, share in zip(modes, found**fitting.TEMPERING, strict=True)
        if share > 1e-3 * found.max() ** fitting.TEMPERING
    ]


def _first_basis(pilot: Pilot, tails: Sequence[SoughtTail], directions: list[Array]) -> Array:
    """Return the directions in which components are fitted: all, or those that seem to matter."""
    if pilot.width <= fitting.MOST_AXES:
        return np.eye(pilot.width)
    basis = fitting.orthonormal(directions, pilot.width)
    # In a wide row the weights of widened rows are useless, but their directions are not.
    directed = pilot.rows * np.sqrt(pilot.width / (pilot.rows**2).sum(axis=1, keepdims=True))
    for tail in tails:
        losses = pilot.losses(tail)
        if (is_far := losses > np.sort(losses)[-len(losses) // 8]).any():
            basis = fitting.widened_basis(basis, directed[is_far], np.ones(is_far.sum()))
    return basis


def _wide(pilot: Pilot, basis: Array, spreads: Sequence[float]) -> list[Component]:
    if 0 < len(basis) < pilot.width:
        return [Component.along(basis, spread) for spread in spreads]
    return pilot.spheres(spreads)


def _furthest(pilot: Pilot, tail: SoughtTail, needed: float) -> tuple[Array, bool]:
    """Return the weights of the rows in a tail, and whether those are enough to fit to.

    If they are not, return those of the furthest rows that are, short of the bulk.
    """
    losses = pilot.losses(tail)
    order = np.argsort(-losses, kind="stable")
    ranked, weights = losses[order], pilot.weights[order].clip(min=1e-150)
    chances = np.cumsum(weights)
    is_enough = chances**2 >= needed * np.cumsum(weights**2)
    inside = (
        np.searchsorted(chances, tail.chance) + 1
        if tail.chance > 0
        else (ranked > tail.threshold).sum()
    )
    # A cut never parts equal losses.
    cuts = np.flatnonzero((ranked[:-1] > ranked[1:]) & (chances[:-1] < 0.5))
    wanted = cuts[cuts >= inside - 1]
    enough = wanted[is_enough[wanted]]
    found = np.zeros(len(losses))
    if len(cuts):
        last = enough[0] if len(enough) else cuts[-1]
        if chances[last] ** 2 >= 3 * (weights[: last + 1] ** 2).sum():
            found[order[: last + 1]] = weights[: last + 1]
    return found, bool(len(enough) and enough[0] == wanted[0] and inside > 0)


def _second_moment(aimed: Mixture, rows: Array, chances: Array) -> float:
    """Return the mean square of the weights that a mixture would give to the rows of a tail."""
    inside = chances > 0
    with np.errstate(over="ignore"):
        return float(chances[inside] @ np.exp(-aimed.log_ratios(rows[inside])))


def _suffice(
    shifted: list[Component], rows: Array, tails: Sequence[Array], slack: float = 1.3
) -> bool:
    """Tell whether shifted normals do nearly as well as they would for a linear loss."""
    aimed = Mixture(shifted)
    for chances in tails:
        radius = -float(special.ndtri(chances.sum()))
        linear = math.exp(radius**2 + special.log_ndtr(-2 * radius))
        if not _second_moment(aimed, rows, chances) < slack * len(tails) * linear:
            return False
    return True


def _best_shares(families: Sequence[list[Component]], rows: Array, chances: Array) -> Array:
    """Share out the rows among some families, by how they do on rows that none was fitted to."""
    inside, shares = chances > 0, np.array([bool(family) for family in families], float)
    logs = np.full((len(families), inside.sum()), -np.inf)
    for j in np.flatnonzero(shares).tolist():
        logs[j] = Mixture.of((1, families[j])).log_ratios(rows[inside])
    if inside.any():
        largest = logs.max(axis=0)
        ratios, costs = np.exp(logs - largest), chances[inside] * np.exp(largest.min() - largest)
        for _ in range(30):  # Each step lowers the weights' mean square.
            shares *= np.sqrt(ratios @ (costs / (shares @ ratios) ** 2))
            shares = np.where(shares > 0, (shares / shares.sum()).clip(min=_LEAST_SHARE), 0.0)
    return shares


def _of_shifted(shifted: list[Component], direction: Array | None) -> Aim:
    axes = fitting.orthonormal([each.axes[0] for each in shifted], len(shifted[0].mean))
    if len(axes) == 1:
        mixture = Mixture.of((1 / 2, [Component.along(axes)]), (1 / 2, shifted))
        is_one_sided = all(each.axes[0] @ axes[0] > 0 for each in shifted)
        return Aim(mixture, axes[0] if is_one_sided else None)
    return Aim(Mixture.of((1 / 4, [Component.along(axes[:1])]), (3 / 4, shifted)), direction)
