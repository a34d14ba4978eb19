"""Running a job into a store: begin, resume, repair or leave alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import DamagedError, InputError, StoreError, UnattainableError, note, warn
from rvdask.core.job import Job, describe_job
from rvdask.core.text import byte_size
from rvdask.engine.executor import Engine
from rvdask.models.base import Model
from rvdask.options import Options
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.fit import fit, is_fitted_in_tasks
from rvdask.pipeline.result import Result, Status
from rvdask.pipeline.to_xarray import attributes_of, extra_columns, stored_array
from rvdask.pipeline.verify import verify_store
from rvdask.pipeline.write_chunks import WriteTask
from rvdask.store.backend import STAGING, Backend, Claim, RefusedError
from rvdask.store.contents import Contents
from rvdask.store.locate import locate
from rvdask.store.reader import StoreReader
from rvdask.store.record import StoreState, inspect
from rvdask.store.replacement import Replacement, discard_staged, find_staged, move_into_place
from rvdask.store.staging import Staged
from rvdask.store.writer import Writer

#: What a file takes on a disk at the least, with its folder.
_BYTES_PER_FILE = 8192


def write_store(model: Model, out: str, options: Options, engine: Engine) -> Result:
    """Bring a store to the finished state of a job, doing no more than that needs."""
    backend, overwrite = locate(out, options.storage_options), options.overwrite
    with ExitStack() as held:
        try:
            found = inspect(backend)
            matched = _match(model, found, backend, options)
            if matched and found.finished and not (overwrite or found.moving):
                return _unchanged(matched, backend, found)
            if not (matched and found.moving) and (shortage := _shortage(model, backend, found)):
                raise InputError(f"{shortage} Free some space, or write elsewhere.")
            claim = held.enter_context(backend.claim())
        except RefusedError as error:
            raise InputError(str(error)) from None
        found = inspect(backend)  # Another run may have moved it on before the claim was ours.
        matched = _match(model, found, backend, options)
        if found.moving:
            store = move_into_place(claim)
            if matched and (not overwrite or verify_store(backend, engine).ok):
                return _result("resumed", matched, store)
            found = inspect(backend)
        if found.finished and not matched:
            return _replace(model, found, options, claim, engine)
        reusable = matched is not None
        if matched and found.finished:
            if not overwrite:
                return _unchanged(matched, backend, found)
            discard_staged(claim)
            verified = verify_store(backend, engine)
            if verified.ok:
                return _unchanged(matched, backend, found)
            # Chunks that match their receipts and miss the target were wrong when written.
            reusable = verified.max_error is None or model.guarantee.met_by(verified.max_error)
        earlier = StoreReader.of(claim.backend, found) if reusable else None
        engine.check(claim.holds, str(backend))
        return _write(matched or model, found, earlier, partial(Writer, claim), claim, engine)


def plan_store(model: Model, out: str, options: Options) -> Result:
    """Refuse what `write_store` would refuse of the location, and write nothing."""
    backend = locate(out, options.storage_options)
    found = inspect(backend)
    model = _match(model, found, backend, options) or model
    if shortage := _shortage(model, backend, found):
        note(shortage)
    return Result("planned", model, str(backend))


def _replace(
    model: Model, old: StoreState, options: Options, claim: Claim, engine: Engine
) -> Result:
    """Write over another job's finished store, which stays whole meanwhile if there is room."""
    backend = claim.backend
    engine.check(claim.holds, str(backend))
    in_place = _must_replace_in_place(model, backend, options)

    def writer_of(contents: Contents) -> Writer:
        writer = Writer(claim, contents) if in_place else Replacement(claim, contents, old)
        writer.check_replacing(old)
        return writer

    if in_place:
        return _write(model, old, None, writer_of, claim, engine)
    staged = find_staged(claim)
    matched = _match(model, staged, backend, options)
    earlier = StoreReader.of(Staged(backend), staged) if matched else None
    return _write(matched or model, staged, earlier, writer_of, claim, engine)


def _must_replace_in_place(model: Model, backend: Backend, options: Options) -> bool:
    missing = backend.shortfall(_size(model), [STAGING])
    if not missing:
        return False
    cause = f"The disk of {backend} has {byte_size(missing)} too little to hold both samples."
    from rvdask.engine.dask_input import lazy_parts

    if lazy_parts(options.input) or lazy_parts(options.weights):
        raise InputError(
            f"{cause} The old one cannot be removed first, since a lazy input may be read from "
            "it. Free some space, or remove the old store yourself."
        )
    warn(f"{cause} The old one is removed first, so it is lost even if this run fails.")
    return True


