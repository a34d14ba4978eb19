"""A first stage for an exact t with heavy tails, which moves the residuals of its far rows only.

A few rows of large scale decide each residual's variance and its regression on the factors. The
exact map would pass their errors on to every row, so they first make up for those themselves.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Mask, reciprocal
from rvdask.core.transform import Parameters
from rvdask.kinds.factors.sums import FactorSums


def far_scale(n: int, m: int, df: float) -> float:
    """Return the scale beyond which a row is far. About ``sqrt((m + 2) n)`` rows are."""
    share = min(math.sqrt((m + 2) / n), 0.25)
    return math.sqrt((df / 2 - 1) / special.gammaincinv(df / 2, share))


def far_move(every: FactorSums, far: FactorSums, ddof: int) -> Parameters:
    """Return the move ``residuals * far_stretch + factors @ far_slopes`` of the far rows.

    It leaves the residuals of all the rows no sums of products with the factors, and unit variance
    if the other rows leave room for that.
    """
    gram, own = far.factor_products[:, 1:, 1:], far.products[:, 1:]
    others = own - every.products[:, 1:]
    inverse = np.linalg.pinv(gram, 1e-9, hermitian=True)
    explained, needed = inverse @ own, inverse @ others
    left = far.squares - (explained * own).sum(axis=1)
    room = every.divisor(ddof) - (every.squares - far.squares) - (needed * others).sum(axis=1)
    is_free = left > 1e-6 * far.squares
    stretch = np.sqrt(room.clip(min=0.1 * left) * reciprocal(left * is_free))
    slopes = needed - explained * stretch[:, None]
    return {"far_stretch": np.where(is_free, stretch, 1.0), "far_slopes": slopes * is_free[:, None]}


def move_far_rows(
    parameters: Parameters, strip: slice, factors: Array, is_far: Mask, residuals: Array
) -> None:
    """Move a strip of residuals in place."""
    stretch, slopes = (
        parameters["far_stretch"][:, None, strip],
        parameters["far_slopes"][..., strip],
    )
    np.copyto(residuals, residuals * stretch + factors @ slopes, where=is_far[..., None])
