"""The page's figures, each as SVG whose text the browser sets, in whatever script it is."""

from __future__ import annotations

import io
import math
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.core.errors import ignored_warnings
from rvdask.core.grid import titled
from rvdask.core.text import one_line
from rvdask.reports.battery import KINDS
from rvdask.reports.statistics import TAIL
from rvdask.reports.text import BY_CONSTRUCTION, figure
from rvdask.reports.verdict import Judgement

BLUE, ORANGE, RED, INK, GREY, PALE = (
    "#2f6db5",
    "#e08a1e",
    "#c8372d",
    "#222b36",
    "#8a94a0",
    "#e6ebf1",
)
_MOST_FIELDS, _MOST_LABELS, _MOST_NUMBERS, _MOST_CELLS = 8, 16, 7, 250
#: No figure is wider than this, in inches, so that a phone can show its text. The page sets
#: several side by side where there is room.
WIDTH = 4.4
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "rvdask",
    "text.parse_math": False,  # A name with dollar signs is not a formula.
    "font.size": 9,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
#: matplotlib has one set of settings for the process. A page that began while another was being
#: drawn would take that one's style for the user's, and put it back at the end.
_settings_lock = threading.RLock()


def draw(judged: Judgement) -> dict[str, list[bytes]]:
    """Return the figures of each kind, of which a sample may have none."""
    with styled():
        makers = maps, traces, spectrum, heat_maps, marginals, scatter, chances
        return {make.__name__: list(map(svg, make(judged))) for make in makers}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures in our own style, whatever the user's is."""
    with (
        _settings_lock,
        matplotlib.style.context(["default", _STYLE]),
        ignored_warnings("Glyph|Matplotlib currently does not support"),
    ):
        yield


def svg(picture: Figure) -> bytes:
    """Return a figure as SVG, which is the same each time."""
    stream = io.BytesIO()
    picture.savefig(stream, format="svg", metadata={"Date": None})
    return stream.getvalue()


def shortened(name: str, most: int) -> str:
    """Shorten a name in its middle, since long names often differ only at their ends.

    >>> shortened("lat=35.0, lon=110.0", 16)
    'lat=35.0…n=110.0'
    """
    name, start = one_line(name), most // 2
    return name if len(name) <= most else f"{name[:start]}…{name[start + 1 - most :]}"


def maps(judged: Judgement) -> Iterator[Figure]:
    """Draw the mean and the sd of each field that has a plane."""
    if judged.maps is None:
        return
    grid = judged.maps.grid
    for title, values in judged.maps.figures.items():
        for array in grid.labelled(grid.spread(values))[:_MOST_FIELDS]:
            if array.ndim > 1:
                yield cell_map(f"{title} of {titled(array.name, array.attrs)}", array)


def cell_map(title: str, array: Any) -> Figure:
    """Draw the last two dims of a ``DataArray``, at the start of any others. NaN is left grey."""
    *others, down, across = array.dims
    plane, picture = array.isel(dict.fromkeys(others, 0)), Figure(figsize=(WIDTH, 3.2))
    axes = picture.subplots()
    places = [_places_along(plane, dim) for dim in (across, down)]
    mesh = axes.pcolormesh(*places, plane.values, shading="nearest", rasterized=True)
    picture.colorbar(mesh)
    at = "".join(f", first {dim}" for dim in others)
    axes.set_title(one_line(title + at, 50), fontweight="bold")
    x, y = (one_line(titled(dim, plane[dim].attrs), 40) for dim in (across, down))
    axes.set(xlabel=x, ylabel=y, facecolor=PALE)
    return picture


def _places_along(array: Any, dim: str) -> Any:
    """Return a dim's coordinate if it is numbers in order, and otherwise its positions."""
    values = array[dim].values
    if values.dtype.kind in "fiu" and abs(np.sign(np.diff(values * 1.0)).sum()) == len(values) - 1:
        return values
    return np.arange(len(values))


