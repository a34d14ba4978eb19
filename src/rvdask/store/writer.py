"""The life of a store: begun under a guard, filled by tasks, and only then published.

Each step leaves a state that a killed run can be resumed from, and that no reader mistakes
for a finished store.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.buffers import Bytes
from rvdask.core.layout import Layout
from rvdask.core.promise import Promise
from rvdask.core.summary import Moments
from rvdask.core.version import library_versions
from rvdask.store import encoding
from rvdask.store.additions import added_attributes, check_additions, with_additions
from rvdask.store.backend import CLAIM, RECORDS, Backend, Claim
from rvdask.store.columns import Beside, array_name, stored_form
from rvdask.store.encoding import METADATA, Document
from rvdask.store.reader import BOUNDS, RAW_COV, RAW_MEAN, Stored
from rvdask.store.receipts import Receipts
from rvdask.store.record import (
    FORMAT,
    JOB_ARRAY,
    MAP_ARRAY,
    RECEIPTS,
    SAMPLES,
    Found,
    Record,
    describe_job,
)

_MATRIX = ("component", "component2")
_OURS = (
    SAMPLES, *_MATRIX, "target_mean", "target_cov", "sample_mean", "sample_cov", "transform",
    "offset",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a store holds beside its samples, known once the map is fitted."""

    job: Mapping[str, Any]
    layout: Layout
    axes: Mapping[str, tuple[str, ...]]
    promise: Promise
    parameters: Mapping[str, Array]
    affine: tuple[Array, Array] | None = None
    raw: tuple[Array, Array] | None = None
    beside: Beside = field(default_factory=Beside)