def _write(
    model: Model,
    found: StoreState,
    earlier: StoreReader | None,
    writer_of: Callable[[Contents], Writer],
    claim: Claim,
    engine: Engine,
) -> Result:
    """Fit, write and publish. ``earlier`` is what an earlier run of this job left to resume."""
    layout, guarantee = model.layout, model.guarantee
    recalled = _recall(model, earlier) if earlier else None
    rows, raw = recalled or fit(model, engine)
    writer = writer_of(_contents(model, rows, raw))
    store = writer.begin(found, resume=recalled is not None)
    task = WriteTask(rows, guarantee, store, claim)
    try:
        written = engine.reduce(
            task,
            store.record.tasks,
            title=engine.next_pass("write"),
            size=layout.nbytes,
            feed=model.feed,
            gather=task.gather,
            result_values=guarantee.summary_size,
        )
        error = written.measured.judge(guarantee)
    except InputError as failure:
        writer.disown()
        # An input that changed may be steady next time. A miss would only be repeated.
        kind = UnattainableError if isinstance(failure, UnattainableError) else StoreError
        raise kind(f"{failure} The new sample was not published at {claim.backend}.") from None
    measured = guarantee.measured(written.measured.summary, tuple(model.axes))
    store = writer.publish(measured, attributes_of(model, rows, error))
    result = _result("resumed" if recalled else "written", model, store)
    metrics = model.metrics(rows.parameters or {})
    return replace(result, chunks_written=written.chunks, metrics=metrics)


@one_blas_thread()
def _contents(model: Model, rows: LazyRows, raw: dict[str, Array]) -> Contents:
    layout, parameters = model.layout, rows.parameters or {}
    has_one_map = layout.batches is None or not model.transform.exact
    affine = model.transform.as_affine(parameters) if has_one_map else None
    extra = extra_columns(model, rows)
    return Contents(model.job, layout, model.axes, model.guarantee, parameters, affine, raw, extra)


def _recall(model: Model, store: StoreReader) -> tuple[LazyRows, dict[str, Array]] | None:
    """Return the stored fit, since a new one could differ in its last bits, unless it is lost."""
    with suppress(DamagedError):
        parameters = None if is_fitted_in_tasks(model) else store.parameters()
        return LazyRows.of(model, parameters), store.raw_statistics()
    return None


def _match(model: Model, found: StoreState, backend: Backend, options: Options) -> Model | None:
    """Return the model, with the recorded seed, if a store holds its job.

    Return None if the store holds nothing that must be kept, and refuse otherwise.
    """
    if found.record is None:
        if found.finished and not options.overwrite:
            raise InputError(f"{backend} is a store whose record is lost. overwrite replaces it.")
        return None
    recorded = found.record.options
    if model.streams and not options.has("seed") and "seed" in recorded:
        model = replace(model, streams=replace(model.streams, seed=recorded["seed"]))
    differences = _differences(recorded, describe_job(model.job))
    if not differences:
        return model
    if options.overwrite:
        return None
    state = "a finished" if found.finished else "an unfinished"
    raise InputError(
        f"{backend} holds {state} store of a different job: {'; '.join(differences)}. "
        "Use another out, or overwrite=True (--overwrite) to replace it."
    )


def _differences(recorded: Job, asked: Job) -> list[str]:
    def describe(name: str) -> str:
        values = recorded.get(name), asked.get(name)
        if name == "input_digest":
            return "the input has changed"
        if any(isinstance(value, list | dict) for value in values):
            return f"{name} differs"
        there, here = ("not given" if value is None else repr(value) for value in values)
        return f"{name} is {there} there and {here} here"

    # An input is known by its content, so it may move.
    names = [name for name in recorded | asked if name != "input"]
    if recorded["command"] != asked["command"]:
        names = ["command"]
    return [describe(name) for name in names if recorded.get(name) != asked.get(name)]


def _size(model: Model) -> int:
    layout = model.layout
    chunks = len(layout.chunks) * (layout.chunk_bytes + _BYTES_PER_FILE)
    # Each receipt holds a summary, and the small arrays are about as large as a dozen.
    return chunks + 8 * model.guarantee.summary_size * (len(layout.tasks) + 12)


def _shortage(model: Model, backend: Backend, found: StoreState) -> str | None:
    needed = _size(model)
    missing = backend.shortfall(needed, [*found.members, STAGING])
    if not missing:
        return None
    return f"{backend} needs {byte_size(needed)}, and its disk has {byte_size(missing)} too little."


def _unchanged(model: Model, backend: Backend, found: StoreState) -> Result:
    return _result("unchanged", model, StoreReader.of(backend, found))


def _result(status: Status, model: Model, store: StoreReader) -> Result:
    error = store.attributes["max_error"]
    return Result(status, model, str(store.backend), partial(stored_array, store), 0, error, store)