def traces(judged: Judgement) -> Iterator[Figure]:
    """Draw the first few paths of the table's variables, over the target's mean and its bands."""
    if judged.evidence.whole is None:
        return
    for variable in judged.reference.traces(judged.evidence.whole, judged.shown):
        times, drawn, mean, sd = variable.times, variable.values, variable.mean, variable.sd
        picture = Figure(figsize=(WIDTH, 2.6))
        axes = picture.subplots()
        for reach in 1.96, 1.0:
            axes.fill_between(times, mean - reach * sd, mean + reach * sd, fc=GREY, alpha=0.18)
        axes.plot(times, drawn[:, 1:], color=BLUE, linewidth=0.6, alpha=0.45)
        axes.plot(times, drawn[:, 0], color=ORANGE, linewidth=1.0)
        axes.plot(times, mean, "--", color=INK, linewidth=1.1)
        axes.set_title(shortened(variable.name, 40), fontweight="bold")
        axes.margins(x=0)
        axes.set_xlabel("time")
        yield picture


def spectrum(judged: Judgement) -> Iterator[Figure]:
    """Draw the whitened eigenvalues in their usual range."""
    values, before = judged.defects.eigenvalues, judged.before
    if not (len(values) and judged.reference.has_corr):
        return
    picture = Figure(figsize=(WIDTH, 2.6))
    axes = picture.subplots()
    if usual := judged.eigenvalue_range:
        axes.axhspan(*usual, color=PALE, label="usual")
    axes.axhline(1, color=GREY, linewidth=0.8)
    shown = [(before.eigenvalues, ORANGE, "before")] if before else []
    for series, colour, name in [*shown, (values, BLUE, "corrected" if before else "sample")]:
        size = 6 if len(series) <= 30 else 2.5
        axes.plot(1 + np.arange(len(series)), series, "o", ms=size, color=colour, label=name)
    low, high = axes.get_ylim()
    axes.set(xlabel="axis, longest first", ylabel="whitened eigenvalue")
    axes.set(xlim=(0.5, len(values) + 0.5), ylim=(min(low, 1 - 1e-4), max(high, 1 + 1e-4)))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    picture.legend(loc="outside upper right", ncols=3, handletextpad=0.4, columnspacing=1.2)
    yield picture


def heat_maps(judged: Judgement) -> Iterator[Figure]:
    """Draw the target's correlations, the sample's, and the covariance's errors."""
    reference, before = judged.reference, judged.before
    if len(reference.names) < 2:
        return
    errors = [("Covariance error, before", before.cov_errors)] if before else []
    title = "Covariance error, corrected" if before else "Covariance error"
    errors.append((title, judged.defects.cov_errors))
    # One scale for all errors, on which an exact sample is blank and not magnified rounding.
    reach = max(*(np.abs(e).max() for _, e in errors), 0.1 / math.sqrt(reference.count))
    names = [shortened(name, 16) for name in reference.names]
    covariances = [("Target", reference.cov), ("Achieved", judged.moments.cov)]
    if not reference.has_corr:
        covariances, errors = covariances[1:], []
    for title, cov in covariances:
        corr = cov * outer(reciprocal(np.sqrt(np.diag(cov).clip(min=0))))
        picture = _heat_map(f"{title}\ncorrelations", corr, names, 1.0, "RdBu_r")
        if len(names) <= _MOST_NUMBERS:
            _write_cells(picture.axes[0], corr)
        yield picture
    for title, matrix in errors:
        title = f"{title}\nat most {figure(np.abs(matrix).max())}"
        yield _heat_map(title, matrix, names, reach, "PuOr_r")


