"""The model of ``correct(method="reweight")``: the values stay, and the rows get new weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from rvdask.core.arrays import WHOLE_LIMIT, Mask, correlations, outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, note, warn
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.job import FITTED, Job
from rvdask.core.labels import Labels
from rvdask.core.layout import Axes, Pieces
from rvdask.core.schema import EFFECTIVE_ROWS
from rvdask.core.transform import Parameters, Unchanged
from rvdask.engine.executor import Engine
from rvdask.engine.graphs import InputGraph
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.kinds.correct.reweighting.guarantee import ViewCalibration, ViewGuarantee, views_of
from rvdask.kinds.correct.reweighting.reach import Reach
from rvdask.kinds.correct.reweighting.reading import read_views
from rvdask.kinds.correct.reweighting.search import Trial, fit
from rvdask.kinds.correct.reweighting.tilt import Reweighted, Tilt
from rvdask.kinds.correct.reweighting.views import PAIRWISE, POWERS, as_options, values_of
from rvdask.kinds.correct.types import check_whole_numbers
from rvdask.model import Model
from rvdask.model.supplied import SuppliedInput
from rvdask.options import Options, in_groups
from rvdask.sample.measure import as_table
from rvdask.sample.opening import open_sample
from rvdask.sample.sample import Sample
from rvdask.sample.select import Rows, select_rows

if TYPE_CHECKING:
    from rvdask.files.store.saved import SavedSample
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference

_OWN_OPTIONS = (*POWERS, *PAIRWISE, "like", "k", "names", "ddof", "method", "weights")
#: The most views that a report lists.
_MOST_LISTED = 12
#: Fewer effective rows than this earn a warning, unless the sample is itself as small.
_FEW_ROWS = 100


@dataclass(frozen=True, eq=False)
class Reweighting(Model):
    """A user's rows, with the weights of least relative entropy that meet some views.

    Attributes
    ----------
    trials
        Each batch under its weights.
    whole
        Which variables hold whole numbers.
    """

    input: SuppliedInput
    names: Labels
    rows: Rows
    tilt: Tilt
    trials: Sequence[Trial]
    whole: Mask
    ddof: int

    command = "correct"
    title = "method='reweight', which keeps every value and gives the rows weights"
    reads = (*_OWN_OPTIONS, *in_groups("Tables"))
    refuses: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("repair", "fixed"), "to method='reweight', since no weights reach a singular matrix"
    )
    is_table = True
    has_distribution = False

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        """Read the views, and find the weights. That takes a pass, and one for each trial."""
        sample = open_sample(options.input, options.reading, engine)
        sample = as_table(sample) if sample.pieces and len(sample.axes) == 1 else sample
        _check_dtype(sample, options)
        names, asked = read_views(options, engine, sample)
        rows = select_rows(sample, options.reading, engine)
        if not rows.count:
            raise InputError(f"{sample.source} has no complete row.")
        reach = Reach.of(rows, asked, names, engine)
        if options.out or isinstance(options.input, str):
            check_whole_numbers(np.nan_to_num(reach.whole)[None], names, options.input)
        rows = replace(rows, source=replace(rows.source, digests=reach.digests))
        views, layout = reach.measured(asked, names, options.ddof), rows.source.layout
        level = np.zeros((layout.batches or 1, len(views.products)))
        start = Tilt(views, reach.ends(asked), level, np.zeros(len(level)))
        tilt, trials = fit(rows, start, options.ddof, engine)
        _warn_of_few_rows(min(trial.effective_rows for trial in trials), layout.n)

        supplied = SuppliedInput.of(
            sample,
            rows.mask,
            names,
            options,
            digests=reach.digests,
            tiles=rows.tiles,
            weight_scale=rows.source.weight_scale or 1.0,
        )
        column = Reweighted(rows.without_graph.with_pieces(Pieces()), tilt).column
        weights = ExtraColumn(np.dtype(float), column, batched=layout.batches is not None)
        supplied = supplied.with_weights(weights, options)
        layout = replace(layout, dtype=options.dtype, chunk_rows=options.chunk_rows)
        whole = reach.whole < WHOLE_LIMIT
        return cls(layout, None, supplied, names, rows, tilt, trials, whole, options.ddof)

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> ViewGuarantee:
        return cls.recorded_guarantee(store.record.options)

    @classmethod
    def recorded_guarantee(cls, job: Mapping[str, Any]) -> ViewGuarantee:
        return ViewGuarantee(views=views_of(job), ddof=job["ddof"])

    @classmethod
    def calibration(cls, job: Mapping[str, Any], names: Labels) -> ViewCalibration | None:
        fitted = job[FITTED]
        if (views := views_of(job).among(names)) is None or "slopes" not in fitted:
            return None
        slopes, moments = np.array(fitted["slopes"]), np.array(fitted["moments"])
        return ViewCalibration(fitted["paired"], views, slopes, moments)

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        """Hold the rows to the views. Their own moments stand in for all that is free."""
        whole, own = cls.recorded_guarantee(examined.job), examined.measure()
        names = [examined.job.names[j] for j in examined.places]
        views, (own_sd, corr) = whole.views.views, correlations(own.cov)
        given = {}
        for statistic in POWERS:
            values = values_of(views, statistic)
            given[statistic] = np.array([values.get(name, np.nan) for name in names])
        has_mean, has_sd = ~np.isnan(given["mean"]), ~np.isnan(given["sd"])
        mean, sd = (
            np.where(has_mean, given["mean"], own.mean),
            np.where(has_sd, given["sd"], own_sd),
        )
        guarantee, examinable = None, whole.views.among(names)
        if examinable and examined.count == examined.job[FITTED]["rows"]:
            tolerance = max(BASE_TOLERANCE, examined.tolerance or 0.0)  # A file may be rounded.
            guarantee = replace(whole, views=examinable, tolerance=tolerance)
        listed = [f"{view.subject} is {view.value:g}" for view in views[:_MOST_LISTED]]
        listed += [f"and {len(views) - _MOST_LISTED:,} more"] if views[_MOST_LISTED:] else []
        return replace(
            examined.reference(mean, corr * outer(sd)),
            origin="the recorded views, and otherwise the sample's own moments",
            remarks=(f"The views: {'; '.join(listed)}.",) if views else (),
            guarantee=guarantee,
            has_mean=has_mean,
            has_sd=has_sd,
            has_corr=False,
            skew=given["skew"],
            kurtosis=given["kurtosis"],
        )

    @property
    def axes(self) -> Axes:
        if len(self.layout.row_shape) == 1:
            return {"component": self.names}
        axes = self.input.sample.axes.items()
        return {dim: tuple(map(float, at)) if dim == "time" else at for dim, at in axes}

    @property
    def source(self) -> Reweighted:
        return Reweighted(self.rows.source, self.tilt)

    @property
    def transform(self) -> Unchanged:
        return Unchanged()

    @property
    def guarantee(self) -> ViewGuarantee:
        whole = self.whole if len(self.layout.row_shape) == 1 else None
        return ViewGuarantee(views=self.tilt.views, whole=whole, ddof=self.ddof)

    @property
    def settings(self) -> Job:
        views, schema = self.tilt.views, self.input.sample.schema
        fitted: Job = {
            "rows": self.layout.n,
            "centre": list(views.centre.values()),
            "scale": list(views.scale.values()),
        }
        if len(self.trials) == 1:
            is_whole = schema.job is None or schema.job.n == self.layout.n
            fitted["paired"] = schema.units == "pairs" and is_whole
            fitted["slopes"] = self.trials[0].slopes.tolist()
            fitted["moments"] = self.trials[0].moments.tolist()
        own: Job = {"batches": None, "names": self.names, "ddof": self.ddof, "method": "reweight"}
        return self.input.description | own | as_options(views.views) | {FITTED: fitted}

    @property
    def input_graph(self) -> InputGraph | None:
        return self.rows.input_graph

    @property
    def extra_columns(self) -> ExtraColumns:
        return self.input.extra

    @property
    def new_weights(self) -> ExtraColumn:
        return self.input.extra.columns[str(self.input.extra.weights)]

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return what the views cost the batch that they cost most."""
        return {
            EFFECTIVE_ROWS: min(trial.effective_rows for trial in self.trials),
            "relative_entropy": max(0.0, *(trial.entropy for trial in self.trials)),
        }

    def restore(self, result: Any) -> Any:
        rows = self.metrics({})[EFFECTIVE_ROWS]
        note(f"The {self.layout.n:,} weighted rows are as precise as {rows:,.0f} equal ones.")
        return self.input.restore(result)


def _warn_of_few_rows(effective: float, n: int) -> None:
    if effective < min(_FEW_ROWS, n / 2):
        warn(
            f"Only {effective:.0f} of the {n:,} rows count under these weights (effective_rows). "
            "Any figure that is not a view rests on those few, and its interval may be too "
            "narrow. Ask for values nearer the sample's own, or give more rows."
        )


def _check_dtype(sample: Sample, options: Options) -> None:
    if options.dtype == "float32" and not np.can_cast(sample.values.dtype, options.dtype):
        raise InputError("float32 would round the values, which are to stay. Leave dtype out.")
