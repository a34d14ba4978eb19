"""The command that runs a model over a sample."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from rvdask.api import analysis
from rvdask.cli import params
from rvdask.cli.params import Printed, with_progress
from rvdask.options.signatures import options_of

if TYPE_CHECKING:
    from rvdask.estimates.job import Answer
    from rvdask.estimates.result import Estimate
    from rvdask.options import Options


@params.command(
    "estimate",
    options_of(analysis.estimate),
    [click.Argument(["x"], metavar="SAMPLE")],
    example="sample.zarr --model 0.6,0.4 --quantiles 0.99",
)
def command(given: dict[str, Any]) -> Printed:
    """Run a model over a sample, and give figures with standard errors.

    SAMPLE is a store, a recipe or a table. The model is a function in a Python file, from a block
    of rows to one number for each, or a vector of weights for their sum.
    """
    given.setdefault("model", None)  # Which is refused by name.
    found = analysis.estimate(**with_progress(given))
    return _with_page(_figures(found), given.get("html"))


def summarise_job(answer: Answer, options: Options) -> Printed:
    """Return a job's figures, with what tells its runs apart and where its files went."""
    from rvdask.cli.summary import HEADINGS
    from rvdask.files.store.locate import absolute

    said, drawn = _figures(answer.figures), answer.drawn
    streams = drawn.model.streams if drawn else None
    stream = {"key": options.key, "seed": streams.seed if streams else None}
    lines = [said.text]
    if named := [f"{name} {value}" for name, value in stream.items() if value is not None]:
        lines.append(f"The sample is that of {' and '.join(named)}.")
    if drawn and drawn.out:
        lines.append(f"{HEADINGS[drawn.status]} {drawn.out}")
    run = {"status": "estimated", **stream, "out": drawn.out if drawn else None, "html": None}
    page = options.html and absolute(options.html)
    return _with_page(Printed(run | said.json, "\n".join(lines)), page)


def _figures(found: Estimate | dict[Any, Estimate]) -> Printed:
    """Return what there is to say of one output, or of several."""
    if not isinstance(found, dict):
        return Printed(found.to_dict(), str(found))
    outputs = {str(name): each.to_dict() for name, each in found.items()}
    return Printed({"outputs": outputs}, "\n\n".join(map(str, found.values())))


def _with_page(said: Printed, page: str | None) -> Printed:
    if page is None:
        return replace(said, is_only_copy=True)
    return Printed(said.json | {"html": page}, f"{said.text}\nWrote {page}")
