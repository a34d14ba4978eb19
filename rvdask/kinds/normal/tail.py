"""The options ``tail`` and ``loss``, for any model whose raw rows are normal or t.

Such a model reads `TAIL_OPTIONS`, and replaces its `Sampling` by `Sampling.with_tail`. Its source
is then tilted and weighted, and its job records a direction or a mixture in place of the loss.
Its exact transform must use the weights, and leave the tail's axis unmixed, as `Affine` does.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, frozen
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.target import MAX_COMPONENTS
from rvdask.files.matrices import read_vector
from rvdask.model import Model
from rvdask.model.functions import RowFunction, nan_if_unusable
from rvdask.model.raw_map import PilotRows, start_pilot
from rvdask.options import Options, required
from rvdask.sampling.streams import Streams
from rvdask.sampling.tails.mixture import Mixture
from rvdask.sampling.tails.pilot import SoughtTail, aim, usual_calls
from rvdask.sampling.tails.source import MixedTail
from rvdask.sampling.tails.tilted import Tail

#: Past this, a level's complement has too few digits, and quantile tables end.
_HIGHEST_LEVEL = 1 - 1e-12
#: The decimals of a recorded direction, so that a BLAS's last bits make no other job of it.
_DECIMALS = 8


@one_blas_thread()
def find_tail(options: Options, inexact: Model) -> Tail | MixedTail | None:
    """Return where the options aim the rows, if anywhere. See `Sampling.with_tail`."""
    if (level := options.tail) is None:
        options.refuse("loss", "direction", "mixture", because="without tail")
        return None
    columns, is_t = inexact.raw_width, options.df is not None
    if options.mixture is not None:
        width = min(columns + is_t, MAX_COMPONENTS - 1)
        mixture = Mixture.from_json(options.mixture, width)
        if not is_t:
            options.refuse("direction", because="with mixture, except for a t")
        return MixedTail(
            level, mixture, columns, _given_direction(options, columns) if is_t else None
        )
    if options.direction is not None:
        return Tail(level, _given_direction(options, columns))
    required("loss", options.loss, "loss=-holdings, or as a function of the rows")
    grid, transform = inexact.on_grid(options.cells).cells, inexact.transform
    loss = RowFunction.of("loss", options, inexact.axes, grid)
    vector = loss.weights
    slopes = None if vector is None else transform.slopes(transform.plain_parameters())
    if vector is None or vector.ndim > 1 or slopes is None:
        return _piloted(loss, level, inexact)
    if not (gradient := _linear_direction(slopes, vector)).any():
        raise _no_tail()
    return Tail(level, _recorded(gradient))


def check_tail(options: Options, level: float, n: int, columns: int) -> None:
    """Refuse a level that is out of range, and too few rows for the weighted raw columns."""
    if not 0.5 <= level <= _HIGHEST_LEVEL:
        raise InputError(
            f"tail must be from 0.5 to 1 - 1e-12, not {level!r}. It is the level of a high "
            "quantile of the loss, such as 0.999. For a low one, negate the loss."
        )
    least = (4 if options.antithetic else 2) * (columns + 1 + options.ddof)
    if options.exact and n < least:
        raise InputError(
            f"n={n} is too few rows for exact moments with tail, which leaves half of them little "
            f"weight. Use n={least} or more."
        )


def _given_direction(options: Options, columns: int) -> Array:
    direction = read_vector("direction", options.direction, options.files).values.ravel()
    if len(direction) != columns or not direction.any():
        raise InputError(
            f"direction must have {columns:,} values, not all zero, for this target. It is what a "
            "job records of its loss: give loss instead."
        )
    return frozen(direction)


def _piloted(loss: RowFunction, level: float, inexact: Model) -> Tail | MixedTail:
    """Run a pilot, whose own fixed seed gives a job the same tail whatever its seed is."""
    columns = inexact.raw_width
    raw_map, budget = replace(inexact.raw_map(), leading=columns), usual_calls(columns)
    pilot, student = start_pilot(raw_map, partial(_losses, loss), Streams(0, "pilot"), budget)
    if np.isnan(losses := pilot.outputs[:, 0]).mean() > 0.5:
        raise InputError("loss gave nan for most of the pilot run's rows. It must give numbers.")
    if np.nanmin(losses) == np.nanmax(losses):
        raise _no_tail()
    mixture, direction = aim(pilot, [SoughtTail(0, 1.0, 1 - level)])
    if direction is None:
        axis = None if student is None else _padded(student.axis, columns)
        return MixedTail(level, mixture, columns, axis)
    if student is not None:
        direction = student.apply(max(float(special.ndtri(level)), 1.0) * direction[None])[0][0]
    return Tail(level, _recorded(_padded(direction, columns)))


def _losses(loss: RowFunction, maker: PilotRows, rows: Array, first: int | None) -> Array:
    found = []
    for values, form in map(loss, maker.calls(rows, first, "the pilot run's rows")):
        if [(output.name, output.shape) for output in form.outputs] != [(None, ())]:
            raise InputError(
                "loss gave a mapping or an array. It must give the one output whose tail matters."
            )
        found.append(nan_if_unusable(values))
    return np.concatenate(found)


def _padded(direction: Array, columns: int) -> Array:
    return np.pad(direction, (0, columns - len(direction)))


def _recorded(direction: Array) -> Array:
    return frozen(np.round(direction / np.abs(direction).max(), _DECIMALS) + 0.0)


def _no_tail() -> InputError:
    return InputError(
        "loss does not vary over this target, or with its factors, so it has no tail to aim at. "
        "If it is 0 or 1, give instead the quantity whose threshold decides that."
    )


def _linear_direction(matrix: Array, vector: Array) -> Array:
    """Return a weighted sum's gradient, or zeros if a perfect hedge leaves only rounding."""
    gradient = matrix @ vector
    is_rounding = np.abs(gradient).max() <= 1e-13 * (np.abs(matrix) @ np.abs(vector)).max()
    return np.zeros_like(gradient) if is_rounding else gradient
