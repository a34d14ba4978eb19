"""Running a job, or an export, into a Parquet data set whose parts the workers write.

A run that resumes fits its job again. The parts are named by a digest of the job and of that fit,
so an earlier run's are kept only if they belong to the very same sample.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from numpy.typing import NDArray

from rvdask.core.errors import DamagedError, InputError, UnattainableError
from rvdask.core.job import Job
from rvdask.core.text import byte_size
from rvdask.engine.executor import Engine
from rvdask.files import data_set
from rvdask.files.data_set import DataSetState
from rvdask.files.export import SampleFile
from rvdask.files.formats.parquet_parts import PartSet
from rvdask.files.store.backend import Backend, Claim, RefusedError
from rvdask.files.store.locate import locate_for_writing
from rvdask.files.store.saved import SavedSample
from rvdask.model import Model
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.fit import fit
from rvdask.pipeline.result import RunResult, Status
from rvdask.pipeline.to_file import file_of_model, file_of_store, redrawn
from rvdask.pipeline.to_xarray import drawn_array, extra_columns
from rvdask.pipeline.write_parts import DrawParts, PartWriter, copy_parts

Same = TypeVar("Same")


def plan_data_set(model: Model, delivery: Delivery) -> RunResult:
    """Refuse what `write_data_set` would refuse of the location, and write nothing."""
    backend = locate_for_writing(delivery.out, delivery.storage_options)
    file_of_model(model, delivery)
    _, same_job = _inspect(backend, delivery, partial(delivery.matcher.matching_model, model))
    return RunResult("planned", same_job or model, f"{backend}/")


def write_data_set(model: Model, delivery: Delivery, engine: Engine) -> RunResult:
    """Bring a data set to the finished state of a job. It is published only if that is exact."""
    backend = locate_for_writing(delivery.out, delivery.storage_options)
    out, match = f"{backend}/", partial(delivery.matcher.matching_model, model)
    with _claimed(backend, file_of_model(model, delivery), delivery, match, engine) as found:
        claim, state, same_job = found
        model = same_job or model
        if claim is None:
            return RunResult("unchanged", model, out, partial(redrawn, model, delivery))
        file, guarantee = file_of_model(model, delivery), model.guarantee
        if not state.is_finished:  # pandas would take a folder without parts for an empty table.
            data_set.guard(claim, file.schema, state.published)
        rows = fit(model, engine)[0]
        parts = _parts_of(file, (rows.parameters or {}).values())
        task = DrawParts(
            rows, guarantee, PartWriter(file, extra_columns(model, rows), parts, claim)
        )
        data_set.guard(claim, file.schema, state.published)
        written = engine.reduce(
            task,
            file.layout.tasks,
            title=engine.next_pass("write"),
            size=file.layout.nbytes,
            input_graph=model.input_graph,
            gather=task.gather,
            result_values=guarantee.summary_size,
        )
        error = written.measured.judge(guarantee)
        data_set.publish(claim, parts)
    status: Status = "resumed" if same_job and not state.is_finished else "written"
    array, metrics = partial(drawn_array, model, rows), model.metrics(rows.parameters or {})
    return RunResult(status, model, out, array, written.chunks, error, None, metrics)


def export_data_set(store: SavedSample, delivery: Delivery, engine: Engine) -> Status:
    """Copy a finished store or a recipe into a data set, checking every chunk on the way."""
    backend = locate_for_writing(delivery.out, delivery.storage_options)
    file = file_of_store(store, delivery)
    engine.check(store.is_visible, str(store))

    def match(recorded: Job, holder: str, is_finished: bool) -> bool:
        return delivery.matcher.is_same_job(recorded, store.job(), holder)

    with _claimed(backend, file, delivery, match, engine) as (claim, state, is_same_job):
        if claim is None:
            return "unchanged"
        parts = _parts_of(file, store.parameters().values())
        task = partial(copy_parts, store, PartWriter(file, store.extra_columns(), parts, claim))
        data_set.guard(claim, file.schema, state.published)
        engine.reduce(task, file.layout.tasks, title="export", size=file.layout.nbytes, merge=sum)
        data_set.publish(claim, parts)
    return "resumed" if is_same_job and not state.is_finished else "written"


@contextmanager
def _claimed(
    backend: Backend,
    file: SampleFile,
    delivery: Delivery,
    match: Callable[..., Same],
    engine: Engine,
) -> Iterator[tuple[Claim | None, DataSetState, Same | None]]:
    """Hold a data set while it is written. There is no claim if it has this job, finished.

    If the new sample proves to be wrong, its parts go, and any old sample comes back.
    """
    with ExitStack() as stack:
        claim = None
        try:
            # A job that is done or refused needs no claim, and so no right to write.
            state, same_job = _inspect(backend, delivery, match)
            if delivery.overwrite or not (state.is_finished and state.is_tidy):
                _check_room(backend, file, is_resumed=bool(same_job))
                claim = stack.enter_context(backend.claim())
                state, same_job = _inspect(backend, delivery, match)
                backend.sweep("")
        except RefusedError as error:
            raise InputError(str(error)) from None
        if claim is None or (state.is_finished and not delivery.overwrite):
            yield None, state, same_job
            return
        engine.check(claim.holds, str(backend))
        try:
            yield claim, state, same_job
        except (InputError, DamagedError) as failure:
            data_set.publish(claim, state.published)
            if isinstance(failure, UnattainableError):
                raise UnattainableError(f"{failure} {backend}/ was not written.") from None
            raise


def _inspect(
    backend: Backend, delivery: Delivery, match: Callable[..., Same]
) -> tuple[DataSetState, Same | None]:
    """Return a data set's state, and what ``match`` makes of its job. That refuses another."""
    state = data_set.inspect(backend, delivery.storage_options)
    if state.schema is None or state.schema.job is None:
        if not (state.is_empty or delivery.overwrite):
            raise InputError(f"{backend} is a data set whose job is lost. overwrite replaces it.")
        return state, None
    holder = f"{backend} holds {'a finished' if state.is_finished else 'an unfinished'} data set of"
    return state, match(dict(state.schema.job.with_arrays()), holder, is_finished=state.is_finished)


def _check_room(backend: Backend, file: SampleFile, is_resumed: bool) -> None:
    if missing := backend.missing_bytes(file.layout.nbytes, [""] if is_resumed else []):
        raise InputError(
            f"{backend} needs at least {byte_size(file.layout.nbytes)}, and its disk has "
            f"{byte_size(missing)} too little. Free some space, or write elsewhere."
        )


def _parts_of(file: SampleFile, parameters: Iterable[NDArray[Any]]) -> PartSet:
    """Return the parts of a fitted job, under a digest of all that decides their rows."""
    layout = file.layout
    described = [file.schema.records(0), layout.chunk_shape, layout.tasks.grid]
    digests = sorted(hashlib.sha256(array.tobytes()).hexdigest() for array in parameters)
    digest = hashlib.sha256(json.dumps([described, digests]).encode()).hexdigest()
    return PartSet(len(layout.chunks), digest[:16])
