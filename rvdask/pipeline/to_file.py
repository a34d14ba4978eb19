"""Results as single files: streamed in order, measured, and written completely or not at all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.errors import UnattainableError
from rvdask.core.guarantee import WHOLE, Guarantee
from rvdask.core.job import Job, job_arrays
from rvdask.core.job_rounding import with_sums
from rvdask.core.layout import Layout, Pieces, Tile, Tiling
from rvdask.core.schema import FILE_VALUES, Schema
from rvdask.core.summary import RunningMerge
from rvdask.engine.executor import Engine
from rvdask.files.destination import whole_file
from rvdask.files.export import SampleFile, written_format
from rvdask.files.file import File
from rvdask.files.formats import TEXT, netcdf
from rvdask.files.schema import file_schema
from rvdask.files.store.extra_columns import ExtraColumns
from rvdask.files.store.locate import absolute
from rvdask.files.store.record import stored_grid
from rvdask.files.store.saved import SavedSample
from rvdask.model import Model
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.fit import fit
from rvdask.pipeline.measure import Measurement, measure, worst_of
from rvdask.pipeline.result import RunResult, Status
from rvdask.pipeline.to_xarray import drawn_array, extra_columns, stored_dataset, with_targets

if TYPE_CHECKING:
    import xarray

_TEXT_VALUES = 2**19


def plan_file(model: Model, delivery: Delivery) -> RunResult:
    """Refuse what `write_file` would refuse of the path, and write nothing."""
    if (same_job := _match(model, delivery)) is None:
        file_of_model(model, delivery)
    return RunResult("planned", same_job or model, absolute(delivery.out))


def write_file(model: Model, delivery: Delivery, engine: Engine) -> RunResult:
    """Run a job into a file, which appears only if the result meets its guarantee."""
    if same_job := _match(model, delivery):
        return RunResult(
            "unchanged", same_job, absolute(delivery.out), partial(redrawn, same_job, delivery)
        )
    file = file_of_model(model, delivery)
    layout, guarantee, rows = model.layout, model.guarantee, fit(model, engine)[0]
    error, reached = None, guarantee.targets(tuple(model.axes))
    extra = extra_columns(model, rows)

    def pieces() -> Iterator[Any]:
        nonlocal error
        task = partial(_drawn_chunk, rows, guarantee, file, extra)
        title, tiles = engine.next_pass("write"), _tiles(model, file)
        worst: list[Measurement] = []
        runs: RunningMerge[Measurement] = RunningMerge()
        for encoded, measured in engine.stream(
            task, tiles, title=title, size=layout.nbytes, input_graph=model.input_graph
        ):
            runs.add(measured)
            if runs.count == tiles.grid[1]:
                worst, runs = [worst_of(guarantee, [*worst, runs.total()])], RunningMerge()
            yield from encoded
        error = worst[0].judge(guarantee)
        reached.update(guarantee.measured(worst[0].summary, tuple(model.axes)))

    def describe() -> xarray.Dataset:
        array = drawn_array(model, rows, is_flat=not stored_grid(model.job))
        return with_targets(array.assign_attrs(max_error=error), reached)

    try:
        _write(file, pieces(), extra, describe)
    except UnattainableError as failure:
        raise UnattainableError(f"{failure} {delivery.out} was not written.") from None
    array, metrics = partial(drawn_array, model, rows), model.metrics(rows.parameters or {})
    return RunResult(
        "written", model, absolute(delivery.out), array, len(layout.chunks), error, None, metrics
    )


def _tiles(model: Model, file: SampleFile) -> Tiling:
    """Return what each task encodes. Text is large, so it is made in short runs where that is free.

    It is not where each run would read a chunk of input again, or fit a batch again.
    """
    layout = model.layout
    is_free = model.streams is not None and not (layout.batches or layout.chunk_rows)
    return (
        layout.runs(_TEXT_VALUES)
        if is_free and written_format(file.file) is TEXT
        else layout.chunks
    )


def export_store(store: SavedSample, delivery: Delivery, engine: Engine) -> Status:
    """Copy a finished store into a file, checking every chunk on the way."""
    recorded = _job_to_keep(delivery)
    if recorded and delivery.matcher.is_same_job(recorded, store.job(), _holder(delivery.out)):
        return "unchanged"
    layout, file = store.record.layout, file_of_store(store, delivery)
    engine.check(store.is_visible, str(store))
    extra = store.extra_columns()
    task = partial(_saved_chunk, store, file, extra)
    chunks = engine.stream(task, layout.chunks, title="export", size=layout.nbytes)
    _write(file, chain.from_iterable(chunks), extra, partial(stored_dataset, store))
    return "written"


def file_of_model(model: Model, delivery: Delivery) -> SampleFile:
    """Return the file that is to hold a model's sample, unless it cannot."""
    file = _checked_file(delivery, model.layout, _with_sums(model.schema, model.job))
    return replace(file, whole=model.guarantee.whole_columns(tuple(model.axes)))


