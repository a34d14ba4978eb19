"""Fitting a model's transform to its raw rows, in as many passes as the transform asks for."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.groups import joined
from rvdask.core.layout import CHUNK_BYTES, Pieces, Span
from rvdask.core.summary import Summary, concatenate
from rvdask.core.transform import Parameters, stacked
from rvdask.engine.executor import Engine
from rvdask.model import Model
from rvdask.pipeline.blocks import DrawnRows, LazyRows, Renderer, is_fitted_in_tasks


def takes_a_pass(model: Model) -> bool:
    """Tell whether `fit` draws the whole sample."""
    if model.groups:
        return any(map(takes_a_pass, model.groups.models.values()))
    return model.transform.fallible if is_fitted_in_tasks(model) else model.transform.exact


@one_blas_thread()
def fit(
    model: Model, engine: Engine, keeps_searches: bool = False
) -> tuple[LazyRows, dict[str, Array]]:
    """Return the fitted rows, and the statistics of the raw ones if the fit measured those.

    With ``keeps_searches``, an erratic fit is kept for every batch, and not made as it is read.
    """
    if model.groups:
        return _fit_groups(model, model.groups.models, engine, keeps_searches)
    if is_fitted_in_tasks(model):
        erratic = _check_fits(model, engine)
        if erratic and keeps_searches and model.layout.has_room_for_maps:
            return _fitted_in_tasks(model, engine), {}
        return DrawnRows.of(model, None), {}
    layout, raw = model.layout, model.raw_summary

    def measure(parameters: Parameters) -> Summary:
        nonlocal raw
        if not parameters and raw is not None:
            return raw
        summary = engine.reduce(
            DrawnRows.of(model, parameters).summarise,
            layout.leaves,
            title=engine.next_pass("measure"),
            size=layout.nbytes,
            input_graph=model.input_graph,
            gather=concatenate,
            result_values=model.guarantee.summary_size,
        )
        raw = raw if parameters else summary
        return summary

    parameters = model.transform.fit(measure)
    return LazyRows.of(model, parameters), raw.statistics() if raw else {}


def _fit_groups(
    model: Model, groups: Mapping[str, Model], engine: Engine, keeps_searches: bool
) -> tuple[LazyRows, dict[str, Array]]:
    from rvdask.pipeline.groups.options import for_each_group

    fits = for_each_group(groups, lambda label: fit(groups[label], engine, keeps_searches))
    parameters = joined([rows.parameters or {} for rows, _ in fits])
    return LazyRows.of(model, parameters), joined([raw for _, raw in fits])


def _check_fits(model: Model, engine: Engine) -> int:
    """Refuse batches that cannot be fitted, before anything is written. Count the erratic fits."""
    rows, layout = DrawnRows.of(model, None), model.layout
    if model.transform.fallible:
        task, title = partial(_try_fits, rows), engine.next_pass("fit")
        return engine.reduce(task, layout.tasks, title=title, size=layout.nbytes, merge=sum)
    if layout.n * layout.row_bytes <= CHUNK_BYTES:
        _try_fits(rows, layout.blocks.tile(0, 0), Pieces())
    return 0


def _fitted_in_tasks(model: Model, engine: Engine) -> LazyRows:
    """Fit the batches where they are drawn, and gather their parameters."""
    layout, task = model.layout, partial(_fits, DrawnRows.of(model, None))
    title = engine.next_pass("fit")
    fitted = engine.reduce(task, layout.tasks, title=title, size=layout.nbytes, merge=stacked)
    return LazyRows.of(model, fitted)


def _fits(rows: DrawnRows, span: Span, pieces: Pieces) -> Parameters:
    renderer = Renderer(rows, pieces)
    runs = dict.fromkeys(block.batches for block in rows.layout.blocks.over(span))
    return stacked(map(renderer.parameters, runs))


def _try_fits(rows: DrawnRows, span: Span, pieces: Pieces) -> int:
    """Fit the batches of a span, forget their parameters, and count the erratic fits."""
    renderer = Renderer(rows, pieces)
    fits = (renderer.parameters(block.batches) for block in rows.layout.blocks.over(span))
    return sum(map(rows.transform.is_erratic, fits))