class Writer:
    """Writes everything but the samples and their receipts, which are the tasks' to write."""

    def __init__(self, claim: Claim, contents: Contents, backend: Backend | None = None) -> None:
        self._claim, self._backend, self._contents = claim, backend or claim.backend, contents
        self._record = _new_record(contents)
        self._unflushed: list[str] = []
        #: The attributes that the user gave to the root, and to the arrays of a job that resumes.
        self._added: dict[str, dict[str, Any]] = {}

    def check_replacing(self, old: Found) -> None:
        """Refuse to write over what the user added to another job's store, and say what stays."""
        check_additions(self._claim.backend, old, self._record, self._members())

    def begin(self, found: Found, resume: bool) -> Stored:
        """Guard the store and lay it out. Unless the job resumes, the old store goes."""
        record, members = self._record, sorted({*found.members, *self._members()})
        self._added = {"": added_attributes(found.root, self._root()["attributes"])}
        for name, ours in found.record.arrays.items() if resume and found.record else ():
            document = encoding.load(self._backend.read(f"{name}/{METADATA}"))
            self._added[name] = added_attributes(document, ours["attributes"])
        self._guard_root(members, record.identity if resume else None)
        self._put(f"{SAMPLES}/{METADATA}", encoding.guarded(self._annotated(SAMPLES)))
        self._flush()
        if not resume:
            self._clear(found.members)
        for name, (dims, values) in self._small_arrays().items():
            self._put_array(name, dims, values)
        self._put_columns()
        self._put(f"{RECEIPTS}/{METADATA}", Receipts(self._backend, record).document())
        self._put(f"{RECORDS}/{METADATA}", record.document())
        self._flush()
        self._guard_root(members, record.identity)
        return Stored(self._backend, record)

    def publish(self, measured: Moments, attributes: Mapping[str, Any]) -> Stored:
        """Record what was measured, then lift the guards: the array's first, the root's last."""
        record, row_dims = self._record, tuple(self._contents.axes)
        self._put_array("sample_mean", row_dims, measured.mean.reshape(record.layout.row_shape))
        if self._contents.promise.cov is not None and measured.count > record.ddof:
            self._put_array("sample_cov", _MATRIX, measured.cov[0])
        record.arrays[SAMPLES]["attributes"].update(attributes)
        self._put(f"{RECORDS}/{METADATA}", record.document())
        self._sweep()
        self._flush()
        self._put(f"{SAMPLES}/{METADATA}", self._annotated(SAMPLES))
        self._flush()
        root = self._root() | {"consolidated_metadata": self._consolidated()}
        self._put(METADATA, with_additions(root, self._backend, record))
        self._flush()
        return Stored(self._backend, record)

    def disown(self) -> None:
        """Mark what was written as worthless, so that the next run starts afresh."""
        self._guard_root(self._members(), None)

    def _members(self) -> list[str]:
        small = [name for name in self._small_arrays() if "/" not in name]
        measured = ["sample_mean", *(["sample_cov"] if "target_cov" in small else [])]
        return [SAMPLES, *small, *measured, *self._record.columns.values()]

    def _annotated(self, name: str) -> Document:
        document = self._record.arrays[name]
        return document | {"attributes": self._added.get(name, {}) | document["attributes"]}

    def _root(self) -> Document:
        versions = json.dumps(library_versions())
        ours = {
            "rvdask_format": FORMAT,
            "rvdask_job": self._record.job,
            "rvdask_versions": versions,
        }
        return encoding.group_document(ours | self._added.get("", {}))

    def _guard_root(self, members: Sequence[str], identity: str | None) -> None:
        self._put(METADATA, encoding.guarded(self._root(), members=members, identity=identity))
        self._flush()

    def _consolidated(self) -> Document:
        records = encoding.group_document({}) | {"consolidated_metadata": encoding.listing({})}
        receipts = Receipts(self._backend, self._record).document()
        arrays = {name: self._annotated(name) for name in self._record.arrays}
        return encoding.listing(arrays | {RECORDS: records, RECEIPTS: receipts})

    def _clear(self, members: Sequence[str]) -> None:
        """Remove an old job's arrays and records. Files that are not ours stay."""
        records = (f"{RECORDS}/{name}" for name in self._backend.names(RECORDS))
        for key in [key for key in records if not key.startswith(CLAIM)] + list(members):
            self._claim.check()
            self._backend.delete(f"{SAMPLES}/c" if key == SAMPLES else key)

    def _sweep(self) -> None:
        """Remove the files that a killed run left half written. Tasks sweep their own."""
        digests = self._record.digests
        folders = ["", RECORDS, RECEIPTS, SAMPLES, *digests, *(f"{name}/c" for name in digests)]
        for folder in folders:
            self._backend.sweep(folder)

    def _small_arrays(self) -> dict[str, tuple[Sequence[str], NDArray[Any]]]:
        contents, promise = self._contents, self._contents.promise
        row_dims, options = tuple(contents.axes), self._record.options
        arrays: dict[str, tuple[Sequence[str], NDArray[Any]]] = {
            dim: ((dim,), np.array(labels, object)) for dim, labels in contents.axes.items()
        }
        arrays["target_mean"] = row_dims, promise.mean.reshape(contents.layout.row_shape)
        if promise.cov is not None:
            arrays["component2"] = ("component2",), arrays["component"][1]
            arrays["target_cov"] = _MATRIX, promise.cov
        if contents.affine is not None:
            arrays["transform"] = _MATRIX, contents.affine[0]
            arrays["offset"] = row_dims, contents.affine[1]
        large = [name for name in self._record.job_arrays if isinstance(options[name], dict)]
        ours = {JOB_ARRAY + name: contents.job[name] for name in large}
        ours |= {MAP_ARRAY + name: values for name, values in contents.parameters.items()}
        ours |= dict(zip((RAW_MEAN, RAW_COV), contents.raw or (), strict=False))
        if promise.bounds is not None:
            ours[BOUNDS] = promise.bounds
        for name, values in ours.items():
            stem = name.removeprefix(f"{RECORDS}/")
            arrays[name] = [f"{stem}_{axis}" for axis in range(values.ndim)], values
        return arrays

    def _put_array(self, name: str, dims: Sequence[str], values: NDArray[Any]) -> None:
        self._declare(name, encoding.array_document(values.shape, values.shape, values.dtype, dims))
        self._put_chunk(name, values)

    def _put_columns(self) -> None:
        chunks, columns = self._contents.layout.chunks, self._contents.beside.columns
        names, shape, step = self._record.columns, (chunks.n,), chunks.row_step
        for label, name in names.items():
            dtype, attributes = stored_form(columns[label].dtype)
            attributes |= {} if name == label else {"long_name": label}
            document = encoding.array_document(shape, (step,), dtype, ("sample",), attributes)
            self._declare(name, document)
        # Chunk by chunk, since the columns of one run of rows are read together.
        for chunk in chunks if columns else ():
            self._claim.check()
            for label, column in columns.items():
                values = column.as_stored(chunk.rows)
                self._put_chunk(names[label], np.pad(values, (0, step - len(values)), "edge"))

    def _declare(self, name: str, document: Document) -> None:
        self._record.arrays[name], self._record.digests[name] = document, []
        self._put(f"{name}/{METADATA}", self._annotated(name))

    def _put_chunk(self, name: str, values: NDArray[Any]) -> None:
        digests = self._record.digests[name]
        key = encoding.chunk_key(name, [len(digests)], values.ndim)
        content, digest = encoding.encode(values)
        self._write(key, content)
        digests.append(digest)

    def _put(self, key: str, document: Document) -> None:
        self._write(key, encoding.dump(document))

    def _write(self, key: str, content: bytes | Bytes) -> None:
        self._claim.check()  # A run may be paused at any step, for longer than its lease.
        self._backend.write(key, content)
        self._unflushed.append(key)

    def _flush(self) -> None:
        self._backend.flush(self._unflushed)
        self._unflushed.clear()


def _new_record(contents: Contents) -> Record:
    layout, promise = contents.layout, contents.promise
    job = json.dumps(describe_job(contents.job))
    task_shape = [layout.tasks.batch_step, layout.tasks.row_step]
    identity = hashlib.sha256(f"{job} {task_shape}".encode())
    for name in sorted(contents.parameters):
        identity.update(np.ascontiguousarray(contents.parameters[name], "<f8").data)

    columns: dict[str, str] = {}
    for label in contents.beside.columns:
        columns[label] = array_name(label, [*_OURS, "batch", *columns.values()])
    beside = " ".join(name for name in columns.values() if name != "sample")
    samples = encoding.array_document(
        layout.shape,
        layout.chunk_shape,
        np.dtype(layout.dtype),
        layout.dims(contents.axes),
        {"coordinates": beside} if beside else {},
    )
    return Record(
        job=job,
        job_arrays=[name for name, value in contents.job.items() if isinstance(value, np.ndarray)],
        identity=identity.hexdigest(),
        task_shape=task_shape,
        ddof=promise.ddof,
        tolerance=promise.tolerance,
        states=promise.states,
        arrays={SAMPLES: samples},
        columns=columns,
        weights=contents.beside.weights,
        weight_scale=contents.beside.weight_scale,
        order=list(contents.beside.order),
    )
