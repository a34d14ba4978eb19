"""How a distribution is sampled for an estimate: Sobol rows, drawn where the model needs them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import ignored_warnings
from rvdask.core.layout import Block, Pieces, Tile, Tiling
from rvdask.core.survival import Survival
from rvdask.engine.executor import Engine
from rvdask.estimates.calls import Evaluate, outputs_of
from rvdask.estimates.findings import Asked
from rvdask.estimates.runner import Runner
from rvdask.kinds import drawing_command, resolve_model, supporting_model
from rvdask.model.functions import nan_if_unusable
from rvdask.model.population import Population
from rvdask.model.raw_map import PilotRows, RawMap, start_pilot
from rvdask.options.parsing import parse
from rvdask.sampling.sobol import Sobol
from rvdask.sampling.streams import Streams
from rvdask.sampling.tails import pilot as pilots
from rvdask.sampling.tails.mixture import Component, Mixture
from rvdask.sampling.tails.pilot import Pilot, SoughtTail
from rvdask.sampling.tails.source import MixtureSource

#: The columns that come from Sobol's sequence. Later ones would gain nothing by it.
_SOBOL_COLUMNS = 1024
#: The most of a budget that a pilot may take for tails, and for the slopes of a mean.
_TAIL_SHARE, _SLOPE_SHARE = 0.45, 0.08
#: With more tails than this, rows that are aimed at each would be aimed at none.
_MOST_TAILS = 16
#: The slopes that show where a model varies, and the most directions that they may have.
_SLOPES, _MOST_DIRECTIONS = 6, 3
#: The share of the slopes' squares that those directions must hold.
_HELD = 0.9
#: The sd along them. The weights then flatten an output that grows as an exponential does.
_WIDENING = 1.4


def principal_map(population: Population[Any], engine: Engine) -> RawMap:
    """Return a population's map whose first raw columns go to its largest principal axes."""
    given = {name: value for name, value in population.options.items() if value is not None}
    command = drawing_command(given)
    options = parse({**given, "n": 2**20, "exact": False, "sampler": "sobol", "seed": 0})
    if "method" in supporting_model(command, options).reads:
        options = options.updated(method="pca")
    with ignored_warnings():  # The population gave its own when it was read.
        return resolve_model(command, options, engine).raw_map()


@dataclass(frozen=True, eq=False)
class Design:
    """Batches of rows that can be lengthened at will, each a scrambled Sobol sequence.

    Attributes
    ----------
    title
        How the rows are drawn, in a few words.
    calls
        Those that its pilot took.
    plain_share
        The share of the rows that are drawn from the distribution itself.
    """

    raw_map: RawMap
    source: MixtureSource
    streams: Streams
    title: str = "Sobol"
    calls: int = 0
    plain_share: float = 1.0

    def blocks(self, first: int, tiling: Tiling, tile: Tile, pieces: Pieces) -> Iterator[Block]:
        """Yield a task's blocks, whose rows follow the ``first`` rows of each batch."""
        for block in tiling.over(tile):
            rows = range(first + block.rows.start, first + block.rows.stop)
            drawn = self.source.draw(self.streams, replace(block, rows=rows, index=rows.start))
            values = self.raw_map.image(drawn.values).reshape(*block.shape, -1)
            weights = None if drawn.weights is None else drawn.weights.reshape(block.shape)
            yield Block(block, values, weights)


def choose_design(
    raw_map: RawMap, runner: Runner, asked: Asked, streams: Streams, budget: int
) -> Design:
    """Return the design that a pilot finds for some figures, within a part of a budget."""
    points = Sobol(n=1, forced=min(raw_map.width, _SOBOL_COLUMNS))
    source = MixtureSource(raw_map.width, None, raw_map.student(), points)
    allowed = min(pilots.usual_calls(raw_map.leading), int(_TAIL_SHARE * budget))
    if allowed < pilots.LEAST_CALLS:
        return Design(raw_map, source, streams)
    runner.counter.begin(None, "the pilot")
    own = replace(streams, key=f"{streams.key or ''}/pilot")
    pilot, student = start_pilot(raw_map, partial(_pilot_outputs, runner.evaluate), own, allowed)
    tails = _tails(pilot, asked) if pilot.outputs.shape[1] <= _MOST_TAILS else []
    mixture: Mixture | None
    if 0 < len(tails) <= _MOST_TAILS:
        mixture, title = pilots.aim(pilot, tails).mixture, "aimed Sobol"
        plain_share = mixture.components[0].share
    else:
        spare = min(int(_SLOPE_SHARE * budget), allowed - pilot.calls)
        mixture, title, plain_share = _along_slopes(pilot, spare), "Sobol", 1 / 4
    if mixture is None:
        return Design(raw_map, replace(source, student=student), streams, title, pilot.calls)
    source = replace(source, mixture=mixture, student=student)
    return Design(raw_map, source, streams, title, pilot.calls, plain_share)


