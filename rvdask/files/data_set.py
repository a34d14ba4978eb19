"""The life of a Parquet data set: it is guarded, filled by tasks, and only then published.

A finished one holds nothing but its parts, since polars refuses a folder with other files.
"""

from __future__ import annotations

import json
from dataclasses import dataclass

from rvdask.core.errors import InputError
from rvdask.core.schema import FILE_VALUES, Schema
from rvdask.files.file import File, Settings
from rvdask.files.formats.parquet_parts import GUARD, PartSet
from rvdask.files.schema import file_schema
from rvdask.files.store import encoding
from rvdask.files.store.backend import PARTIAL, RECORDS, Backend, Claim
from rvdask.files.store.record import RECEIPTS

_NOTICE = "rvdask has not finished this data set. Run the same job again to finish it."


@dataclass(frozen=True)
class DataSetState:
    """What a folder holds.

    Attributes
    ----------
    is_empty
        Whether it has neither parts nor a guard.
    schema
        That of the job that has it, unless that cannot be read.
    published
        The last sample that was finished there, if all its parts are left.
    is_finished
        Whether readers get that sample.
    is_tidy
        Whether it is free of a running or a killed writer's own files.
    """

    is_empty: bool
    schema: Schema | None
    published: PartSet | None
    is_finished: bool
    is_tidy: bool


def inspect(backend: Backend, storage_options: Settings) -> DataSetState:
    """Return the state of a data set, or refuse a folder that holds anything else."""
    names = sorted(backend.names())
    drafts = [name for name in names if name.endswith(PARTIAL)]
    parts = [name for name in names if PartSet.of(name)]
    ours = {*parts, *drafts, GUARD, RECORDS}
    if others := [name for name in names if name not in ours and not name.startswith(".")]:
        raise InputError(
            f"{backend} holds {others[0]}, which is no part of a data set that rvdask wrote. Even "
            "overwrite leaves such a folder alone: give another out."
        )
    is_tidy = not drafts and not backend.names(RECORDS)
    if (content := backend.read(GUARD)) is not None:
        guard = encoding.load(content)
        old = [name for name in parts if PartSet.of(name) == PartSet.of(guard.get("replaces", ""))]
        schema = Schema.from_records(guard, str(backend))
        return DataSetState(False, schema, PartSet.whole_among(old), False, is_tidy)
    if not parts:
        return DataSetState(True, None, None, False, is_tidy)
    schema = file_schema(File(f"{backend.location}/{parts[0]}", None, storage_options))
    published = PartSet.whole_among(parts)
    return DataSetState(False, schema, published, published is not None, is_tidy)


def guard(claim: Claim, schema: Schema, published: PartSet | None) -> None:
    """Keep readers out, and record the job that a later run may resume."""
    replaces = published.name(0) if published else ""
    document = {"notice": _NOTICE, "replaces": replaces, **schema.records(FILE_VALUES)}
    claim.check()
    claim.backend.write(GUARD, json.dumps(document).encode())
    claim.backend.flush([GUARD])


def publish(claim: Claim, parts: PartSet | None) -> None:
    """Remove everything but one sample's parts, and the guard last. With None, nothing stays."""
    backend = claim.backend
    others = [name for name in backend.names() if PartSet.of(name) not in (None, parts)]
    for key in [*others, RECEIPTS]:
        claim.check()
        backend.delete(key)
    backend.sweep("")
    backend.flush([GUARD])
    claim.check()
    backend.delete(GUARD)
    backend.flush([GUARD])
