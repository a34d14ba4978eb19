"""The command that runs a model over a sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from rvdask import api
from rvdask.cli import params
from rvdask.cli.params import Printed, with_progress
from rvdask.options.signatures import options_of

if TYPE_CHECKING:
    from rvdask.estimates.result import Estimate

_OWN = [
    click.Argument(["x"], metavar="SAMPLE"),
    click.Option(["--html"], metavar="FILE", help="Also write the estimate as one HTML page."),
]


@params.command("estimate", options_of(api.estimate), _OWN)
def command(given: dict[str, Any]) -> Printed:
    """Run a model over a sample, and give figures with standard errors.

    SAMPLE is a store, a recipe or a table. The model is a function in a Python file, from a block
    of rows to one number for each, or a vector of weights for their sum.
    """
    given.setdefault("model", None)  # Which is refused by name.
    page = given.pop("html", None)
    if page is None:
        return printed(api.estimate(**with_progress(given)))

    from rvdask.estimates.page import whole_page
    from rvdask.reports.result import page_file

    page_file(page)  # A place that cannot be written is refused before the model is run.
    found = api.estimate(**with_progress(given))
    whole_page(list(found.values()) if isinstance(found, dict) else [found], page)
    said = printed(found)
    return Printed(said.json | {"html": page}, f"{said.text}\nWrote {page}")


def printed(found: Estimate | dict[Any, Estimate]) -> Printed:
    """Return what there is to say of one output, or of several."""
    if not isinstance(found, dict):
        return Printed(found.to_dict(), str(found))
    outputs = {str(name): each.to_dict() for name, each in found.items()}
    return Printed({"outputs": outputs}, "\n\n".join(map(str, found.values())))
