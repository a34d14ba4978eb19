"""The report as HTML, with its figures and its style inside it."""

from __future__ import annotations

import base64

import jinja2

from rvdask.core.display import html_table
from rvdask.core.text import one_line
from rvdask.core.version import __version__
from rvdask.reports import plots, text
from rvdask.reports.checks import LEVEL
from rvdask.reports.statistics import TAIL
from rvdask.reports.verdict import Judgement


def render(judged: Judgement, whole: bool, group: str | None = None) -> str:
    """Return a page's head and body or, for a notebook, a fragment that styles only itself.

    The fragment of a ``group`` folds away all but its verdict and its variables.
    """
    pictures = {kind: list(map(embedded, svgs)) for kind, svgs in plots.draw(judged).items()}
    return template("reports").render(
        judged=judged,
        whole=whole,
        group=group,
        pictures=pictures,
        text=text,
        level=LEVEL,
        tail=TAIL,
        version=__version__,
    )


def template(package: str, name: str = "page.html") -> jinja2.Template:
    """Return a page of one of our packages. All that is put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rvdask", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"one_line": one_line, "figure": text.figure}
    environment.globals["html_table"] = html_table
    return environment.get_template(f"{package}/{name}")


def embedded(svg: bytes) -> str:
    """Return a figure as the source of an image."""
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