def _heat_map(
    title: str, matrix: Array, names: Sequence[str], reach: float, colours: str
) -> Figure:
    picture = Figure(figsize=(2.9, 3.5))
    axes = picture.subplots()
    k = len(names)
    starts = np.arange(0, k, -(-k // _MOST_CELLS))
    high, low = (
        extreme.reduceat(extreme.reduceat(matrix, starts), starts, axis=1)
        for extreme in (np.maximum, np.minimum)
    )
    cells = np.where(high >= -low, high, low)  # A cell for several entries shows the largest.
    extent = (-0.5, k - 0.5, k - 0.5, -0.5)
    image = axes.imshow(
        cells, colours, vmin=-reach, vmax=reach, interpolation="none", extent=extent
    )
    bar = picture.colorbar(image, location="bottom", shrink=0.9, aspect=26)
    bar.ax.xaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    bar.ax.xaxis.set_major_formatter("{x:.3g}")
    bar.ax.set_frame_on(False)
    ticks = range(0, k, 1 if k <= _MOST_LABELS else -(-k // 8))
    labels = [names[tick] for tick in ticks]
    upright = sum(map(len, labels)) + len(labels) <= 24
    axes.set_xticks(ticks, labels, rotation=0 if upright else 90, fontsize=8)
    axes.set_yticks(ticks, labels, fontsize=8)
    axes.tick_params(length=0)
    axes.set_title(title)
    axes.spines[:].set(visible=True, color=PALE)
    return picture


def _write_cells(axes: Axes, corr: Array) -> None:
    for (i, j), value in np.ndenumerate(corr):
        text, colour = f"{round(value, 2) + 0.0:.2f}", "white" if abs(value) > 0.6 else INK
        size = 9 if len(corr) < 5 else 6.5
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=size)


def marginals(judged: Judgement) -> Iterator[Figure]:
    """Draw each of the table's variables: a histogram, above a Q-Q plot if it is tested."""
    reference = judged.reference
    tests = [test for test in judged.tests if test.kind == "marginal"]
    series_of = {int(j): series for series, j in enumerate(reference.single)}
    for j in judged.shown:
        if (series := series_of.get(j)) is not None:
            picture, (above, below) = _stacked(2)
            colour = RED if tests[series].pvalue < judged.threshold else BLUE
            _histogram(above, judged, j, colour)
            _quantiles(below, judged, series, colour)
            yield picture
        elif reference.sd[j]:
            picture, (axes,) = _stacked(1)
            _histogram(axes, judged, j, BLUE)
            yield picture


def _stacked(count: int) -> tuple[Figure, list[Axes]]:
    """Return small plots, one above another, in fixed places so that a row of them lines up."""
    height = 0.4 + 1.55 * count
    picture = Figure(figsize=(2.3, height), layout="none")  # type: ignore[arg-type]
    bottoms = (0.45 + 1.55 * row for row in reversed(range(count)))
    return picture, [picture.add_axes((0.2, b / height, 0.72, 1.1 / height)) for b in bottoms]


def _histogram(axes: Axes, judged: Judgement, component: int, colour: str) -> None:
    edges, bars = judged.scanner.edges[component], judged.evidence.bars[component]
    found, expected = bars[1:-1] / bars.sum(), np.diff(judged.reference.cdf(component, edges))
    middles, taken = (edges[1:] + edges[:-1]) / 2, (found > 0) | (expected > 1e-4)
    grid = judged.reference.grids.get(component)
    if grid:
        width = 0.8 * np.diff(middles[taken] if taken.sum() > 1 else middles).min()
        axes.bar(middles[taken], found[taken], width, color=colour, alpha=0.45)
        axes.plot(middles[taken], expected[taken], "o", ms=2.4, color=INK)
    else:
        axes.stairs(found, edges, fill=True, color=colour, alpha=0.45)
        axes.plot(middles, expected, color=INK, linewidth=1.1)
        if taken.any():
            axes.set_xlim(edges[:-1][taken][0], edges[1:][taken][-1])
    lines = textwrap.wrap(one_line(judged.reference.names[component]), 22)
    title = "\n".join([*lines[:1], shortened(" ".join(lines[1:]), 22)]).strip()
    axes.set_title(title, fontweight="bold", fontsize=9, y=1)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=grid[1] >= 1) if grid else MaxNLocator(3))


def _quantiles(axes: Axes, judged: Judgement, series: int, colour: str) -> None:
    resolved = min(judged.effective_count, (judged.scanner.binning.bins or math.inf) / 4)
    reach = -special.ndtri(0.5 / max(resolved, 2))
    normal = np.linspace(-reach, reach, min(41, judged.moments.count))
    found = judged.ecdf.quantiles(series, special.ndtr(normal))
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.plot(normal, special.ndtri(found.clip(1e-16, 1 - 1e-16)), "o", ms=2.6, color=colour)
    axes.set(xlabel="normal quantile", ylabel="score")
    axes.locator_params(nbins=4, integer=True)


def scatter(judged: Judgement) -> Iterator[Figure]:
    """Draw two variables, with the outliers and the ellipses of the target and the sample."""
    reference, pair, evidence = judged.reference, judged.scanner.plotted, judged.evidence
    if pair[0] == pair[1]:
        return
    picture = Figure(figsize=(WIDTH, 3.8))
    axes = picture.subplots()
    dots, far = evidence.dots.T, evidence.far[:, 2:].T
    axes.plot(*dots, "o", ms=2.6, mew=0, alpha=0.4, color=BLUE, label="rows")
    if far.size:
        axes.plot(*far, "o", ms=4, mfc="none", mew=0.8, color=RED, label="worst outliers")
    rings = (judged.moments, ORANGE, "-", "sample"), (reference, INK, "--", "target")
    for moments, colour, dashes, whose in rings if reference.has_corr else rings[:1]:
        ring = _ellipse(moments.cov[np.ix_(pair, pair)])
        for radius, name in (1.0, whose), (math.sqrt(special.chdtri(2, TAIL)), None):
            points = moments.mean[pair] + radius * ring
            axes.plot(*points.T, dashes, color=colour, linewidth=1.4, label=name)
    across, down = (shortened(reference.names[j], 48) for j in pair)
    axes.set(xlabel=across, ylabel=down)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    picture.legend(loc="outside upper center", ncols=4, handletextpad=0.3, columnspacing=0.8)
    yield picture


def _ellipse(cov: Array) -> Array:
    """Return points at a Mahalanobis distance of 1."""
    (sx, sy), angles = np.sqrt(np.diag(cov).clip(min=0)), np.linspace(0, 2 * np.pi, 121)
    lag = math.acos(np.clip(cov[0, 1] / (sx * sy), -1, 1)) if sx * sy else 0.0
    return np.column_stack([sx * np.cos(angles), sy * np.cos(angles - lag)])


def chances(judged: Judgement) -> Iterator[Figure]:
    """Draw every test's p-value, in a row for each kind."""
    kinds = [kind for kind in KINDS if any(test.kind == kind for test in judged.tests)]
    if not kinds:
        return
    picture = Figure(figsize=(WIDTH, 0.7 + 0.36 * len(kinds)))
    axes = picture.subplots()
    for row, kind in enumerate(kinds):
        tests = [test for test in judged.tests if test.kind == kind]
        axes.axhspan(row - 0.4, row + 0.4, color=PALE, alpha=0.6, linewidth=0)
        if tests[0].forced:
            axes.text(0.5, row, BY_CONSTRUCTION, ha="center", va="center", style="italic")
            continue
        pvalues = np.array([test.pvalue for test in tests])
        heights = row + 0.5 * ((0.5 + np.arange(len(tests)) * 0.618034) % 1 - 0.5)
        failed = pvalues < judged.threshold
        for which, colour in (~failed, BLUE), (failed, RED):
            axes.plot(pvalues[which], heights[which], "o", ms=5, mew=0, alpha=0.75, color=colour)
    axes.set_yticks(range(len(kinds)), [kind.replace("_", " ") for kind in kinds])
    axes.set(xlim=(-0.01, 1.01), ylim=(len(kinds) - 0.5, -0.5), xlabel="p-value")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    yield picture
