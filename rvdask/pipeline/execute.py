"""Every command that makes a sample: resolve its model, fit it, and deliver it where asked."""

from __future__ import annotations

from functools import partial
from pathlib import PurePath

from rvdask.core.errors import InputError
from rvdask.engine.executor import Engine
from rvdask.files.file import File
from rvdask.kinds import resolve_model
from rvdask.model.functions import with_functions
from rvdask.options import Options
from rvdask.options.parsing import check_storage_options
from rvdask.pipeline.delivery import Delivery
from rvdask.pipeline.fit import fit
from rvdask.pipeline.result import RunResult
from rvdask.pipeline.to_xarray import drawn_array


def execute(command: str, options: Options, dry_run: bool = False) -> RunResult:
    """Run a command. A dry run refuses what the real one would, and draws and writes nothing."""
    out = options.out
    if out is None and options.overwrite:
        options.refuse("overwrite", because="without out")
    check_storage_options(options)
    is_recipe = out is not None and File(out).is_recipe
    is_file = out is not None and not is_recipe and _is_file(out)
    if is_recipe and options.has("input"):
        raise InputError(
            f"A recipe holds no rows, and those of {command} come from its input, so out cannot "
            "end in .rvd. Write a store (.zarr) or a file."
        )
    with Engine(options.execution) as engine:
        model = resolve_model(command, with_functions(options), engine)
        if not is_recipe:
            model.layout.check_chunk_count(
                "Raise chunk_rows, or draw fewer rows. A recipe (out='sample.rvd') has no such "
                "limit, if its job takes no pass to fit."
            )
        if out is None:
            if dry_run:
                return RunResult("planned", model)
            return RunResult(
                "lazy", model, array=partial(drawn_array, model, fit(model, engine)[0])
            )
        if is_recipe:
            from rvdask.pipeline.to_recipe import plan_recipe as plan
            from rvdask.pipeline.to_recipe import write_recipe as write
        elif File(out).is_data_set:
            from rvdask.pipeline.to_data_set import plan_data_set as plan
            from rvdask.pipeline.to_data_set import write_data_set as write
        elif is_file:
            from rvdask.pipeline.to_file import plan_file as plan
            from rvdask.pipeline.to_file import write_file as write
        else:
            from rvdask.pipeline.to_store import plan_store as plan
            from rvdask.pipeline.to_store import write_store as write
        delivery = Delivery.of(out, options)
        return plan(model, delivery) if dry_run else write(model, delivery, engine)


def _is_file(out: str) -> bool:
    suffix = PurePath(out).suffix.lower()
    if suffix in ("", ".zarr"):
        return False
    from rvdask.files.export import SUFFIXES

    if suffix not in SUFFIXES:
        raise InputError(
            f"out ends in {suffix!r}, which rvdask does not write. Use .zarr or no suffix for a "
            f"store, .rvd for a recipe, or one of {', '.join(SUFFIXES)}."
        )
    return True