def file_of_store(store: SavedSample, delivery: Delivery) -> SampleFile:
    """Return the file that is to hold a saved sample, unless it cannot."""
    schema = _with_sums(store.schema(FILE_VALUES), store.job())
    return replace(_checked_file(delivery, store.record.layout, schema), whole=store.get(WHOLE))


def _match(model: Model, delivery: Delivery) -> Model | None:
    """Return the model, with the recorded seed, if the file holds its job and is to be kept."""
    if (recorded := _job_to_keep(delivery)) is None:
        return None
    return delivery.matcher.matching_model(model, recorded, _holder(delivery.out))


def _job_to_keep(delivery: Delivery) -> Job | None:
    schema = (
        None
        if delivery.overwrite
        else file_schema(File(delivery.out, None, delivery.storage_options))
    )
    return dict(schema.job.with_arrays()) if schema and schema.job else None


def _with_sums(schema: Schema, job: Job) -> Schema:
    """Return a schema by which a job is known again, even if a file has no room for its arrays."""
    if schema.job is None or sum(a.size for a in job_arrays(job).values()) <= FILE_VALUES:
        return schema
    return replace(schema, job=replace(schema.job, options=with_sums(job)))


def _holder(out: str) -> str:
    return f"{File(out)} exists, and holds"


def redrawn(model: Model, delivery: Delivery, is_flat: bool = False) -> Any:
    """Return the rows of a file that was left alone. The command line never asks for them."""
    with Engine(delivery.execution) as engine:
        return drawn_array(model, fit(model, engine)[0], is_flat)


def _write(
    file: SampleFile,
    pieces: Iterator[Any],
    extra: ExtraColumns,
    describe: Callable[[], xarray.Dataset],
) -> None:
    if netcdf.is_netcdf(file.file):
        with whole_file(file.file, file.overwrite) as stream:
            netcdf.write(stream, pieces, file.layout, file.schema, extra.columns, describe)
        return
    file.write(pieces, extra)


def _checked_file(delivery: Delivery, layout: Layout, schema: Schema) -> SampleFile:
    return SampleFile(
        File(delivery.out, None, delivery.storage_options), layout, schema, delivery.overwrite
    )


def _drawn_chunk(
    rows: LazyRows,
    guarantee: Guarantee[Any],
    file: SampleFile,
    extra: ExtraColumns,
    chunk: Tile,
    pieces: Pieces,
) -> tuple[Sequence[Any], Measurement]:
    values = np.empty((*chunk.shape, rows.layout.width), rows.layout.dtype)
    measured = measure(guarantee, rows.renderer(pieces).render(chunk, values))
    return file.encode(chunk, values, extra), measured


def _saved_chunk(
    store: SavedSample, file: SampleFile, extra: ExtraColumns, chunk: Tile, _: Pieces
) -> Sequence[Any]:
    return file.encode(chunk, store.rows(chunk), extra)
