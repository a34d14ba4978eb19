"""The commands that take a store."""

from __future__ import annotations

from typing import Any

import click

from rvdask.api import stores
from rvdask.cli.params import CHECK_FAILED, Printed, check_lasting, command, with_progress
from rvdask.core.text import byte_size
from rvdask.options.signatures import options_of
from rvdask.pipeline.user_options import parse

_STORE = click.Argument(["store"])
_EXPORT_OPTIONS = {name: o for name, o in options_of(stores.export).items() if name != "out"}


@command("verify", options_of(stores.verify), [_STORE], example="sample.zarr")
def verify(given: dict[str, Any]) -> Printed:
    """Check every chunk of a store, or the probe rows of a recipe, and the moments."""
    from rvdask.cli.summary import describe_error

    result = stores.verify(**with_progress(given))
    names = "ok", "max_error", "tolerance", "problems", "checks"
    figures = {name: getattr(result, name) for name in names}
    if result.ok:
        error = describe_error(result.max_error, result.tolerance)
        found = f"passes. {result._scope}" if result._scope else "is intact."
        return Printed(figures, f"{given['store']} {found}\n  error   {error}")
    lines = [f"{given['store']} fails:", *(f"  {problem}" for problem in result.problems)]
    if "values" in result.checks:
        lines.append("It is a copy. To repair it, copy it again from its source.")
    elif result._remedy:
        figures["mend"] = result._remedy
        needs = " (add --set storage_options=...)" if "storage_options" in given else ""
        lines.append(f"To repair it{needs}: {result._remedy}")
    else:
        lines.append("To repair it, run the job that wrote it again, with overwrite and its seed.")
    return Printed(figures, "\n".join(lines), CHECK_FAILED)


@command(
    "export", _EXPORT_OPTIONS, [_STORE, click.Argument(["file"])], example="sample.zarr sample.csv"
)
def export(given: dict[str, Any]) -> Printed:
    """Copy a store or a recipe into a .csv, .npy, .parquet, .xlsx or .nc file."""
    from rvdask.cli.summary import HEADINGS
    from rvdask.pipeline import existing

    given["input"], given["out"] = given.pop("store"), given.pop("file")
    check_lasting(given["out"])
    status, store = existing.export(parse(with_progress(given)))
    layout = store.record.layout
    figures = {"status": status, "out": given["out"], "bytes": layout.nbytes}
    shape = " x ".join(f"{size:,}" for size in layout.shape)
    heading = f"{HEADINGS[status]} {given['out']}"
    return Printed(figures, f"{heading}: {shape}, {byte_size(layout.nbytes)} of values")
