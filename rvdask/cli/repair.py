"""The command that writes the nearest valid matrix."""

from __future__ import annotations

from typing import Any

import click

from rvdask.api import targets
from rvdask.cli import params
from rvdask.cli.params import Printed
from rvdask.options.signatures import options_of, reworded
from rvdask.pipeline.user_options import parse

_OPTIONS = options_of(targets.nearest_correlation) | reworded(
    "overwrite", "Replace the output if it exists."
)
_OUT = click.Option(["-o", "--out", "to"], metavar="FILE", help="A .csv, .npy, .parquet or .xlsx.")


@params.command(
    "repair",
    _OPTIONS,
    [click.Argument(["file"]), _OUT],
    example='"1,1,0; 1,1,1; 0,1,1" -o valid.csv',
)
def command(given: dict[str, Any]) -> Printed:
    """Write the valid matrix that is nearest to the one in FILE.

    A covariance keeps its variances. In --fixed, semicolons separate blocks, and a..d is
    a run of names: "A,B,C; F..K".
    """
    from rvdask.target.repair import repair_to_file

    options = parse({"input": given.pop("file"), "out": given.pop("to", None), **given})
    out, result = repair_to_file(options.input, options)
    pair, old, new = result.largest_change()
    figures = {
        "status": "written",
        "out": out,
        "distance": result.distance,
        "largest_change": abs(new - old),
        "largest_change_at": list(pair) if result.changed else None,
    }
    return Printed(figures, f"{result}\nWrote {out}")
