"""The one pipeline: resolve a recipe, fit its map, and deliver the result where it was asked."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import PurePath

from rvdask.core.errors import InputError
from rvdask.engine.passes import Engine
from rvdask.jobs.options import Options
from rvdask.jobs.outputs.labelled import drawn_array
from rvdask.jobs.outputs.storing import plan_store, write_store
from rvdask.jobs.running.outcome import Outcome
from rvdask.jobs.running.places import check_storage_options, engine_for
from rvdask.jobs.running.plan import Plan
from rvdask.jobs.running.recipe import Recipe
from rvdask.store.locate import locate


def execute(command: str, options: Options, dry_run: bool = False) -> Outcome:
    """Run a command that makes a sample."""
    out = options.get("out")
    if out is None and options.get("overwrite"):
        options.refuse("overwrite", because="without out")
    check_storage_options(options)
    to_file = out is not None and _is_file(out)
    with engine_for(options) as engine:
        plan = Plan.of(command, _recipe_maker(command, engine)(options), options)
        if out is None and dry_run:
            return Outcome("planned", plan)
        if out is None:
            return Outcome("lazy", plan, array=partial(drawn_array, plan, plan.fit(engine).work))
        if to_file:
            from rvdask.jobs.outputs.exporting import plan_file, write_to_file

            if dry_run:
                return plan_file(plan, out, options)
            return write_to_file(plan, out, options, engine)
        backend = locate(out, options.get("storage_options"))
        if dry_run:
            return plan_store(plan, backend, options)
        return write_store(plan, backend, options, engine)


def _recipe_maker(command: str, engine: Engine) -> Callable[[Options], Recipe]:
    """Import only the command that runs."""
    if command == "generate":
        from rvdask.jobs.recipes import generation

        return generation.recipe
    if command == "correct":
        from rvdask.jobs.correction import recipe

        return partial(recipe, engine=engine)
    from rvdask.jobs.recipes import probabilities

    return {"simplex": probabilities.vectors, "markov": probabilities.matrices}[command]


def _is_file(out: str) -> bool:
    suffix = PurePath(out).suffix.lower()
    if suffix in ("", ".zarr"):
        return False
    from rvdask.files.export import SUFFIXES

    if suffix not in SUFFIXES:
        raise InputError(
            f"out ends in {suffix!r}, which rvdask does not write. Use .zarr or no suffix for a "
            f"store, or one of {', '.join(SUFFIXES)}."
        )
    return True
