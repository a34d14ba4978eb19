"""The problem of least relative entropy, as it looks near one set of weights.

The unknowns are the moments. The relative entropy's gradient in them is the tilt's slopes, and its
Hessian is the inverse of the terms' weighted covariance. So one pass gives a whole step of Newton's
method for the views and their multipliers. With linear views it is the usual step of entropy
pooling (Meucci, 2008). All is worked out in *white* coordinates, where that covariance is I.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvdask.core.arrays import Array, correlations, reciprocal
from rvdask.kinds.correct.reweighting.views import Views

#: A combination of terms, or of views, with less than this share of their variance is constant.
_COLLINEAR = 1e-13
#: Along a direction that leaves the views as they are, the least curvature that is assumed, and
#: the longest step. The views themselves are curved, so a longer one would leave them.
_FLATTEST, _FURTHEST = 1e-6, 0.2


@dataclass(frozen=True, eq=False)
class Linearised:
    """Weights with these ``slopes``, under which the terms have these ``moments`` and ``cov``."""

    views: Views
    slopes: Array
    moments: Array
    cov: Array
    divisor: float

    @cached_property
    def misses(self) -> Array:
        return self.views.misses(self.moments, self.divisor)

    @cached_property
    def jacobian(self) -> Array:
        return self.views.slopes(self.moments, self.divisor)

    @cached_property
    def root(self) -> Array:
        """The change of the moments along each white coordinate."""
        sd, values, vectors = self._spectrum
        return np.asarray(sd[:, None] * vectors * np.sqrt(values))

    @cached_property
    def whitener(self) -> Array:
        """The change of the slopes along each white coordinate."""
        sd, values, vectors = self._spectrum
        return np.asarray(reciprocal(sd)[:, None] * vectors / np.sqrt(values))

    @property
    def gradient(self) -> Array:
        """That of the relative entropy."""
        return np.asarray(self.slopes @ self.root)

    @property
    def inverse(self) -> Array:
        """The shortest move that changes each view's miss by 1, and no other's."""
        return self._split[0]

    @property
    def free(self) -> Array:
        """The directions that change no view, as orthonormal columns."""
        return self._split[1]

    @cached_property
    def hessian(self) -> Array:
        """That of the Lagrangian."""
        multipliers = self.gradient @ self.inverse
        bend = self.views.curvature(self.moments, self.divisor, multipliers)
        return np.asarray(np.eye(self.root.shape[1]) - self.root.T @ bend @ self.root)

    @cached_property
    def move(self) -> Array:
        """Newton's step."""
        to_views, (axes, curvatures) = -self.inverse @ self.misses, self._free_axes
        along = (self.gradient + self.hessian @ to_views) @ axes / curvatures
        return np.asarray(to_views - axes @ along.clip(-_FURTHEST, _FURTHEST))

    @property
    def response(self) -> Array:
        """How the slopes fall if the moments are raised by chance, and the fit is made again."""
        axes, curvatures = self._free_axes
        kept = np.eye(len(axes)) - axes / curvatures @ axes.T
        return np.asarray(self.whitener @ kept @ self.whitener.T)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        sd, corr = correlations(self.cov)
        values, vectors = np.linalg.eigh(corr * np.outer(sd > 0, sd > 0))
        return sd, values[values > _COLLINEAR], vectors[:, values > _COLLINEAR]

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        slopes = self.jacobian @ self.root
        per_sd = reciprocal(np.linalg.norm(slopes, axis=1))
        left, sizes, right = np.linalg.svd(slopes * per_sd[:, None])
        rank = np.count_nonzero(sizes**2 > _COLLINEAR)
        return right[:rank].T / sizes[:rank] @ left[:, :rank].T * per_sd, right[rank:].T

    @cached_property
    def _free_axes(self) -> tuple[Array, Array]:
        """The Hessian's axes among the `free` directions, and curvatures along which steps fall."""
        values, vectors = np.linalg.eigh(self.free.T @ self.hessian @ self.free)
        return self.free @ vectors, np.abs(values).clip(min=_FLATTEST)
