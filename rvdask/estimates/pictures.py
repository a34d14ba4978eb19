"""The pictures on an estimate's page: histograms of one output, and plots or maps of many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure as Picture
from matplotlib.ticker import MaxNLocator, NullFormatter

from rvdask.core.arrays import Array
from rvdask.core.grid import titled
from rvdask.core.text import one_line
from rvdask.estimates.findings import Findings
from rvdask.estimates.intervals import Figure
from rvdask.estimates.tables import entry_name, label_of, leading_figures
from rvdask.model.outputs import Output
from rvdask.reports import plots

#: The most outputs that are each named on a plot.
MOST_NAMED = 30
#: The most figures of an array that are drawn, the most points of a curve, and of named ticks.
_MOST_FIGURES, _MOST_POINTS, _MOST_TICKS = 4, 1000, 8
_COLOURS = {"mean": plots.INK, "quantile": plots.ORANGE, "shortfall": plots.RED}


class _Dim(NamedTuple):
    """A dim of an output. ``labels`` are those that cannot be placed on a scale, such as text."""

    name: str
    places: Any
    labels: Sequence[str] | None = None


def pictures_of(found: Findings) -> list[Picture]:
    """Draw one output, which may be an array, or a difference of two."""
    output, is_difference = found.form.outputs[0], found.histograms is None
    if not output.shape:
        return (
            _changes(found) if is_difference else [_histogram(found, s) for s in ("linear", "log")]
        )
    dims, pictures = _dims(output), []
    for key in leading_figures(found)[:_MOST_FIGURES]:
        figure, title = found.figures[key], label_of(key)
        if len(dims) == 2:
            title += f", se up to {np.nanmax(figure.se):.2g}" if np.any(figure.se > 0) else ""
            picture = _map(figure.value, dims[0], dims[1], is_difference)
        elif len(figure.value) <= MOST_NAMED and (len(dims) != 1 or _is_list(dims[0], output)):
            names = [entry_name(output, i) for i in range(len(figure.value))]
            picture = _dots(figure, names, is_difference)
        else:
            picture = _curve(figure, dims[0] if len(dims) == 1 else None, is_difference)
        picture.axes[0].set_title(f"change in {title}" if is_difference else title)
        pictures.append(picture)
    return pictures


def _dims(output: Output) -> list[_Dim]:
    """Return the dims that are longer than 1."""
    dims = []
    for i, size in enumerate(output.shape):
        dim = _Dim(f"index along axis {i}", np.arange(size))
        if output.labels is not None:
            name = output.labels.dims[i]
            title = titled(name, output.labels[name].attrs)
            index, dim = output.labels.get_index(name), dim._replace(name=one_line(title, 40))
            is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
            if index.dtype.kind in "iufM" and index.is_unique and is_ordered:
                dim = dim._replace(places=index.to_numpy())
            else:
                dim = dim._replace(labels=[plots.shortened(str(label), 12) for label in index])
        dims += [dim] if size > 1 else []
    return dims


def _is_list(dim: _Dim, output: Output) -> bool:
    """Tell outputs that have nothing to do with their neighbours from those along a scale."""
    return dim.labels is not None or output.labels is None


def _new(height: float = 2.8) -> tuple[Picture, Axes]:
    picture = Picture(figsize=(plots.WIDTH, height))
    return picture, picture.subplots()


def _in_plain_numbers(axis: Axis) -> None:
    """Write each tick in full, since an offset or a power of ten in a corner is easily missed."""
    axis.set_major_locator(MaxNLocator(4))
    axis.set_major_formatter("{x:,.9g}")


def _dots(figure: Figure, names: Sequence[str], is_difference: bool) -> Picture:
    picture, axes = _new(0.9 + 0.17 * len(names))
    places = np.arange(len(names))
    if is_difference:
        axes.axvline(0, color=plots.GREY, linewidth=1)
    axes.hlines(places, figure.low, figure.high, color=plots.BLUE, linewidth=1.5)
    axes.plot(figure.value, places, "o", color=plots.BLUE, markersize=3.5)
    axes.set_yticks(places, [plots.shortened(name, 24) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), axisbelow=True)
    axes.grid(axis="y", color=plots.PALE)
    _in_plain_numbers(axes.xaxis)
    return picture


def _changes(found: Findings) -> list[Picture]:
    """Draw the differences of one output's figures. Chances have a scale of their own."""
    pictures = []
    for are_chances in False, True:
        if keys := [key for key in found.figures if (key[0] == "above") == are_chances]:
            parts = zip(*(found.figures[key] for key in keys), strict=True)
            joined = Figure(*(np.concatenate(part, axis=-1) for part in parts))
            pictures.append(_dots(joined, [*map(label_of, keys)], is_difference=True))
    return pictures


