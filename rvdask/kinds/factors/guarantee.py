"""What is exact about a factor model's sample, and how that is measured without its factors.

The raw factors are drawn again from the seed. Whitened by their own sample moments they have
exactly mean 0 and covariance I, so it remains to measure the variables: their means, their
variances, and their covariances with those whitened factors. Nothing of the fit is trusted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.buffers import scratch
from rvdask.core.guarantee import (
    Guarantee,
    ReadArray,
    Variables,
    bounds_of_constants,
    outside_support,
)
from rvdask.core.layout import Block, Layout, Tile, Tiling
from rvdask.kinds.factors.draws import Factors
from rvdask.kinds.factors.sums import FactorSums, strips
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Purpose

#: Every receipt holds the covariances that are measured. If those would outnumber
#: ``_COVARIANCES``, random mixtures stand in for the factors: at least ``_MIXTURES`` of them.
_COVARIANCES, _MIXTURES = 2**18, 8


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorGuarantee(Guarantee[FactorSums]):
    """Each variable's mean, variance and covariances with the factors. Errors are in its sd.

    Attributes
    ----------
    exposures
        The covariances with uncorrelated factors of unit variance, shaped (m, k).
    factors
        Draws the raw factors. Without it only the means and the variances are measured.
    """

    mean: Array
    sd: Array
    exposures: Array
    factors: Factors | None = None

    def blocks(self, layout: Layout) -> Tiling:
        return self.factors.blocks if self.factors else layout.blocks

    def summarise(self, block: Block) -> FactorSums:
        factors = self.factors.read(block.span).values if self.factors else block.values[..., :0]
        centred = self._centred(block.values)
        return FactorSums.of(factors, block.weights, centred, len(self.mean), self._mixtures)

    def error(self, summary: FactorSums) -> Array:
        scale = reciprocal(self.sd)
        errors = np.abs(summary.mean) * scale
        if (summary.divisor(self.ddof) > 0).all():  # One row has no variance to judge.
            misses = np.abs(summary.variances(self.ddof) - self.sd**2)
            errors = np.maximum(errors, misses * scale**2)
        if self.factors:
            errors = np.maximum(errors, self._exposure_errors(summary) * scale)
        return np.asarray(errors.max(axis=-1))

    def violation(self, block: Block, dtype: str) -> str | None:
        return outside_support(block.values, dtype, self._bounds, None)

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return {
            "target_mean": (dims, self.mean),
            "target_sd": (dims, self.sd),
            "exposures": (("factor", *dims), self.exposures),
        }

    def measured(self, summary: FactorSums, dims: tuple[str, ...]) -> Variables:
        arrays: Variables = {"sample_mean": (dims, self.mean + summary.mean[0])}
        if summary.divisor(self.ddof) > 0:
            arrays["sample_sd"] = dims, np.sqrt(summary.variances(self.ddof)[0].clip(min=0))
        return arrays

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        mean, sd, exposures = (
            np.asarray(read(n)) for n in ("target_mean", "target_sd", "exposures")
        )
        return cls(mean=mean, sd=sd, exposures=exposures, tolerance=tolerance, ddof=ddof)

    @property
    def summary_size(self) -> int:
        related = self._m if self._mixtures is None else self._mixtures.shape[1]
        return 1 + (1 + self._m) ** 2 + (2 + related) * len(self.mean)

    def pack(self, summary: FactorSums) -> Array:
        return summary.pack()

    def unpack(self, vector: Array) -> FactorSums:
        return FactorSums.unpack(vector, self._m, len(self.mean))

    @property
    def _m(self) -> int:
        return self.factors.m if self.factors else 0

    @cached_property
    def _bounds(self) -> Array | None:
        return bounds_of_constants(self.mean, self.sd)

    @cached_property
    def _mixtures(self) -> Array | None:
        """Standard normal weights of the factors, a column for each mixture, if any is needed."""
        count = max(_COVARIANCES // len(self.mean), _MIXTURES)
        if self.factors is None or self._m <= count:
            return None
        mixtures = np.empty((self._m, count))
        tile = Tile(range(1), range(self._m), 0, 0)
        Normal(Purpose.MIXTURE).fill(mixtures[None], self.factors.streams, tile)
        return mixtures

    def _centred(self, values: Array) -> Iterator[Array]:
        for strip in strips(range(len(self.mean))):
            shape = (*values.shape[:-1], strip.stop - strip.start)
            out = scratch("centred", 8 * math.prod(shape)).view(np.float64).reshape(shape)
            yield np.subtract(values[..., strip], self.mean[strip], out=out)

    def _exposure_errors(self, summary: FactorSums) -> Array:
        """Return the length of each variable's vector of errors, which bounds that of any factor.

        With mixtures it is estimated, by the root mean square of their errors.
        """
        lower = np.linalg.cholesky(summary.factor_cov(self.ddof))
        found, mixtures = summary.covariances(self.ddof, self._mixtures), self._mixtures
        if mixtures is None:
            errors = np.linalg.inv(lower) @ found - self.exposures
        else:
            errors = (found - mixtures.T @ lower @ self.exposures) / math.sqrt(mixtures.shape[1])
        return np.asarray(np.sqrt(np.einsum("bij,bij->bj", errors, errors)))
