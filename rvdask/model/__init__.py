"""What the pipeline asks of a `Model`, which is one kind of sample.

The option ``model`` is another thing: a user's function of the rows. See `functions`.
"""

from __future__ import annotations

import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from rvdask.core.errors import ignored_warnings
from rvdask.core.grid import Grid
from rvdask.core.guarantee import Guarantee, MomentGuarantee
from rvdask.core.job import Job, is_digest, with_old_defaults
from rvdask.core.layout import Axes, Layout, Sizing
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import WEIGHTS, Schema
from rvdask.core.transform import Parameters, Transform
from rvdask.engine.executor import Engine
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.model.population import Population
from rvdask.options import Options, required
from rvdask.options.execution import IN_THIS_THREAD
from rvdask.options.parsing import parse
from rvdask.options.values import FRESH_SEEDS
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams
from rvdask.target.derived import by_position, conditioned
from rvdask.target.resolve import read_parts, resolve_target

if TYPE_CHECKING:
    import xarray

    from rvdask.core.groups import Arrangement
    from rvdask.core.moments import MomentSummary
    from rvdask.core.summary import Summary
    from rvdask.engine.graphs import InputGraph
    from rvdask.files.store.saved import SavedSample
    from rvdask.model.calibration import Calibration
    from rvdask.model.examined import Examined
    from rvdask.model.raw_map import RawMap
    from rvdask.model.reference import Reference
    from rvdask.sample.sample import Sample
    from rvdask.target.parts import Parts


