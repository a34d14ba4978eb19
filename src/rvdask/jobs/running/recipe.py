"""A job with every option resolved: all that the pipeline needs in order to run it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rvdask.core.promise import Promise
from rvdask.maps.base import Map, Parameters
from rvdask.samplers.source import Source
from rvdask.store.columns import Beside

if TYPE_CHECKING:
    from rvdask.core.summary import Moments
    from rvdask.engine.graphs import Feed


@dataclass(frozen=True, eq=False)
class Recipe:
    """A source, a map and a promise.

    Attributes
    ----------
    job
        The resolved options, as JSON values and float64 arrays. They are the job's identity,
        and giving them to the same command must resolve to them again, bit for bit: that is
        how a store is mended without the files that it came from. The pipeline adds ``n``,
        ``batches``, ``seed``, ``key``, ``dtype`` and ``chunk_rows``.
    axes
        The dims of one row, each with its labels.
    feed
        The Dask array that the source's rows come from, for a sample that the user has.
    raw
        The raw rows' moments, if resolving the job has measured them already.
    beside
        What the input had beside its values, to be kept along ``sample``.
    restore
        Turns the resulting ``DataArray`` into the kind that the input came in.
    remarks
        Figures that follow from the fitted map, for the result's attributes.
    """

    job: dict[str, Any]
    n: int
    axes: Mapping[str, tuple[str, ...]]
    source: Source
    map: Map
    promise: Promise
    batches: int | None = None
    feed: Feed | None = None
    raw: Moments | None = None
    beside: Beside = field(default_factory=Beside)
    restore: Callable[[Any], Any] = lambda array: array
    remarks: Callable[[Parameters], dict[str, float]] = lambda parameters: {}


@dataclass(frozen=True, eq=False)
class Goal:
    """The part of a `generate` recipe that does not depend on how the raw rows are drawn.

    ``rank`` is the least rank of raw rows from which ``map`` can meet the promise.
    """

    job: dict[str, Any]
    names: tuple[str, ...]
    rank: int
    map: Map
    promise: Promise