def _pilot_outputs(evaluate: Evaluate, maker: PilotRows, rows: Array, first: int | None) -> Array:
    """Return the first outputs of a pilot's rows, with NaN for any that is unusable."""
    evaluated = outputs_of(maker.calls(rows, first, "the pilot's rows"), len(rows), evaluate)
    return np.vstack([nan_if_unusable(each.values[:, : _MOST_TAILS + 1]) for _, each in evaluated])


def _tails(pilot: Pilot, asked: Asked) -> list[SoughtTail]:
    """Return the tails that the figures rest on, of those that plain rows would seldom reach."""
    tails = []
    for j, outputs in enumerate(pilot.outputs.T):
        if not (is_known := ~np.isnan(outputs)).any():
            continue
        found = Survival.of(outputs[is_known], pilot.weights[is_known])
        own = [SoughtTail(j, 1.0, 1 - level) for level in asked.levels if 1 - level <= pilots.RARE]
        own += [SoughtTail(j, -1.0, level) for level in asked.quantiles if level <= pilots.RARE]
        for threshold in asked.above:
            chance = float(found.at(threshold).above[0]) / found.weight
            if min(chance, 1 - chance) <= pilots.RARE:
                own.append(_beyond(j, threshold, is_upper=chance < 0.5))
        tails += own or _where_it_varies(j, found)
    return list(dict.fromkeys(tails))


def _beyond(output: int, threshold: float, is_upper: bool) -> SoughtTail:
    if is_upper:
        return SoughtTail(output, 1.0, threshold=threshold)
    return SoughtTail(output, -1.0, threshold=math.nextafter(-threshold, -math.inf))


def _where_it_varies(output: int, found: Survival) -> list[SoughtTail]:
    """Return the tails of an output that is nearly always the same, as a rare loss is."""
    usual = found.quantile(0.5)
    there = found.at(usual)
    if there.reached[0] - there.above[0] < (1 - pilots.RARE) * found.weight:
        return []
    sides = [SoughtTail(output, 1.0, threshold=usual)] if found.knots[-1] > usual else []
    return [*sides, SoughtTail(output, -1.0, threshold=-usual)] if found.knots[0] < usual else sides


def _along_slopes(pilot: Pilot, budget: int) -> Mixture | None:
    """Return N(0, I), turned and widened along the few directions in which the outputs vary.

    The first Sobol columns then integrate any function of those directions all but exactly, which
    control variates would do only for a polynomial.
    """
    count, found = pilot.outputs.shape[1], []
    if count > _MOST_DIRECTIONS:
        return None
    for j, outputs in enumerate(pilot.outputs.T):
        slopes = pilot.slopes(j, 1.0, budget // count)
        for row in _telling_rows(pilot, outputs):
            if len(slopes.found) < _SLOPES:  # Some rows lie where the output is flat.
                slopes.at(row)
        if slopes.found:
            scaled = np.array(slopes.found) / np.abs(slopes.found).max()
            found.append(scaled / np.linalg.norm(scaled))
    if not found:
        return None
    _, lengths, axes = np.linalg.svd(np.vstack(found), full_matrices=False)
    needed = int(np.searchsorted(np.cumsum(lengths**2), _HELD * (lengths @ lengths))) + 1
    # Slopes that each need a direction of their own say nothing of the next one.
    if needed > min(_MOST_DIRECTIONS, sum(map(len, found)) / 2) and needed < pilot.width:
        return None
    axes = axes[: min(needed, _MOST_DIRECTIONS)]
    return Mixture([Component.along(axes * np.copysign(1, axes @ found[0][0])[:, None], _WIDENING)])


def _telling_rows(pilot: Pilot, outputs: Array) -> Array:
    """Return the first rows that are not far out, and at which an output is far from its mean.

    A small change of the model leaves that choice as it is, so two estimates can be paired.
    """
    known = np.flatnonzero(~np.isnan(outputs) & (pilot.weights >= np.median(pilot.weights)))
    if not len(known):
        return pilot.rows[known]
    weights = pilot.weights[known]
    deviations = np.abs(outputs[known] - np.average(outputs[known], weights=weights))
    is_telling = deviations > 1.5 * np.average(deviations, weights=weights)
    return np.asarray(pilot.rows[known[is_telling][: 4 * _SLOPES]])
