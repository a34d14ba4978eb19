"""A store as a group of a Zarr hierarchy, such as ``tree.zarr/runs/a``.

Readers of the hierarchy meet the store only when it is finished. Until then it has no
``zarr.json``, since a guarded one would make them refuse the whole tree, and the consolidated
metadata of the groups above it does not list it.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError, StoreError
from rvdask.core.guarantee import MATRIX_DIMS
from rvdask.core.layout import coordinate
from rvdask.core.schema import SAMPLE, Schema
from rvdask.core.text import is_url
from rvdask.files.store import encoding
from rvdask.files.store.backend import RECORDS, Backend, Claim, RefusedError
from rvdask.files.store.encoding import CONSOLIDATED, GUARD, METADATA, Document, listed_nodes
from rvdask.files.store.foreign import open_group
from rvdask.files.store.locate import locate
from rvdask.files.store.record import stored_grid

_ZARR_2 = (".zgroup", ".zarray")


@dataclass(frozen=True)
class Hierarchy:
    """The groups above a store, from the root down, each with the store's path from there."""

    groups: tuple[tuple[Backend, str], ...]
    storage_options: Mapping[str, Any] | None

    @classmethod
    def around(cls, store: Backend, storage_options: Mapping[str, Any] | None) -> Hierarchy | None:
        """Return the hierarchy that a store lies in, if any.

        Its root is named ``*.zarr``. On a disk it may also be any group that leads to the store.
        """
        if is_url(store.location):
            scheme, _, path = store.location.partition("://")
            parts = path.split("/")
            above = [f"{scheme}://{'/'.join(parts[:i])}" for i in range(1, len(parts))]
        else:
            above = [str(folder) for folder in reversed(Path(store.location).parents)]
        top = next((i for i, at in enumerate(above) if at.lower().endswith(".zarr")), len(above))
        for i in reversed(range(0 if is_url(store.location) else top)):
            if _is_node(above[i]):
                top = i
            elif os.path.exists(above[i]):  # noqa: PTH110  (never raises)
                break
        groups = tuple(
            (locate(at, storage_options), store.location[len(at) :].replace("\\", "/").strip("/"))
            for at in above[top:]
        )
        return cls(groups, storage_options) if groups else None

    def check(self, schema: Schema) -> None:
        """Refuse a place where a sample of this schema would harm what is there."""
        for group, path in self.groups:
            names, document = group.names(), group.metadata()
            if any(name in names for name in _ZARR_2):
                why = "is Zarr 2, and a store is Zarr 3"
            elif METADATA not in names and "snapshots" in names:
                why = "is an Icechunk repository. xarray copies a finished store into one"
            elif GUARD in document or path.split("/")[0] == RECORDS:
                why = "is a store that is unfinished, or keeps its records there"
            elif METADATA in names and document.get("node_type") != "group":
                why = "is an array, or its metadata cannot be read"
            elif document and (dim := _clashing_dim(group, schema, self.storage_options)):
                why = (
                    f"has a dim {dim!r} with other labels or another length, so xarray could no "
                    "longer open the tree"
                )
            else:
                continue
            raise InputError(f"out cannot lie within {group}, which {why}. Use another path.")

    def join(self) -> None:
        """Make the groups that lead to the store."""
        for group, _ in self.groups:
            _update(group, lambda document: document or encoding.group_document({}))

    def hide(self) -> None:
        """Take the store out of the consolidated metadata, before it is changed."""
        for group, path in self.groups:
            _update(group, partial(_relisted, path=path, nodes={}))

    def show(self, root: Document) -> None:
        """List a finished store in each group that has consolidated metadata."""
        nodes = {"": root} | {f"/{name}": node for name, node in listed_nodes(root).items()}
        between: dict[str, Document] = {}
        for group, path in reversed(self.groups):
            own = {path + name: node for name, node in nodes.items()}
            document = _update(group, partial(_relisted, path=path, nodes=between | own))
            name = Path(group.location).name
            between = {name: document} | {f"{name}/{at}": node for at, node in between.items()}


def _is_node(folder: str) -> bool:
    # Unlike Path.is_file, os.path.isfile never raises.
    return any(os.path.isfile(f"{folder}/{name}") for name in (METADATA, *_ZARR_2))  # noqa: PTH113


def _clashing_dim(group: Backend, schema: Schema, storage_options: Any) -> str | None:
    """Return a dim of a group that a child with this schema could not inherit in a DataTree."""
    if (dataset := open_group(group.location, storage_options)) is None:
        return None
    first, second = MATRIX_DIMS
    axes = {**schema.axes, **({second: schema.axes[first]} if first in schema.axes else {})}
    sizes = schema.dims | {dim: len(labels) for dim, labels in axes.items()}
    labels = {dim: coordinate(own) for dim, own in axes.items()}
    if grid := stored_grid(schema.job):
        rows = sizes.pop(SAMPLE)
        sizes |= {grid.row: rows, **grid.sizes}
        labels |= {dim: grid.coords[dim].values for dim in grid.sizes if dim in grid.coords}
    for dim, size in sizes.items():
        if dataset.sizes.get(dim, size) != size:
            return dim
        if dim in labels and dim in dataset.coords and (dataset[dim].values != labels[dim]).any():
            return dim
    return None


def _relisted(document: Document, path: str, nodes: Mapping[str, Document]) -> Document:
    """Return a group's metadata with these nodes listed in place of all that was at a path."""
    if not document.get(CONSOLIDATED):
        return document
    listed = {
        n: node for n, node in listed_nodes(document).items() if not f"{n}/".startswith(f"{path}/")
    }
    for name, node in nodes.items():
        is_group = node["node_type"] == "group"
        listed.setdefault(name, node | {CONSOLIDATED: encoding.listing({})} if is_group else node)
    # zarr-python loses the members of a group unless they stand together.
    order = sorted(listed, key=lambda name: (name.count("/"), name.split("/")))
    return document | {CONSOLIDATED: encoding.listing({name: listed[name] for name in order})}


def _update(group: Backend, change: Callable[[Document], Document]) -> Document:
    """Change a group's metadata, in turn with other runs, and return it."""
    if _is_same(document := group.metadata(), change(document)):
        return document
    with _turn(group) as claim:
        if GUARD in (document := group.metadata()):
            return document  # It is a store, which lists what it holds when it is published.
        document = change(document)
        claim.check()
        group.sweep("")
        group.write(METADATA, encoding.dump(document))
        group.flush([METADATA])
    return document


def _is_same(a: Document, b: Document) -> bool:
    return json.dumps(a, sort_keys=True) == json.dumps(b, sort_keys=True)  # NaN equals NaN.


@contextmanager
def _turn(group: Backend) -> Iterator[Claim]:
    """Claim a group, once any other run that is listing its own store there has done so."""
    deadline = time.monotonic() + group.timeout
    with ExitStack() as stack:
        for attempt in count():
            try:
                claim = stack.enter_context(group.claim())
                break
            except StoreError as error:
                # The last holder may remove the claim's folder just as this run enters it.
                if time.monotonic() > deadline or (isinstance(error, RefusedError) and attempt > 9):
                    raise
            stop_if_cancelled(0.05)
        yield claim
