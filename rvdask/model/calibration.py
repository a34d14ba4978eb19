"""What an estimate must know of weights that were fitted to the very rows that they weigh."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from rvdask.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Calibration(ABC):
    """Weights whose logarithms are linear in some terms, with slopes that were fitted.

    Attributes
    ----------
    is_paired
        Whether the rows were drawn as mirrored pairs.
    """

    is_paired: bool

    @abstractmethod
    def terms(self, rows: Array) -> Array:
        """Return the terms of flattened rows, as columns. Their weighted means were made 0."""

    @abstractmethod
    def response(self, cov: Array) -> Array:
        """Return how far the fit lowers each slope, where chance raises each term's mean by 1.

        ``cov`` is the terms' weighted covariance. This is its inverse, if every mean is fixed.
        """
