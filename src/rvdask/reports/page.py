"""The report as HTML, with its figures and its style inside it."""

from __future__ import annotations

import base64
from importlib.resources import files

import jinja2

from rvdask.core.version import __version__
from rvdask.reports import plots, text
from rvdask.reports.statistics import TAIL
from rvdask.reports.verdict import LEVEL, Judgement


def render(judged: Judgement, whole: bool) -> str:
    """Return a page's head and body or, for a notebook, a fragment that styles only itself."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"plain": text.plain, "figure": text.figure}
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    pictures = {
        name: f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        for name, svg in plots.draw(judged).items()
    }
    return environment.from_string(template).render(
        judged=judged,
        whole=whole,
        pictures=pictures,
        text=text,
        level=LEVEL,
        tail=TAIL,
        most_marginals=plots.MOST_MARGINALS,
        version=__version__,
    )
