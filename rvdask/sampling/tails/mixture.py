"""A mixture of normal distributions, drawn in place of N(0, I), with the weights that undo that."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Component:
    """A normal distribution that differs from a sphere only along a few axes.

    Attributes
    ----------
    axes, scales
        Orthonormal rows, and the sd along each. The first columns of a point set go to the first
        axes, since those columns are spread most evenly.
    rest
        The sd in every other direction.
    """

    share: float
    mean: Array
    axes: Array
    scales: Array
    rest: float = 1.0

    @classmethod
    def along(cls, axes: Array, scale: float = 1.0, shift: float = 0.0) -> Component:
        """Return N(0, I), widened along some axes and shifted along the first."""
        mean = shift * axes[0] if len(axes) else np.zeros(axes.shape[1])
        return cls(1.0, mean, axes, np.full(len(axes), scale))

    def draw(self, normal: Array) -> Array:
        """Turn rows of N(0, I) into rows of this distribution."""
        rows = normal * self.rest
        mirrors, signs = self._reflections
        rows[:, : len(signs)] = normal[:, : len(signs)] * (signs * self.scales)
        for mirror in mirrors[::-1]:
            rows -= np.outer(rows @ mirror, mirror)
        rows += self.mean
        return rows

    @cached_property
    def _reflections(self) -> tuple[Array, Array]:
        """Householder's mirrors, which take the first columns, times some signs, to the axes."""
        axes, mirrors, signs = self.axes.copy(), np.zeros(self.axes.shape), np.ones(len(self.axes))
        for j, (axis, mirror) in enumerate(zip(axes, mirrors, strict=True)):
            signs[j] = -np.copysign(1.0, axis[j])  # With this sign nothing cancels.
            mirror[j:] = axis[j:]
            mirror[j] -= signs[j]
            mirror *= np.sqrt(2 / (mirror @ mirror))
            axes[j + 1 :] -= np.outer(axes[j + 1 :] @ mirror, mirror)
        return mirrors, signs


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components whose shares add up to 1."""

    components: Sequence[Component]

    @classmethod
    def of(cls, *families: tuple[float, Iterable[Component]]) -> Mixture:
        """Join some families, each with a share of its own. An empty one is left out."""
        shared = []
        for share, family in families:
            members = list(family) if share else []
            total = sum(member.share for member in members)
            shared += [replace(member, share=share * member.share / total) for member in members]
        total = sum(member.share for member in shared)
        return cls([replace(member, share=member.share / total) for member in shared])

    @property
    def width(self) -> int:
        return len(self.components[0].mean)

    def draw(self, picks: Array, normal: Array) -> Array:
        """Return rows of the mixture. Each row's component is chosen by a standard normal pick."""
        ends = np.cumsum([component.share for component in self.components])
        chosen = np.searchsorted(ends[:-1], special.ndtr(picks), "right")
        rows = np.empty(normal.shape)
        for i in np.unique(chosen):
            rows[chosen == i] = self.components[i].draw(normal[chosen == i])
        return rows

    def log_ratios(self, rows: Array) -> Array:
        """Return the logarithm of its density over that of N(0, I). The weights are the inverse."""
        means = np.array([component.mean for component in self.components])
        squares, products = np.einsum("ij,ij->i", rows, rows), means @ rows.T
        terms = np.empty(products.shape)
        for i, (product, each) in enumerate(zip(products, self.components, strict=True)):
            distances = (squares - 2 * product + each.mean @ each.mean) / each.rest**2
            stretch = each.scales**-2 - each.rest**-2
            if stretch.any():
                distances += (rows @ each.axes.T - each.axes @ each.mean) ** 2 @ stretch
            volume = np.log(each.scales / each.rest).sum() + self.width * np.log(each.rest)
            terms[i] = np.log(each.share) - volume + (squares - distances) / 2
        largest = terms.max(axis=0)
        return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))

    def to_json(self) -> list[dict[str, Any]]:
        """Return what a job records of it."""
        return [
            {name: np.asarray(getattr(each, name)).tolist() for name in _FIELDS}
            for each in self.components
        ]

    @classmethod
    def from_json(cls, recorded: Any, width: int) -> Mixture:
        """Undo `to_json`, or refuse what is no mixture of rows of that width."""
        try:
            components = [
                Component(
                    float(each["share"]),
                    np.array(each["mean"], float).reshape(width),
                    np.array(each["axes"], float).reshape(len(each["scales"]), width),
                    np.array(each["scales"], float),
                    float(each["rest"]),
                )
                for each in recorded
            ]
        except (KeyError, TypeError, ValueError):
            components = []
        is_whole = abs(sum(each.share for each in components) - 1) < 1e-9
        if not (is_whole and all(map(_is_valid, components))):
            raise InputError(
                "mixture does not suit this target. It is what a job records of its loss: give "
                "loss instead."
            )
        return cls(components)


_FIELDS = ("share", "mean", "axes", "scales", "rest")


def _is_valid(component: Component) -> bool:
    sizes = np.array([component.share, component.rest, *component.scales])
    gram = component.axes @ component.axes.T
    is_orthonormal = np.allclose(gram, np.eye(len(gram)), rtol=0, atol=1e-9)
    is_finite = np.isfinite(sizes).all() and np.isfinite(component.mean).all()
    return bool(is_orthonormal and is_finite and (sizes > 0).all())
