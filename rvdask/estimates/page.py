"""Estimates as HTML, with their figures and their style inside it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from rvdask.core.version import __version__
from rvdask.estimates.tables import heading, table
from rvdask.reports import plots
from rvdask.reports.page import embedded, template
from rvdask.reports.result import saved_page

if TYPE_CHECKING:
    from rvdask.estimates.result import Estimate

_COLOURS = {"mean": plots.INK, "quantile": plots.ORANGE, "shortfall": plots.RED}


def whole_page(estimates: Sequence[Estimate], path: str | os.PathLike[str] | None) -> str:
    """Return the page of some outputs, and save it if there is a path."""
    return saved_page(lambda: render(estimates, whole=True), path)


def render(estimates: Sequence[Estimate], whole: bool) -> str:
    """Return a page's head and body or, for a notebook, a fragment that styles only itself."""
    with plots.styled():
        pictures = [
            [embedded(plots.svg(_histogram(found, scale))) for scale in ("linear", "log")]
            if found._found.histograms and not found._output.shape
            else []
            for found in estimates
        ]
    return template("estimates").render(
        shown=zip(estimates, pictures, strict=True),
        whole=whole,
        heading=lambda found: heading(found._found),
        cells=lambda found: table(found._found),
        version=__version__,
    )


def _histogram(found: Estimate, scale: str) -> Figure:
    """Draw the distribution with each figure on it. A log scale shows its tails."""
    picture = Figure(figsize=(plots.WIDTH, 2.8))
    assert found._found.histograms
    axes, ((edges,), (shares,)) = picture.subplots(), found._found.histograms
    axes.stairs(shares, edges, fill=True, color=plots.BLUE, alpha=0.55)
    for key in found._found.figures:
        if colour := _COLOURS.get(key[0]):
            figure = found._interval(key)
            axes.axvline(figure.value, color=colour, linewidth=1, label=key[0])
            if not math.isnan(figure.se):
                axes.axvspan(figure.low, figure.high, color=colour, alpha=0.2, linewidth=0)
    for threshold in found.above:
        axes.axvline(threshold, color=plots.GREY, linestyle="--", label="threshold")
    margin = 0.03 * (edges[-1] - edges[0])
    axes.set(xlim=(edges[0] - margin, edges[-1] + margin), xlabel="output", yscale=scale)
    axes.set_ylabel("probability, on a log scale" if scale == "log" else "probability")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    # The usual labels of a log scale are formulas, which our style leaves as raw text.
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    lines, labels = axes.get_legend_handles_labels()
    kinds = dict(zip(labels, lines, strict=True))
    picture.legend(
        kinds.values(),
        kinds.keys(),
        loc="outside upper right",
        ncols=len(kinds),
        handlelength=1.2,
        columnspacing=1.0,
    )
    return picture
