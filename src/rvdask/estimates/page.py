"""Estimates as HTML, with their figures and their style inside it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence

from matplotlib.figure import Figure

from rvdask.core.version import __version__
from rvdask.estimates.result import Estimate, figures, heading, table
from rvdask.reports import plots
from rvdask.reports.page import embedded, template
from rvdask.reports.result import saved_page

_COLOURS = {"mean": plots.INK, "quantile": plots.ORANGE, "shortfall": plots.RED}


def whole_page(estimates: Sequence[Estimate], path: str | os.PathLike[str] | None) -> str:
    """Return the page of some outputs, and save it if there is a path."""
    return saved_page(lambda: render(estimates, whole=True), path)


def render(estimates: Sequence[Estimate], whole: bool) -> str:
    """Return a page's head and body or, for a notebook, a fragment that styles only itself."""
    with plots.styled():
        pictures = [embedded(plots.svg(_histogram(found))) for found in estimates]
    return template("estimates").render(
        shown=zip(estimates, pictures, strict=True),
        whole=whole,
        heading=heading,
        cells=table,
        version=__version__,
    )


def _histogram(found: Estimate) -> Figure:
    """Draw the distribution, and again on a log scale for its tails, with each figure on it."""
    picture = Figure(figsize=(10.4, 3.0))
    edges, shares = found._histogram
    both = picture.subplots(1, 2, sharex=True)
    for axes in both:
        axes.stairs(shares, edges, fill=True, color=plots.BLUE, alpha=0.55)
        for label, figure in figures(found):
            if colour := _COLOURS.get(label.split()[0]):
                axes.axvline(figure.value, color=colour, linewidth=1, label=label.split()[0])
                if not math.isnan(figure.se):
                    axes.axvspan(figure.low, figure.high, color=colour, alpha=0.2, linewidth=0)
        for threshold in found.above:
            axes.axvline(threshold, color=plots.GREY, linestyle="--", label="threshold")
        axes.set(xlim=(edges[0], edges[-1]), xlabel="output")
    both[0].set(ylabel="probability of the bin")
    both[1].set(ylabel="the same, on a log scale", yscale="log")
    lines, labels = both[0].get_legend_handles_labels()
    kinds = dict(zip(labels, lines, strict=True))
    picture.legend(kinds.values(), kinds.keys(), loc="outside upper right", ncols=len(kinds))
    return picture
