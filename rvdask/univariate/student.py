"""The latent values of a t copula: a t with unit variance, and its normal scores.

A *normal score* is the normal value of the same rank. Once a t's values have been turned into
their scores, the tables and the fit of a Gaussian copula serve as they are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.sampling.tails.tilted import student_quantile
from rvdask.univariate.quantile_kernel import REACH

#: The leading bits of a mantissa that pick a cell of `ScoreTable`. The rest give the place in it.
_CELL_BITS = 6
_ALONG_BITS = 52 - _CELL_BITS
_FIRST_CELL = 1023 << _CELL_BITS
_RUN = 512


def normal_scores(t: Array, df: float) -> Array:
    """Return the normal values that have the ranks of some values of the t with unit variance."""
    tail = special.stdtr(df, -np.abs(t) * math.sqrt(df / (df - 2)))
    return np.asarray(np.copysign(special.ndtri(tail.clip(min=1e-300)), t))


def scale_nodes(df: float) -> tuple[Array, Array]:
    """Return the nodes and weights of a quadrature over the factor that makes a normal row a t.

    It is the trapezoid rule in that factor's own normal score.
    """
    z = np.linspace(-REACH, REACH, 49)
    tail, weights = special.ndtr(-np.abs(z)), np.exp(-(z**2) / 2)
    gamma = np.where(z < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail))
    return np.sqrt((df / 2 - 1) / gamma), weights / weights.sum()


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """`normal_scores` as cubics, to about 1e-8, in a small part of the time.

    Each doubling of ``1 + abs(t) / scale`` has 64 cells. So a heavy tail needs few, and the bits
    of that number give its cell, without a search or a logarithm.
    """

    cubics: Array
    scale: float

    @classmethod
    def of(cls, df: float) -> ScoreTable:
        scale = math.sqrt(1 - 2 / df)
        doublings = math.ceil(math.log2(1 + student_quantile(np.array(REACH), df) / scale))
        octave, cell = np.divmod(np.arange((doublings << _CELL_BITS) + 1), 2**_CELL_BITS)
        t = scale * (np.ldexp(1 + cell / 2**_CELL_BITS, octave) - 1)
        z = normal_scores(t, df)
        slopes = np.exp(stats.t.logpdf(t, df, scale=scale) - stats.norm.logpdf(z))
        left, right, rise = slopes[:-1] * np.diff(t), slopes[1:] * np.diff(t), np.diff(z)
        cubics = np.column_stack(
            [z[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        )
        return cls(np.vstack([cubics, [z[-1], 0, 0, 0]]), scale)

    def apply(self, values: Array) -> None:
        """Turn C-contiguous values of the t into their normal scores, in place."""
        _score(values.reshape(-1), np.require(self.cubics, None, "W"), 1 / self.scale)


@kernel
def _score(values: Array, cubics: Array, per_scale: float) -> None:
    sizes, along, cells = np.empty(_RUN), np.empty(_RUN), np.empty(_RUN, np.uint32)
    bits: NDArray[np.int64] = sizes.view(np.int64)
    last = len(cubics) - 1
    for start in range(0, len(values), _RUN):
        run = values[start : start + _RUN]
        for i in range(len(run)):
            sizes[i] = 1.0 + abs(run[i]) * per_scale
        for i in range(len(run)):
            cells[i] = min((bits[i] >> _ALONG_BITS) - _FIRST_CELL, last)
            along[i] = (bits[i] & ((1 << _ALONG_BITS) - 1)) * (1.0 / (1 << _ALONG_BITS))
        for i in range(len(run)):
            j, t = cells[i], along[i]
            z = cubics[j, 0] + t * (cubics[j, 1] + t * (cubics[j, 2] + t * cubics[j, 3]))
            run[i] = math.copysign(z, run[i])
