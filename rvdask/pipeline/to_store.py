"""Running a job into a store. What the run does depends on what is there already.

=======================  =================  ==========================================
The location holds       Without overwrite  With overwrite
=======================  =================  ==========================================
Nothing                  Begin              Begin
This job, unfinished     Resume             Resume
This job, finished       Leave it alone     Verify it, and repair it if it is damaged
Another job, unfinished  Refuse             Begin
Another job, finished    Refuse             Replace it
=======================  =================  ==========================================
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import DamagedError, InputError, StoreError, UnattainableError, note
from rvdask.core.text import byte_size
from rvdask.engine.executor import Engine
from rvdask.files.store.backend import HIDDEN_ROOT, STAGING, Backend, Claim, RefusedError
from rvdask.files.store.contents import Contents
from rvdask.files.store.encoding import GUARD
from rvdask.files.store.hierarchy import Hierarchy
from rvdask.files.store.locate import locate_for_writing
from rvdask.files.store.reader import StoreReader
from rvdask.files.store.record import StoreState, inspect
from rvdask.files.store.replacement import (
    Replacement,
    discard_staged,
    inspect_staged,
    move_into_place,
)
from rvdask.files.store.writer import Writer
from rvdask.model import Model
from rvdask.pipeline.blocks import LazyRows, is_fitted_in_tasks
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.fit import fit
from rvdask.pipeline.result import RunResult, Status
from rvdask.pipeline.to_xarray import attributes_of, extra_columns, stored_array
from rvdask.pipeline.verify import verify_store
from rvdask.pipeline.write_chunks import WriteTask

#: What a file takes on a disk at the least, with its folder.
_BYTES_PER_FILE = 8192


def write_store(model: Model, delivery: Delivery, engine: Engine) -> RunResult:
    """Bring a store to the finished state of a job, doing no more than that needs."""
    with ExitStack() as stack:
        try:
            backend = _destination(model, delivery)
            # A job that is done or refused needs no claim, and so no right to write.
            state = inspect(backend)
            same_job = _match(model, state, backend, delivery)
            if same_job and state.finished and not (delivery.overwrite or state.moving):
                # An earlier run may have been killed just before this step.
                with suppress(RefusedError):
                    _list_in_hierarchy(backend)
                return _result("unchanged", same_job, StoreReader.of(backend, state))
            shortage = _shortage(model, backend, state, same_job is not None)
            if shortage and not (same_job and state.moving):
                raise InputError(shortage)
            if backend.hierarchy:
                backend.hierarchy.join()
            claim = stack.enter_context(backend.claim())
        except RefusedError as error:
            raise InputError(str(error)) from None
        result = _run(model, delivery, claim, engine)
        if backend.hierarchy:  # A run may have been killed just after it published the root.
            backend.delete(HIDDEN_ROOT)
        _list_in_hierarchy(backend)
        return result


def _destination(model: Model, delivery: Delivery) -> Backend:
    """Return the backend of ``out``, unless that lies in a hierarchy that cannot hold it."""
    backend = locate_for_writing(delivery.out, delivery.storage_options)
    backend.hierarchy = Hierarchy.around(backend, delivery.storage_options)
    if backend.hierarchy:
        backend.hierarchy.check(model.schema)
    return backend


def _list_in_hierarchy(backend: Backend) -> None:
    """Let the readers of a hierarchy find a finished store."""
    if backend.hierarchy and GUARD not in (root := backend.metadata()):
        backend.hierarchy.join()
        backend.hierarchy.show(root)


def plan_store(model: Model, delivery: Delivery) -> RunResult:
    """Refuse what `write_store` would refuse of the location, and write nothing."""
    backend = _destination(model, delivery)
    state = inspect(backend)
    same_job = _match(model, state, backend, delivery)
    if shortage := _shortage(model, backend, state, same_job is not None):
        note(shortage)
    return RunResult("planned", same_job or model, str(backend))


def _run(model: Model, delivery: Delivery, claim: Claim, engine: Engine) -> RunResult:
    """Do what the table above says, now that no other run can change the store."""
    backend, state = claim.backend, inspect(claim.backend)
    same_job = _match(model, state, backend, delivery)
    status: Status = "unchanged"
    if state.moving:  # A run was stopped in the last step of a replacement.
        move_into_place(claim)
        status, state = "resumed", inspect(backend)
    writer = partial(Writer, claim, state)
    if same_job is None and state.finished:
        return _replace(model, state, delivery, claim, engine)
    if same_job is None:
        return _write(model, writer, claim, engine)
    store = StoreReader.of(backend, state)
    if not state.finished:
        return _write(same_job, writer, claim, engine, resume=store)
    if delivery.overwrite:
        discard_staged(claim)
        if not (verified := verify_store(backend, engine)):
            # Chunks that match their receipts and miss the target were wrong when written.
            reusable = verified.max_error is None or model.guarantee.met_by(verified.max_error)
            return _write(same_job, writer, claim, engine, resume=store if reusable else None)
    return _result(status, same_job, store)


def _replace(
    model: Model, old: StoreState, delivery: Delivery, claim: Claim, engine: Engine
) -> RunResult:
    """Write over another job's finished store, which stays whole meanwhile."""
    backend = claim.backend
    staged = inspect_staged(backend)
    writer = partial(Replacement, claim, old, staged)
    if same_job := _match(model, staged, backend.staged(), delivery):
        return _write(same_job, writer, claim, engine, StoreReader.of(backend.staged(), staged))
    return _write(model, writer, claim, engine)


