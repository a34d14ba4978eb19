"""Groups: a model for each, of any kind, whose rows make one sample with a column of labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.groups import Arrangement, Stacked, part_of
from rvdask.core.job import Job
from rvdask.core.labels import listed
from rvdask.core.layout import Axes, Layout, Sizing
from rvdask.core.recorded_job import key_of, shared_and_own
from rvdask.core.schema import EFFECTIVE_ROWS, GROUP
from rvdask.core.transform import Parameters
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.kinds import resolve_model, stored_guarantee
from rvdask.model import Groups, Model, streams_of
from rvdask.options import OPTIONS, Options
from rvdask.options.values import MAX_COUNT
from rvdask.pipeline.groups.guarantee import GroupGuarantee
from rvdask.pipeline.groups.options import for_each_group, options_by_group
from rvdask.pipeline.groups.saved import saved_groups

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.files.store.saved import SavedSample


@dataclass(frozen=True, eq=False)
class Grouped(Model):
    """Each group is drawn, fitted and judged by its own model, from streams of its own.

    Attributes
    ----------
    by
        The name of the column of labels.
    resolved
        Each group's model, by label. Those of `groups` also follow a change of the seed.
    """

    by: str
    resolved: Mapping[str, Model]
    arrangement: Arrangement

    title = "groups"
    reads = tuple(OPTIONS)  # Each group's model refuses what it does not read.

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        streams, asked = streams_of(options), options_by_group(options, engine)

        def resolve(label: str) -> Model:
            if not asked[label].scramble:
                raise InputError(
                    "With scramble=False all groups would have the same points, and so would not "
                    "be independent. Leave scramble on."
                )
            own = asked[label].updated(seed=streams.seed, key=key_of(streams.key, label))
            return resolve_model(str(options.command), own.without("chunk_rows"), engine)

        models = dict(zip(asked, for_each_group(asked, resolve), strict=True))
        by, layout = options.by or GROUP, joint_layout(models, options)
        first = next(iter(models.values()))
        taken = {*layout.dims(first.axes), *list(first.axes.values())[-1]}
        if by in taken or (by == "weights" and first.is_weighted):
            raise InputError(
                f"The groups' labels would be named {by!r}, which the result uses for something "
                "else. Give by another name."
            )
        return cls(layout, streams, by, models, Stacked([m.layout.n for m in models.values()]))

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> GroupGuarantee:
        groups = list(saved_groups(store).values())
        return GroupGuarantee.of(list(map(stored_guarantee, groups)), groups[0].arrangement)

    @property
    def command(self) -> str:  # type: ignore[override]
        return self._models[0].command

    @cached_property
    def groups(self) -> Groups:
        models = dict(self.resolved)
        for label, model in models.items():
            if self.streams and model.streams and model.streams.seed != self.streams.seed:
                models[label] = replace(
                    model, streams=replace(model.streams, seed=self.streams.seed)
                )
        return Groups(self.by, models, self.arrangement)

    @property
    def axes(self) -> Axes:
        return self._models[0].axes

    @property
    def source(self) -> NoReturn:
        raise TypeError("Each group has its own source.")

    @property
    def transform(self) -> NoReturn:
        raise TypeError("Each group has its own transform.")

    @property
    def is_weighted(self) -> bool:
        return self._models[0].is_weighted

    @cached_property
    def guarantee(self) -> GroupGuarantee:
        return GroupGuarantee.of([model.guarantee for model in self._models], self.arrangement)

    @cached_property
    def settings(self) -> Job:
        shared, own = shared_and_own({g: model.job for g, model in self.groups.models.items()})
        return {"n": None} | shared | {"by": self.by, "groups": own}

    @property
    def extra_columns(self) -> ExtraColumns:
        labels = _typed(list(self.resolved))
        read = partial(_labels_of, labels, self.arrangement)
        return ExtraColumns({self.by: ExtraColumn.of_rows(labels.dtype, read)})

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return the worst of each figure that any group has."""
        found = [model.metrics(part_of(parameters, i)) for i, model in enumerate(self._models)]
        names = dict.fromkeys(name for metrics in found for name in metrics)
        figures = {name: [own[name] for own in found if name in own] for name in names}
        return {name: (min if name == EFFECTIVE_ROWS else max)(v) for name, v in figures.items()}

    @property
    def _models(self) -> list[Model]:
        return list(self.groups.models.values())


def joint_layout(models: Mapping[str, Model], options: Options) -> Layout:
    """Return the layout of all the groups' rows, or refuse groups whose rows are not alike."""
    (first_label, first), *others = models.items()
    for label, model in others:
        for dim, labels in model.axes.items():
            if labels != first.axes[dim]:
                raise InputError(
                    f"Along {dim}, the group {label!r} has {listed(labels)}, and {first_label!r} "
                    f"has {listed(first.axes[dim])}. Give all groups the same ones, in one order, "
                    "as names does."
                )
    n = sum(model.layout.n for model in models.values())
    if n > MAX_COUNT:
        raise InputError(f"The groups have {n:,} rows in all, and the limit is {MAX_COUNT:,}.")
    size = sum(model.guarantee.summary_size + 1 for model in models.values())
    own = first.layout
    return replace(own, n=n, chunk_rows=options.chunk_rows, sizing=Sizing.light(own.width, size))


def _typed(labels: Sequence[str]) -> NDArray[Any]:
    """Return labels as booleans or numbers, if all are written just as those are.

    >>> [_typed(labels).dtype.kind for labels in (["1", "2"], ["0.5", "1"], ["01", "2"])]
    ['i', 'f', 'O']
    """
    if set(labels) <= {"True", "False"}:
        return np.array([label == "True" for label in labels])
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            numbers = np.array(list(map(kind, labels)), kind)
            written = [str(number).removesuffix(".0") for number in numbers.tolist()]
            if written == list(labels) and np.isfinite(numbers).all():
                return numbers
    return np.array(labels, object)


def _labels_of(labels: NDArray[Any], arrangement: Arrangement, rows: range) -> NDArray[Any]:
    column = np.empty(len(rows), labels.dtype)
    for place in arrangement.places(rows):
        column[place.where] = labels[place.group]
    return column