def _curve(figure: Figure, dim: _Dim | None, is_difference: bool) -> Picture:
    """Draw a figure along its dim or, if that is no scale, from the least to the greatest."""
    picture, axes = _new()
    order = np.arange(len(figure.value))
    if dim is None or dim.labels is not None:
        dim, order = _Dim("outputs, in order of this figure", order + 1), np.argsort(figure.value)
    # A long curve is drawn by the ends of each stretch of it, so that no spike is lost.
    starts = np.arange(0, len(order), -(-len(order) // _MOST_POINTS))
    places, value = dim.places[starts], figure.value[order]
    low = np.fmin.reduceat(np.fmin(figure.low[order], value), starts)
    high = np.fmax.reduceat(np.fmax(figure.high[order], value), starts)
    if is_difference:
        axes.axhline(0, color=plots.GREY, linewidth=1)
    axes.fill_between(places, low, high, color=plots.BLUE, alpha=0.3, linewidth=0)
    axes.plot(places, value[starts], color=plots.BLUE, linewidth=1.2)
    _label(axes.xaxis, dim)
    _in_plain_numbers(axes.yaxis)
    return picture


def _map(values: Array, down: _Dim, across: _Dim, is_difference: bool) -> Picture:
    picture, axes = _new(3.4)
    cells = axes.pcolormesh(
        across.places,
        down.places,
        values.reshape(len(down.places), -1),
        cmap="RdBu_r" if is_difference else "viridis",
        norm=CenteredNorm() if is_difference else None,
        rasterized=True,
    )
    _in_plain_numbers(picture.colorbar(cells).ax.yaxis)
    _label(axes.xaxis, across)
    _label(axes.yaxis, down)
    return picture


def _label(axis: Axis, dim: _Dim) -> None:
    axis.set_label_text(dim.name)
    if dim.labels is not None:
        step = -(-len(dim.labels) // _MOST_TICKS)
        axis.set_ticks(dim.places[::step], dim.labels[::step])
    elif dim.places.dtype.kind in "iu":
        axis.set_major_locator(MaxNLocator(6, integer=True))
    if axis is axis.axes.xaxis and (dim.labels is not None or dim.places.dtype.kind not in "iuf"):
        axis.set_tick_params(rotation=45)


def _histogram(found: Findings, scale: str) -> Picture:
    """Draw the distribution with each figure on it. A log scale shows its tails."""
    assert found.histograms
    (picture, axes), ((edges,), (shares,)) = _new(), found.histograms
    axes.stairs(shares, edges, fill=True, color=plots.BLUE, alpha=0.55)
    for (kind, at), figure in found.figures.items():
        if colour := _COLOURS.get(kind):
            axes.axvline(figure.value[0], color=colour, linewidth=1, label=kind)
            if not np.isnan(figure.se[0]):
                axes.axvspan(figure.low[0], figure.high[0], color=colour, alpha=0.2, linewidth=0)
        elif at is not None:
            axes.axvline(at, color=plots.GREY, linestyle="--", label="threshold")
    margin = 0.03 * (edges[-1] - edges[0])
    axes.set(xlim=(edges[0] - margin, edges[-1] + margin), xlabel="output", yscale=scale)
    axes.set_ylabel("probability, on a log scale" if scale == "log" else "probability")
    _in_plain_numbers(axes.xaxis)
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