class Groups(NamedTuple):
    """The column of a sample's labels, the model of each label's rows, and where those lie."""

    by: str
    models: Mapping[str, Model]
    arrangement: Arrangement


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """A kind of sample, with every option resolved.

    The pipeline draws raw rows from its `source`, fits its `transform` to them, and holds the
    result to its `guarantee`.

    Attributes
    ----------
    layout
        The sample's shape, and how it is cut up.
    streams
        The seed and the key, or None if nothing is drawn.
    cells
        The grid that its variables lie on, if they have one.
    """

    layout: Layout
    streams: Streams | None
    cells: Grid | None = field(default=None, kw_only=True)

    #: The command that makes it.
    command: ClassVar[str] = "generate"
    #: The options that it reads. Any other is refused, but for size, seed, output and execution.
    reads: ClassVar[tuple[str, ...]]
    #: Why it refuses options that its users may well try, as in "df does not apply REASON". A key
    #: is ``NAME`` or ``NAME=VALUE``, or several joined by ``+``, of which the first is refused.
    refuses: ClassVar[Mapping[str, str]] = {}
    #: What messages call it, as in "cov does not apply to a factor model".
    title: ClassVar[str]
    #: The class of its guarantee, by which `verify` restores that from a store.
    guarantee_type: ClassVar[type[Guarantee[Any]]] = MomentGuarantee
    #: Whether a row is the job's ``names``, with a dense covariance. A report then examines them
    #: all, in any part of a result. Of other rows it examines a few hundred entries at most.
    is_table: ClassVar[bool] = False
    #: Whether it says how its rows are distributed. If not, a report judges only their moments,
    #: unless its own options name a distribution.
    has_distribution: ClassVar[bool] = True
    #: Whether ``df`` is that of its copula. If not, a report's ``df`` asks for a multivariate t.
    has_copula: ClassVar[bool] = False
    #: Whether a report's own target options describe its rows. If not, they describe a table's.
    judges_given_target: ClassVar[bool] = False
    #: What every report on its result says, whatever the target.
    report_remarks: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        """Read and check the options. ``engine`` measures any sample that they name."""

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> Population[Any]:
        """Return what the options say is to be drawn."""
        target, df = resolve_target(options, engine), options.df
        if options.given is not None:
            target, df, _ = conditioned(target, by_position(options.given, target.names), df)
        return Population(target=target, df=df)

    @classmethod
    def parts_as_given(cls, options: Options, engine: Engine) -> Parts | None:
        """Return the moments that the options state, valid or not, if they state a dense matrix."""
        return read_parts(options.without("repair", "fixed"), engine)

    @classmethod
    def from_job(cls, job: Job) -> Self | None:
        """Return the model of a recorded job, or None if that has only the digest of an array."""
        if any(map(is_digest, job.values())):
            return None
        job = with_old_defaults(job)
        options = parse({name: value for name, value in job.items() if name != "command"})
        # The job gave its warnings when it ran.
        with ignored_warnings(), Engine(IN_THIS_THREAD) as engine:
            model = cls.from_options(options.replaced(command=str(job["command"])), engine)
        return model.on_grid(options.cells)

    def on_grid(self, grid: Grid | None) -> Self:
        """Return the model with its variables on a grid, if they are that grid's cells."""
        return replace(self, cells=grid) if grid and grid.describes_rows(self.axes) else self

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> Guarantee[Any]:
        """Return what one of this model's stores claims of its samples."""
        record = store.record
        return cls.guarantee_type.restore(store.get, tolerance=record.tolerance, ddof=record.ddof)

    @classmethod
    def recorded_guarantee(cls, job: Mapping[str, Any]) -> Guarantee[Any] | None:
        """Return the guarantee of a job that cannot be run again, if its record states that."""
        return None

    @classmethod
    def calibration(cls, job: Mapping[str, Any], names: tuple[str, ...]) -> Calibration | None:
        """Return how a recorded job fitted its weights, if it did, for rows of these variables."""
        return None

    @classmethod
    def recorded_axes(cls, job: Job) -> Axes | None:
        """Return a recorded job's `axes`, by which a report knows that an array has whole rows."""
        model = cls.from_job(job)
        return model.axes if model else None

    @classmethod
    def knows_rows(cls, job: Job, axes: Axes) -> bool:
        """Tell whether `reference` can judge an array whose rows have these labels, as text."""
        recorded = {} if cls.is_table else cls.recorded_axes(job) or {}
        whole_row = [(dim, tuple(map(str, labels))) for dim, labels in recorded.items()]
        return list(axes.items()) == whole_row

    @classmethod
    def examined_entries(cls, axes: Axes) -> list[int] | None:
        """Return the entries of a flattened row that a report examines, or None for any."""
        return None

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        """Return what a report holds a result to. By default, that is its guarantee's moments."""
        if examined.store:
            return examined.guaranteed(cls.stored_guarantee(examined.store)).testing_moments()
        model = cls.from_job(dict(examined.job))
        return examined.guaranteed(model.guarantee if model else None).testing_moments()

    @classmethod
    def given_reference(
        cls, examined: Examined, options: Options, engine: Engine, given: str
    ) -> Reference:
        """Return the reference that a report's own options state. ``given`` lists them."""
        return examined.overridden(read_parts(options, engine, examined.names), given)

    @classmethod
    def revised_reference(
        cls, examined: Examined, reference: Reference, moments: MomentSummary, options: Options
    ) -> Reference | None:
        """Return a better reference, if the rows' own ``moments`` and values show one."""
        return None

    @classmethod
    def prepared_input(cls, sample: Sample, options: Options) -> Sample:
        """Return a user's whole sample as this model takes it, before it is split into groups."""
        return sample

    @property
    @abstractmethod
    def axes(self) -> Axes:
        """The dims of one row, each with its labels."""

    @property
    @abstractmethod
    def source(self) -> Source:
        """Where the raw rows come from."""

    @property
    @abstractmethod
    def transform(self) -> Transform[Any]:
        """What turns raw rows into the result."""

    @property
    @abstractmethod
    def guarantee(self) -> Guarantee[Any]:
        """What is exact about the result."""

    @property
    @abstractmethod
    def settings(self) -> Job:
        """The model's own part of `job`."""

    @property
    def job(self) -> Job:
        """The command and its resolved options, which are the job's identity.

        Given to `from_options`, they must resolve to themselves again, bit for bit. That is how
        a store is repaired without the files that it came from.
        """
        layout, streams = self.layout, self.streams
        common: Job = {
            "command": self.command,
            "n": layout.n if streams else None,
            "batches": layout.batches,
            "seed": streams.seed if streams else None,
            "key": streams.key if streams else None,
            "dtype": layout.dtype,
            "chunk_rows": layout.chunks.batch_step * layout.chunks.row_step,
            "cells": self.cells.text if self.cells else None,
        }
        return {name: v for name, v in (common | self.settings).items() if v is not None}

    @property
    def schema(self) -> Schema:
        """What the result is, apart from its values."""
        layout, extra = self.layout, self.extra_columns
        weights = extra.weights or (WEIGHTS if self.is_weighted else None)
        columns = tuple(dict.fromkeys([*extra.columns, *filter(None, [weights])]))
        schema = Schema(self.axes, layout.n, layout.batches, columns, weights)
        return replace(schema, tolerance=self.guarantee.tolerance).made_by(RecordedJob.of(self.job))

    @property
    def groups(self) -> Groups | None:
        """The models that make the rows, if this one has no source or transform of its own."""
        return None

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights."""
        return self.source.is_weighted

    @property
    def raw_width(self) -> int:
        """How many values the source draws for each row."""
        return self.layout.width

    @property
    def input_graph(self) -> InputGraph | None:
        """The user's array that the source reads, if it does not draw its rows."""
        return None

    @property
    def raw_summary(self) -> Summary | None:
        """The summary of the raw rows, if resolving the options has measured them already."""
        return None

    @property
    def extra_columns(self) -> ExtraColumns:
        """What is kept beside the values, with one value for each row."""
        return ExtraColumns()

    @property
    def unmoved(self) -> Sequence[int]:
        """The variables of a user's sample that the result has bit for bit."""
        return ()

    @property
    def new_weights(self) -> ExtraColumn | None:
        """The weights that it gives to a user's rows, if it gives any."""
        return None

    def raw_map(self) -> RawMap:
        """Return the map from raw rows to the result's, for a model that is not exact."""
        from rvdask.model.raw_map import RawMap

        df = self.job.get("df")
        assert df is None or isinstance(df, float)
        return RawMap.of_transform(self.transform, self.raw_width, self.layout.row_shape, df)

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return figures that follow from the fitted transform, for the result's attributes."""
        return {}

    def restore(self, result: xarray.DataArray) -> Any:
        """Return the result as its caller gets it."""
        return result


def layout_of(options: Options, row_shape: tuple[int, ...], sizing: Sizing | None = None) -> Layout:
    """Return the layout of a sample that is drawn."""
    n = required("n", options.n, "n=1e6 (-n 1e6)")
    return Layout(n, row_shape, options.batches, options.dtype, options.chunk_rows, sizing)


def streams_of(options: Options) -> Streams:
    """Return the streams of the seed that was given, or of a fresh one."""
    seed = secrets.randbelow(FRESH_SEEDS) if options.seed is None else options.seed
    return Streams(seed, options.key)
