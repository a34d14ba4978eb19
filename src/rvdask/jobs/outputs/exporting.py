"""Results as single files: streamed in order, measured, and written whole or not at all."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import StoreError
from rvdask.core.layout import Layout, Tile
from rvdask.core.promise import Promise
from rvdask.engine.graphs import Feed
from rvdask.engine.passes import Engine
from rvdask.files.export import check_file, write_file
from rvdask.jobs.options import Options
from rvdask.jobs.outputs.labelled import drawn_array
from rvdask.jobs.running.outcome import Outcome
from rvdask.jobs.running.plan import Plan
from rvdask.jobs.running.tally import BrokenPromiseError, Tally, judge, merged, tally, worst_of
from rvdask.jobs.running.work import Renderer, Work
from rvdask.samplers.supplied import Pieces
from rvdask.store.columns import Beside
from rvdask.store.locate import absolute
from rvdask.store.reader import Stored
from rvdask.store.record import describe_job


@dataclass(frozen=True)
class _Sheet:
    """A result as a file shows it."""

    layout: Layout
    axes: Mapping[str, tuple[str, ...]]
    job: dict[str, Any]
    beside: Beside

    def check(self, path: str, options: Options) -> None:
        check_file(path, **self._common(options))

    def write(self, path: str, chunks: Iterator[NDArray[Any]], options: Options) -> None:
        layout, columns = self.layout, self.beside.columns

        def pieces() -> Iterator[tuple[NDArray[Any], dict[str, NDArray[Any]]]]:
            for values, chunk in zip(chunks, layout.chunks, strict=True):
                extras = {label: column.read(chunk.rows) for label, column in columns.items()}
                yield values.reshape(-1, *layout.row_shape), extras

        write_file(
            path,
            job=self.job,
            pieces=pieces(),
            order=self.beside.order or None,
            **self._common(options),
        )

    def _common(self, options: Options) -> dict[str, Any]:
        return {
            "shape": self.layout.shape,
            "dims": self.layout.dims(self.axes),
            "labels": self.axes,
            "dtype": self.layout.dtype,
            "overwrite": options.value("overwrite"),
            "storage_options": options.get("storage_options"),
        }


def _sheet_of(plan: Plan) -> _Sheet:
    return _Sheet(plan.layout, plan.recipe.axes, describe_job(plan.job), plan.recipe.beside)


def plan_file(plan: Plan, path: str, options: Options) -> Outcome:
    """Refuse what `write_to_file` would refuse of the path, and write nothing."""
    _sheet_of(plan).check(path, options)
    return Outcome("planned", plan, absolute(path))


def write_to_file(plan: Plan, path: str, options: Options, engine: Engine) -> Outcome:
    """Run a job into a file, which appears only if the result keeps the job's promise."""
    layout, promise, sheet = plan.layout, plan.recipe.promise, _sheet_of(plan)
    sheet.check(path, options)
    fit = plan.fit(engine)
    error = None

    def chunks() -> Iterator[NDArray[Any]]:
        nonlocal error
        title, shared = f"pass {fit.passes + 1}, write", (fit.work, promise)
        results = _stream(engine, _measured_chunk, shared, layout, title, plan.recipe.feed)
        worst: list[Tally] = []
        runs: list[Tally] = []
        for values, measured in results:
            runs.append(measured)
            if len(runs) == layout.chunks.grid[1]:
                worst, runs = [worst_of(promise, [*worst, merged(runs)])], []
            yield values
        error = judge(promise, worst[0])

    try:
        sheet.write(path, chunks(), options)
    except BrokenPromiseError as failure:
        raise StoreError(f"{failure} {path} was not written.") from None
    array, remarks = partial(drawn_array, plan, fit.work), plan.remarks(fit.work)
    return Outcome("written", plan, absolute(path), array, len(layout.chunks), error, None, remarks)


def export_store(store: Stored, path: str, options: Options, engine: Engine) -> None:
    """Copy a finished store into a file, checking every chunk on the way."""
    record = store.record
    beside = Beside(store.columns(), order=tuple(record.order))
    sheet = _Sheet(record.layout, store.axes(), json.loads(record.job), beside)
    sheet.check(path, options)
    engine.check(store.is_visible, str(store.backend))
    sheet.write(path, _stream(engine, Stored.rows, store, record.layout, "export"), options)


def _stream(
    engine: Engine,
    function: Callable[..., Any],
    shared: Any,
    layout: Layout,
    title: str,
    feed: Feed | None = None,
) -> Iterator[Any]:
    return engine.stream(function, shared, layout.chunks, feed, title, layout.nbytes)


def _measured_chunk(
    shared: tuple[Work, Promise], chunk: Tile, pieces: Pieces
) -> tuple[NDArray[Any], Tally]:
    work, promise = shared
    values = np.empty((*chunk.shape, work.layout.width), work.layout.dtype)
    return values, tally(promise, Renderer(work, pieces).render(chunk, values))
