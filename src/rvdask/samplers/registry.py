"""The forced and quasi-random samplers, by name. None is imported until it is asked for.

To add one, subclass `PointSet`, list it here, and name it in ``jobs.options.SAMPLERS``.
That enrols it in the contract tests.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rvdask.samplers.points import PointSet


@dataclass(frozen=True)
class Entry:
    """Where a sampler's class is, and the options that it alone takes, which are its fields."""

    module: str
    name: str
    options: tuple[str, ...] = ()

    def build(self, **fields: Any) -> PointSet:
        points: PointSet = getattr(import_module(self.module), self.name)(**fields)
        return points


POINT_SETS = {
    "sobol": Entry("rvdask.samplers.sobol", "Sobol"),
    "halton": Entry("rvdask.samplers.halton", "Halton"),
    "systematic": Entry("rvdask.samplers.systematic", "Systematic", ("grid",)),
    "circles": Entry("rvdask.samplers.circles", "Circles", ("per_circle",)),
}
