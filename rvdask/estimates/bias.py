"""Intervals that hold a distribution's true figures, for a sample whose own rows cannot give them.

Exact rows bias a figure, and batches cannot show an error that they share. One exact or evenly
spread sample has no independent parts at all. So the model is run again, on unbiased rows of the
same distribution, and each interval holds both the sample's value and that estimate's interval.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.labels import places_by_name
from rvdask.core.layout import Pieces, Span
from rvdask.core.recorded_job import RecordedJob
from rvdask.engine.executor import Engine
from rvdask.estimates.comparing import allowing_for_bias
from rvdask.estimates.design import principal_map
from rvdask.estimates.drawn import BATCHES, DEFAULT_CALLS, estimate_drawn
from rvdask.estimates.findings import SD, Asked, Findings
from rvdask.estimates.independence import jobs_in
from rvdask.estimates.runner import Runner
from rvdask.kinds import model_of
from rvdask.model import Model
from rvdask.model.raw_map import RawMap
from rvdask.pipeline.fit import fit
from rvdask.pipeline.to_xarray import model_behind
from rvdask.sample.runs import rows_of
from rvdask.sample.sample import Sample
from rvdask.sampling.streams import Streams

#: A batch this long has no bias to speak of: that falls as 1/n, and the standard error as its root.
_UNBIASED_ROWS = 2**20
#: How many rows are drawn again, to check that a sample in memory or in a file is unchanged.
_COMPARED_ROWS = 8
_MEASURED = "The intervals allow for the error of these rows, measured against {:,} unbiased ones."
_UNMEASURED = (
    "Exact rows bias a figure, and that bias could not be measured, because these rows may have "
    "changed since they were drawn. Give the whole sample as it was drawn, or a Distribution."
)


def with_true_intervals(
    found: Findings,
    sample: Sample,
    given: object,
    runner: Runner,
    asked: Asked,
    max_calls: int | None,
) -> Findings:
    """Return a sample's figures with intervals that allow for its bias, if it may have any.

    ``given`` is the sample as the user gave it, or None if options have changed its rows.
    """
    job, count, known = sample.schema.job, found.calls, found.known
    if job is None or not job.is_drawn or not known.needs_other_rows:
        return found
    if sample.n >= _UNBIASED_ROWS and known.units == "batches":
        return found
    # A weighted sum costs next to nothing, while a function is run no more than twice as often.
    weights, engine = runner.model.weights, runner.engine
    least = 0 if weights is None else min(2**22 // weights.size, DEFAULT_CALLS)
    budget = max(count if sample.n < _UNBIASED_ROWS else _UNBIASED_ROWS, least, 2 * BATCHES)
    budget = budget if max_calls is None else min(budget, max_calls - count)
    raw_map = (
        _map_behind(sample, given, engine) if given is not None and budget >= BATCHES else None
    )
    if raw_map is None:
        said = (_UNMEASURED,) if known.is_exact and known.units == "batches" else ()
        return replace(found, remarks=(*found.remarks, *said))
    first = jobs_in(sample, job)[0]
    streams = Streams(first["seed"], f"{first.get('key', '')}/unbiased")
    unbiased = estimate_drawn(raw_map, runner, asked, streams, budget)
    kept = [remark for remark in found.remarks if remark != known.remark]
    remarks = tuple(filter(None, [known.pooling, _MEASURED.format(unbiased.count), *kept]))
    found = replace(found, calls=found.calls + unbiased.calls, remarks=remarks)
    return allowing_for_bias(found, unbiased, found.figures[SD].value)


def _map_behind(sample: Sample, given: object, engine: Engine) -> RawMap | None:
    """Return the map of the distribution that a sample's rows were drawn from, if that is sure."""
    try:
        whole = model_behind(given)
        models = _models(sample, whole)
        if not models or (places := _places_in_model(sample, models[0])) is None:
            return None
        if not (whole or sample.store or _starts_as_drawn(sample, models[0], places, engine)):
            return None
        populations = [getattr(model, "population", None) for model in models]
        maps = [principal_map(population, engine) for population in populations if population]
    except InputError:  # The job names something that is not at hand, or has no inexact form.
        return None
    if len(maps) < len(models):
        return None
    joint = maps[0] if len(maps) == 1 else _pooled(maps, [model.layout.n for model in models])
    if places == list(range(math.prod(joint.row_shape))):
        return joint
    return replace(joint, image=_Picked(joint, places), row_shape=(len(places),))


def _models(sample: Sample, whole: Model | None) -> list[Model]:
    """Return the model of each group that a sample holds, or none unless it holds them whole."""
    if whole is not None:
        return list(whole.groups.models.values()) if whole.groups else [whole]
    assert sample.schema.job is not None
    job = RecordedJob(sample.store.job()) if sample.store else sample.schema.job.with_arrays()
    jobs = jobs_in(sample, job)
    if len(jobs) > 1 and sample.n != sum(own.n or 0 for own in jobs):
        return []
    models = [model_of(own).from_job(dict(own)) for own in jobs]
    return [model for model in models if model] if all(models) else []


def _places_in_model(sample: Sample, model: Model) -> list[int] | None:
    """Return where a sample's variables are in the flattened rows of a model."""
    axes = [tuple(map(str, labels)) for labels in model.axes.values()]
    if list(sample.axes.values()) == axes:
        return list(sample.picked)
    return places_by_name(sample.names, axes[0]) if len(axes) == 1 else None


def _starts_as_drawn(sample: Sample, model: Model, places: list[int], engine: Engine) -> bool:
    """Tell whether a sample's first rows are its job's. Arithmetic keeps an array's attributes."""
    rows = range(min(sample.n, model.layout.n, _COMPARED_ROWS))
    drawn = fit(model, engine)[0].read(Span(range(1), rows), Pieces())[0][:, places]
    found = np.asarray(rows_of(sample.values, rows), np.float64)[:, list(sample.picked)]
    return bool(np.allclose(found, drawn, rtol=0, atol=1e-6 * np.abs(drawn).max(axis=0)))


@dataclass(frozen=True, eq=False)
class _Picked:
    whole: RawMap
    places: list[int]

    def __call__(self, raw: Array) -> Array:
        return self.whole.image(raw)[:, self.places]


def _pooled(maps: Sequence[RawMap], counts: Sequence[int]) -> RawMap:
    """Return the map of several groups together, whose first raw column picks the group."""
    widths = [each.width + (each.df is not None) for each in maps]
    ends = special.ndtri(np.cumsum(counts)[:-1] / sum(counts))
    leading = 2 + max(each.leading for each in maps)
    width = 1 + max(widths)
    return RawMap(_Pooled(maps, widths, ends), width, maps[0].row_shape, min(leading, width))


@dataclass(frozen=True, eq=False)
class _Pooled:
    maps: Sequence[RawMap]
    widths: Sequence[int]
    ends: Array

    def __call__(self, normal: Array) -> Array:
        groups = np.searchsorted(self.ends, normal[:, 0])
        rows = np.empty((len(normal), math.prod(self.maps[0].row_shape)))
        for i in np.unique(groups):
            raw = normal[groups == i, 1 : 1 + self.widths[i]]
            student = self.maps[i].student()
            rows[groups == i] = self.maps[i].image(student.apply(raw)[0] if student else raw)
        return rows
