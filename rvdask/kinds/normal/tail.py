"""The options ``tail`` and ``loss``, for any model whose raw rows are normal or t.

Such a model reads `TAIL_OPTIONS`, and replaces its `Sampling` by `Sampling.with_tail`. Its source
is then tilted and weighted, and its job records the direction in place of the loss. Its exact
transform must use the weights, and should leave the tail's axis unmixed, as `Affine` does.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, frozen
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn
from rvdask.core.layout import Block, Span
from rvdask.files.matrices import read_vector
from rvdask.kinds.normal.pilot import Loss, search
from rvdask.model import Model
from rvdask.model.functions import RowFunction
from rvdask.options import Options, required
from rvdask.sampling.tilted import Tail, student_quantile

#: Past this, a level's complement has too few digits, and quantile tables end.
_HIGHEST_LEVEL = 1 - 1e-12
#: A recorded direction has so many decimals, so that a BLAS's last bits make no other job of it.
_DECIMALS = 8
#: ``python -m benchmarks.convergence tails`` measures the bias of plain rows below this size.
_TUNED_ROWS = 4096


@one_blas_thread()
def find_tail(options: Options, plain: Model) -> Tail | None:
    """Return where the options aim the rows, if anywhere. See `Sampling.with_tail`."""
    if options.tail is None:
        options.refuse("loss", "direction", because="without tail")
        return None
    n, columns = required("n", options.n, "n=1e6 (-n 1e6)"), plain.raw_width
    _warn_of_bias(options, n)
    if options.has("direction"):
        return Tail(options.tail, _given_direction(options, columns))
    required("loss", options.loss, "loss=-holdings, or as a function of the rows")
    direction = _direction(options, options.tail, plain)
    return Tail(
        options.tail, frozen(np.round(direction / np.abs(direction).max(), _DECIMALS) + 0.0)
    )


def check_tail(options: Options, level: float, n: int, columns: int) -> None:
    """Refuse what does not go with a tail, and too few rows for so many weighted raw columns."""
    _check(options, level)
    least = 2 * (columns + 1 + options.ddof)
    if options.exact and n < least:
        raise InputError(
            f"n={n} is too few rows for exact moments with tail, which leaves half of them little "
            f"weight. Use n={least} or more."
        )


def _check(options: Options, level: float) -> None:
    if not 0.5 <= level <= _HIGHEST_LEVEL:
        raise InputError(
            f"tail must be from 0.5 to 1 - 1e-12, not {level!r}. It is the level of a high "
            "quantile of the loss, such as 0.999. For a low one, negate the loss."
        )


def _warn_of_bias(options: Options, n: int) -> None:
    is_tuned = options.exact and options.has("marginals") and options.sampler == "random"
    if is_tuned and options.batches and n < _TUNED_ROWS:
        warn(
            f"Tuning {n:,} plain rows to the marginals' exact moments moves their tail, so that "
            "intervals from such batches miss too often. Use sampler='sobol' (--sampler sobol), "
            f"n={_TUNED_ROWS} or more, or exact=False (--no-exact)."
        )


def _given_direction(options: Options, columns: int) -> Array:
    direction = read_vector("direction", options.direction, options.files).values.ravel()
    if len(direction) != columns or not direction.any():
        raise InputError(
            f"direction must have {columns:,} values, not all zero, for this target. It is what a "
            "job records of its loss: give loss instead."
        )
    return frozen(direction)


def _direction(options: Options, level: float, plain: Model) -> Array:
    function = RowFunction.of("loss", options, plain.axes)
    parameters = plain.transform.plain_parameters()

    def image(raw: Array) -> Array:
        scratch = raw[None].copy()
        rows = np.empty((1, len(raw), plain.layout.width))
        plain.transform.apply(parameters, Block(Span(range(1), range(len(raw))), scratch), rows)
        return rows.reshape(len(raw), *plain.layout.row_shape)

    vector = function.vector
    if vector is not None and (slopes := plain.transform.slopes(parameters)) is not None:
        direction, is_single = _linear_direction(slopes, vector), True
    else:
        reach = special.ndtri(np.array([level]))
        reach = reach if options.df is None else student_quantile(reach, options.df)
        loss = _raw_loss(function, image, plain.layout.blocks.row_step)
        direction, is_single = search(loss, plain.raw_width, float(reach[0]))
    if not direction.any():
        over = "with the factors" if options.has("loadings") else "over this target"
        raise InputError(
            f"loss does not vary {over}, so it has no tail to aim at. If it is 0 or 1, "
            "give instead the quantity whose threshold decides that."
        )
    if not is_single:
        warn(
            "loss is large in more than one direction, as a two-sided loss is, and the rows are "
            "aimed along only one. Estimates stay unbiased, but gain little, and their standard "
            "errors miss a side that no row reaches. Give each side a sample of its own."
        )
    return direction


def _linear_direction(matrix: Array, vector: Array) -> Array:
    """Return a weighted sum's gradient, or zeros if a perfect hedge leaves only rounding."""
    gradient = matrix @ vector
    is_rounding = np.abs(gradient).max() <= 1e-13 * (np.abs(matrix) @ np.abs(vector)).max()
    return np.zeros_like(gradient) if is_rounding else gradient


def _raw_loss(function: RowFunction, image: Callable[[Array], Array], step: int) -> Loss:
    """Return the loss as a function of raw rows, which it takes a block at a time."""

    def of_block(raw: Array) -> Array:
        outputs = function(image(raw), lambda _: "the pilot run's rows")
        if list(outputs) != [None]:
            raise InputError("loss gave a mapping. It must give the one output whose tail matters.")
        return outputs[None]

    return lambda raw: np.concatenate(
        [of_block(raw[start : start + step]) for start in range(0, len(raw), step)]
    )
