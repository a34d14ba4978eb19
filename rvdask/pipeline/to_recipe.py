"""Running a job into a recipe, which keeps its fit and none of its rows; and verifying one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from rvdask.core.errors import DamagedError, UnattainableError, note
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import Pieces, Tile
from rvdask.engine.executor import Engine
from rvdask.files.destination import check_destination, is_taken
from rvdask.files.file import File
from rvdask.files.recipe import Recipe
from rvdask.files.store.locate import absolute
from rvdask.model import Model
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.fit import fit, takes_a_pass
from rvdask.pipeline.measure import Measurement, measure, worst_of
from rvdask.pipeline.recipes import (
    RecipeReader,
    check_recipe_size,
    checked_reader,
    draw_probes,
    open_recipe,
)
from rvdask.pipeline.result import RunResult, Status
from rvdask.pipeline.to_xarray import stored_array
from rvdask.pipeline.verify import Verification

#: The largest sample, in values, that is always measured before its recipe is written.
ALWAYS_MEASURED = 2**24
#: The largest sample, in values, that `verify` measures. It takes one core a few minutes.
MOST_VERIFIED = 10**10


def plan_recipe(model: Model, delivery: Delivery) -> RunResult:
    """Refuse what `write_recipe` would refuse, and write nothing."""
    file = File(absolute(delivery.out), None, delivery.storage_options)
    return RunResult("planned", _prepared(model, file, delivery)[0], str(file))


def write_recipe(model: Model, delivery: Delivery, engine: Engine) -> RunResult:
    """Fit a job and write its recipe, unless that is there already."""
    file = File(absolute(delivery.out), None, delivery.storage_options)
    model, reader = _prepared(model, file, delivery)
    if reader:
        return _result("unchanged", model, reader, file)
    rows, raw = fit(model, engine, keeps_searches=True)
    error = None
    if takes_a_pass(model) or _values(rows) <= ALWAYS_MEASURED:
        try:
            title = engine.next_pass("check")
            error = _measured(rows, model.guarantee, engine, title).judge(model.guarantee)
        except UnattainableError as failure:
            raise UnattainableError(f"{failure} {file} was not written.") from None
    recipe = Recipe(model.job, rows.parameters, raw, error, draw_probes(rows))
    # What is published is known to open: it has been read back, and has given its probe rows.
    reader = checked_reader(Recipe.decode(recipe.encode(), file), file)
    recipe.write(file, delivery.overwrite)
    metrics = model.metrics(rows.parameters or {})
    return replace(_result("written", model, reader, file), metrics=metrics)


def verify_recipe(file: File, engine: Engine) -> Verification:
    """Check a recipe's digest and its probe rows, and measure its sample if that can be done."""
    try:
        reader = open_recipe(file)
    except DamagedError as damage:
        return Verification(False, None, None, [str(damage)])
    rows, guarantee = reader.drawn, reader.guarantee
    if _values(rows) > MOST_VERIFIED:
        note(
            f"The moments were not measured: the sample has {_values(rows):.2g} values, and verify "
            f"draws at most {MOST_VERIFIED:.0e}. The digest and the probe rows were checked."
        )
        return Verification(True, None, guarantee.tolerance, [], checks=["digests"])
    error, checks = None, ["digests", "target"]
    try:
        measured = _measured(rows, guarantee, engine, "verify")
        error = measured.error(guarantee)
        measured.judge(guarantee)
    except UnattainableError as failure:
        return Verification(False, error, guarantee.tolerance, [str(failure)], checks=checks)
    return Verification(True, error, guarantee.tolerance, [], checks=checks)


def _prepared(model: Model, file: File, delivery: Delivery) -> tuple[Model, RecipeReader | None]:
    """Return the model, with any recorded seed, and the recipe that is there if it is to stay."""
    check_recipe_size(model)
    if takes_a_pass(model):
        model.layout.check_chunk_count(
            "Making it exact would mean drawing every chunk. Draw fewer rows, or use a job that "
            "needs no such pass: sampler='direct' for a normal target, or exact=False (--no-exact)."
        )
    model, reader = _match(model, file, delivery) if is_taken(file) else (model, None)
    if reader is None:  # A recipe that stays needs no right to write.
        check_destination(file, delivery.overwrite)
    return model, reader


def _match(model: Model, file: File, delivery: Delivery) -> tuple[Model, RecipeReader | None]:
    """Judge the file that is there, and refuse to replace it without ``overwrite``."""
    try:
        recipe = Recipe.read(file)
        reader = checked_reader(recipe, file)
        if same_job := delivery.matcher.matching_model(
            model, recipe.job, f"{file} is the recipe of"
        ):
            return delivery.matcher.with_recorded_target(same_job, recipe.job), reader
    except DamagedError:
        if not delivery.overwrite:
            raise
    return model, None


def _values(rows: LazyRows) -> int:
    return rows.layout.whole.size * rows.layout.width


def _measured(rows: LazyRows, guarantee: Guarantee[Any], engine: Engine, title: str) -> Measurement:
    """Draw the whole sample, and return the measurement of its worst batch."""
    return engine.reduce(
        partial(_measure_task, rows, guarantee),
        replace(rows.layout, chunk_rows=None).tasks,
        title=title,
        size=rows.layout.nbytes,
        gather=partial(worst_of, guarantee),
        result_values=guarantee.summary_size,
    )


def _measure_task(
    rows: LazyRows, guarantee: Guarantee[Any], task: Tile, pieces: Pieces
) -> Measurement:
    return measure(guarantee, rows.blocks(rows.layout.blocks, task, pieces))


def _result(status: Status, model: Model, reader: RecipeReader, file: File) -> RunResult:
    array, error = partial(stored_array, reader, dask=False), reader.attributes.get("max_error")
    return RunResult(status, model, str(file), array, max_error=error)
