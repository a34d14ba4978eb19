"""The model of `correct` with groups: each is moved by itself, and the rows keep their order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import note
from rvdask.core.groups import Arrangement
from rvdask.core.job import Job
from rvdask.core.layout import Span
from rvdask.core.schema import GROUP
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.kinds import chosen_model, resolve_model
from rvdask.model import Model
from rvdask.model.supplied import SuppliedInput
from rvdask.options import Options
from rvdask.pipeline.groups import Grouped, joint_layout
from rvdask.pipeline.groups.options import for_each_group, options_by_group
from rvdask.sample.extras import kept_columns
from rvdask.sample.groups import partition
from rvdask.sample.measure import open_table

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine


@dataclass(frozen=True, eq=False)
class GroupedCorrection(Grouped):
    """A user's rows, divided by the labels in one column."""

    input: SuppliedInput

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        for overrides in (options.groups or {}).values():
            overrides.refuse("n", because="to correct, whose groups keep their rows")
        by = options.by or GROUP
        options = options.updated(by=by)
        sample = open_table(options.input, options.reading, engine, to_measure=False)
        model = chosen_model("correct", options.without("by", "groups"))
        sample = model.prepared_input(sample, options)
        divided = partition(sample, by, options.reading)
        asked = options_by_group(options, engine, divided.groups)

        # A group's sample has only the variables, and no column that is merely carried along.
        keep = tuple(
            name
            for name in options.keep or ()
            if name not in sample.all_labels or name in sample.names
        )

        def resolve(label: str) -> Model:
            own = asked[label].without("out", "chunk_rows", "keep")
            return resolve_model("correct", own.updated(keep=keep) if keep else own, engine)

        models = dict(zip(asked, for_each_group(asked, resolve), strict=True))
        layout, names = joint_layout(models, options), next(iter(models.values())).axes["component"]
        kept = {*kept_columns(sample, names, options.reading)}
        kept |= set.intersection(*(set(model.unmoved) for model in models.values()))
        supplied = SuppliedInput.of(
            sample,
            divided.mask,
            names,
            options,
            digests=divided.digest.to_bytes(4, "little"),
            tiles=replace(layout, chunk_rows=None).leaves,
            weight_scale=min(model.extra_columns.weight_scale for model in models.values()),
            kept=sorted(kept),
        )
        if columns := [column for model in models.values() if (column := model.new_weights)]:
            read = partial(_of_groups, columns, divided.arrangement)
            supplied = supplied.with_weights(replace(columns[0], read=read), options)
        return cls(layout, None, by, models, divided.arrangement, supplied)

    @cached_property
    def settings(self) -> Job:
        return super().settings | self.input.description

    @property
    def extra_columns(self) -> ExtraColumns:
        return self.input.extra

    def restore(self, result: Any) -> Any:
        if (moved := result.attrs.get("moved")) is not None:
            note(f"No group's points moved by over {moved:.3g} sd (root mean square).")
        return self.input.restore(result)


def _of_groups(columns: Sequence[ExtraColumn], arrangement: Arrangement, span: Span) -> Array:
    """Return some rows of a column of which each group has its own part."""
    out = np.empty(span.shape)
    for group, rows, where in arrangement.places(span.rows):
        out[:, where] = columns[group].at(Span(span.batches, rows))
    return out
