"""The command that shows how good a sample is."""

from __future__ import annotations

from typing import Any

import click

from rvdask.api import analysis
from rvdask.cli import params
from rvdask.cli.params import Printed, with_progress
from rvdask.options.signatures import options_of
from rvdask.pipeline.user_options import parse

_OWN = [
    click.Argument(["x"], metavar="STORE_OR_TABLE"),
    click.Option(["--html"], metavar="FILE", help="Also write the report as one HTML page."),
]


@params.command(
    "report", options_of(analysis.report), _OWN, example="sample.zarr --html report.html"
)
def command(given: dict[str, Any]) -> Printed:
    """Compare a sample with its target, and test its distribution.

    The target is the one that the options give, or else the one that a store, a Parquet file
    or a workbook records. Without either, the sample is only tested for being normal.
    """
    page = given.pop("html", None)
    if page is not None:
        from rvdask.reports.saving import report_file

        parse({"input" if name == "x" else name: v for name, v in given.items()} | {"html": page})
        report_file(page)  # A place that is taken is refused before the sample is read.
    report = analysis.report(**with_progress(given))
    if page is None:
        return Printed(report.to_dict(), str(report))
    report.to_html(page)
    return Printed(report.to_dict() | {"html": page}, f"{report}\nWrote {page}")
