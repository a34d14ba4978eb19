"""Which dims of an xarray array hold its batches, its rows and its variables. Names decide."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

from rvdask.core.errors import InputError
from rvdask.core.labels import hint_among, listed
from rvdask.core.schema import BATCH, SAMPLE, Schema


class Dims(NamedTuple):
    """An array's dims by what they hold.

    Attributes
    ----------
    rows
        That of the rows, after that of any batches.
    variables
        Those of one row, in order, each with the name that the sample's schema has for it.
    """

    rows: tuple[Hashable, ...]
    variables: dict[Hashable, str]


def dims_of(source: str, array: Any, recorded: Schema | None, dim: str | None) -> Dims:
    """Sort an array's dims, by its schema if it has one. ``dim`` names that of the rows."""
    dims = {str(name): name for name in array.dims}
    if dim is not None and dim not in dims:
        raise InputError(f"dim names {dim!r}, which {source} lacks.{hint_among(dim, dims)}")
    known = _renamed(array, recorded) if recorded else {}
    role = {name: known.get(name, name) for name in dims}
    row = dim or _dim_of_rows(role)
    unknown = [name for name in dims if recorded and role[name] not in recorded.dims]
    if row is None or (dim is None and set(unknown) - {row, BATCH} and len(dims) > 2):
        raise InputError(
            f"{source} has the dims {listed(dims)}, and nothing shows what each holds. Name that "
            "of the rows, as in dim='member' (--dim member). The others are then the variables, "
            f"unless one is named {BATCH!r}."
        )
    rows = [name for name in dims if role[name] == BATCH and name != row] + [row]
    order = list(recorded.dims) if recorded else []
    others = [name for name in dims if name not in rows]
    others.sort(key=lambda name: order.index(role[name]) if role[name] in order else -1)
    return Dims(tuple(dims[name] for name in rows), {dims[name]: role[name] for name in others})


def _dim_of_rows(role: dict[str, str]) -> str | None:
    for wanted in SAMPLE, BATCH:
        if found := [name for name in role if role[name] == wanted]:
            return found[0]
    others = [name for name in role if role[name] != "component"] or list(role)
    return others[0] if 0 < len(role) <= 2 else None


def _renamed(array: Any, recorded: Schema) -> dict[str, str]:
    """Return the recorded name of each dim that has since been given another."""
    # A dim that was selected from leaves a coordinate without dims, if it had labels.
    lost = {d: size for d, size in recorded.dims.items() if d not in {*array.dims, *array.coords}}
    new = {str(d): size for d, size in array.sizes.items() if d not in recorded.dims}
    found = {}
    for name, size in new.items():
        alike = [old for old in lost if lost[old] == size]
        if len(alike) == 1 and list(new.values()).count(size) == 1:
            found[name] = alike[0]
    new_left = [name for name in new if name not in found]
    lost_left = [old for old in lost if old not in found.values()]
    if len(new_left) == 1 and (len(lost_left) == 1 or SAMPLE in lost_left):
        found[new_left[0]] = SAMPLE if SAMPLE in lost_left else lost_left[0]
    return found
