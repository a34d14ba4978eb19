"""The samplers, by name. None is imported until it is asked for.

To add one, write a subclass of `PointSet` and add its name to `Sampler`: the name
``"rank-one"`` stands for the class ``RankOne`` in ``rank_one.py`` of this package. Python, job
files, the command line and the contract tests all take their list from here.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

from rvdask.core.imports import import_module

if TYPE_CHECKING:
    from rvdask.sampling.points import PointSet

Sampler = Literal["random", "direct", "sobol", "halton", "systematic", "circles"]
#: The options that one sampler alone takes. Each is a field of its class.
OWN_OPTIONS = {"systematic": ("grid",), "circles": ("per_circle",)}

#: The samplers of raw rows, which serve any model. "direct" picks a model of its own.
SAMPLERS: tuple[str, ...] = tuple(name for name in get_args(Sampler) if name != "direct")
POINT_SETS = tuple(name for name in SAMPLERS if name != "random")


def point_set(name: str) -> type[PointSet]:
    """Return the class of a forced or quasi-random sampler."""
    module = import_module(f"{__package__}.{name.replace('-', '_')}")
    found: type[PointSet] = getattr(module, name.title().replace("-", ""))
    return found