def _write(
    model: Model,
    make_writer: Callable[[Contents], Writer],
    claim: Claim,
    engine: Engine,
    resume: StoreReader | None = None,
) -> RunResult:
    """Fit, write and publish. The intact chunks of ``resume``, an earlier run's store, stay."""
    engine.check(claim.holds, str(claim.backend))
    layout, guarantee = model.layout, model.guarantee
    stored_fit = _stored_fit(model, resume) if resume else None
    rows, raw = stored_fit or fit(model, engine)
    writer = make_writer(contents_of(model, rows, raw))
    store = writer.begin(resume=stored_fit is not None)
    task = WriteTask(rows, guarantee, store, claim)
    try:
        written = engine.reduce(
            task,
            store.record.tasks,
            title=engine.next_pass("write"),
            size=layout.nbytes,
            input_graph=model.input_graph,
            gather=task.gather,
            result_values=guarantee.summary_size,
        )
        error = written.measured.judge(guarantee)
    except InputError as failure:
        writer.abandon()
        # An input that changed may be steady next time. A miss would only be repeated.
        kind = UnattainableError if isinstance(failure, UnattainableError) else StoreError
        raise kind(f"{failure} The new sample was not published at {claim.backend}.") from None
    measured = guarantee.measured(written.measured.summary, tuple(model.axes))
    store = writer.publish(measured, attributes_of(model, rows, error))
    result = _result("resumed" if stored_fit else "written", model, store)
    metrics = model.metrics(rows.parameters or {})
    return replace(result, chunks_written=written.chunks, metrics=metrics)


@one_blas_thread()
def contents_of(model: Model, rows: LazyRows, raw: dict[str, Array]) -> Contents:
    """Return what a fitted model's store holds beside its samples."""
    layout, parameters = model.layout, rows.parameters or {}
    has_one_map = model.groups is None and (layout.batches is None or not model.transform.exact)
    affine = model.transform.as_affine(parameters) if has_one_map else None
    extra = extra_columns(model, rows)
    job, schema = model.job, model.schema
    return Contents(job, schema, layout, model.guarantee, parameters, affine, raw, extra)


def _stored_fit(model: Model, store: StoreReader) -> tuple[LazyRows, dict[str, Array]] | None:
    """Return the stored fit, since a new one could differ in its last bits, unless it is lost."""
    with suppress(DamagedError):
        parameters = None if is_fitted_in_tasks(model) else store.parameters()
        return LazyRows.of(model, parameters), store.raw_statistics()
    return None


def _match(model: Model, state: StoreState, backend: Backend, delivery: Delivery) -> Model | None:
    """Return the model, with the recorded seed, if a store holds its job.

    Return None if the store holds nothing that must be kept, and refuse otherwise.
    """
    if state.record is None:
        if state.finished and not delivery.overwrite:
            raise InputError(f"{backend} is a store whose record is lost. overwrite replaces it.")
        return None
    holder = f"{backend} holds {'a finished' if state.finished else 'an unfinished'} store of"
    match = partial(
        delivery.matcher.matching_model, is_finished=state.finished and not state.moving
    )
    try:
        recorded = StoreReader.of(backend, state).job()
    except DamagedError:  # A lost array is still known by its digest.
        return match(model, state.record.options, holder)
    same_job = match(model, recorded, holder)
    return same_job and delivery.matcher.with_recorded_target(same_job, recorded)


def _size(model: Model) -> int:
    """Estimate the bytes that a job's store takes on a disk."""
    layout = model.layout
    chunks = len(layout.chunks) * (layout.chunk_bytes + _BYTES_PER_FILE)
    # Each receipt holds a summary, and the small arrays are about as large as a dozen.
    return chunks + 8 * model.guarantee.summary_size * (len(layout.tasks) + 12)


def _shortage(model: Model, backend: Backend, state: StoreState, is_same_job: bool) -> str | None:
    """Say what a job lacks on its disk. Another job's finished sample stays until the end."""
    needed, keeps_old = _size(model), state.finished and not is_same_job
    missing = backend.missing_bytes(needed, [STAGING] if keeps_old else [STAGING, *state.members])
    if not missing:
        return None
    lack = f"{backend} needs {byte_size(needed)}, and its disk has {byte_size(missing)} too little"
    if keeps_old:
        return (
            f"{lack} to hold both samples: the old one stays until the new one is whole. Free "
            "some space, write elsewhere, or remove the old store yourself."
        )
    return f"{lack}. Free some space, or write elsewhere."


def _result(status: Status, model: Model, store: StoreReader) -> RunResult:
    error = store.attributes["max_error"]
    return RunResult(
        status, model, str(store.backend), partial(stored_array, store), 0, error, store
    )
