"""What users have added to a store: variables, groups and attributes of their own."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from rvdask.core.errors import InputError, warn
from rvdask.core.schema import BATCH, SAMPLE
from rvdask.files.store.backend import RECORDS, Backend
from rvdask.files.store.encoding import (
    CONSOLIDATED,
    METADATA,
    Document,
    attributes_in,
    listed_nodes,
    listing,
)
from rvdask.files.store.record import Record, StoreState


def added_attributes(document: Document, ours: Collection[str]) -> dict[str, Any]:
    """Return the attributes of a node that are not ours."""
    return {name: value for name, value in attributes_in(document).items() if name not in ours}


def with_additions(
    root: Document, backend: Backend, record: Record, replaced: Collection[str] = ()
) -> Document:
    """Return a published root that also keeps the user's attributes, and lists their nodes.

    A variable whose dims no longer fit is not listed, since xarray would then open nothing.
    ``replaced`` names the arrays of an old sample, which may still be there.
    """
    attributes = root["attributes"] | added_attributes(backend.metadata(), root["attributes"])
    nodes = _added_nodes(backend, [*record.arrays, *replaced])
    fitting = {name: node for name, node in nodes.items() if "/" in name or _fits(node, record)}
    consolidated = listing(listed_nodes(root) | fitting)
    return root | {"attributes": attributes, CONSOLIDATED: consolidated}


def check_additions(
    backend: Backend, old: StoreState, new: Record, members: Collection[str]
) -> None:
    """Refuse a job that would replace a user's variable, or the rows that one describes."""
    # Without the old record, our arrays cannot be told from the user's.
    if old.record is None or old.record.identity == new.identity:
        return
    taken = {name.casefold() for name in members}
    for name in backend.names():
        if name.casefold() in taken and name not in old.members and _has_files(backend, name):
            raise InputError(
                f"{backend} holds {name!r}, which rvdask did not write, and this job has an array "
                "of that name. Rename it, or write elsewhere."
            )
    row_dims = {SAMPLE, BATCH, old.record.grid.row if old.record.grid else SAMPLE}
    for name, node in _added_nodes(backend, old.members).items():
        if "/" in name or node["node_type"] != "array":
            continue
        if _sizes(node).keys() & row_dims:
            raise InputError(
                f"The variable {name!r} was added to {backend}, and would not describe the new "
                f"sample's rows. Move or remove {backend}/{name}, or write elsewhere."
            )
        unlisted = "" if _fits(node, new) else " Its shape does not fit, so it is not listed."
        warn(f"The variable {name!r} was added to {backend}, and stays as it is.{unlisted}")


def _added_nodes(backend: Backend, ours: Collection[str]) -> dict[str, Document]:
    def walk(path: str) -> Iterator[tuple[str, Document]]:
        node = backend.metadata(path)
        if node.get("node_type") == "array":
            yield path, node
        elif node.get("node_type") == "group":
            yield path, node | {CONSOLIDATED: listing({})}
            for name in sorted(set(backend.names(path)) - {METADATA}):
                yield from walk(f"{path}/{name}")

    names = sorted(set(backend.names()) - {*ours, RECORDS, METADATA})
    return {path: node for name in names for path, node in walk(name)}


def _fits(node: Document, record: Record) -> bool:
    sizes = _sizes(node).items()
    ours = (_sizes(array) for array in record.arrays.values())
    return all(other.get(dim, size) == size for other in ours for dim, size in sizes)


def _sizes(node: Document) -> Mapping[str, int]:
    return dict(zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False))


def _has_files(backend: Backend, key: str) -> bool:
    """Tell whether a key holds any file. Some object stores go on listing an empty folder."""
    if backend.read(key, 1) is not None:
        return True
    return any(_has_files(backend, f"{key}/{name}") for name in backend.names(key))
