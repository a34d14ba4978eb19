"""What every model of `correct` keeps of its input, beside the values that it changes."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from rvdask.core.job import Job
from rvdask.core.layout import Tiling
from rvdask.core.schema import WEIGHTS
from rvdask.core.text import redacted
from rvdask.files.store.encoding import encode
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.files.store.locate import absolute
from rvdask.options import Options
from rvdask.sample.extras import carried_columns
from rvdask.sample.reweighted import with_new_weights
from rvdask.sample.runs import RowMask
from rvdask.sample.sample import KEPT, Sample, free_label


@dataclass(frozen=True, eq=False)
class SuppliedInput:
    """A user's sample, as the result and its job refer to it.

    Attributes
    ----------
    mask
        The rows that are used.
    extra
        The columns that are carried over unchanged.
    description
        The part of a job that says which rows were corrected.
    kept
        The places of the variables that are handed back as they came.
    """

    sample: Sample
    mask: RowMask
    extra: ExtraColumns
    description: Job
    kept: Sequence[int]

    @classmethod
    def of(
        cls,
        sample: Sample,
        mask: RowMask,
        names: Sequence[str],
        options: Options,
        *,
        digests: bytes,
        tiles: Tiling,
        weight_scale: float = 1.0,
        kept: Sequence[int] = (),
    ) -> Self:
        """Return the input of a result with these ``names``.

        ``digests`` are those of its variables. Its other columns are fingerprinted by ``tiles``.
        A ``kept`` variable is also among those if ``keep`` names it, or if it has its own type.
        """
        typed = {*options.reading.keep, *sample.types}
        carried = [j for j in kept if sample.names[j] in typed or names[j] in options.reading.keep]
        extra = _renamed(carried_columns(sample, mask, weight_scale, carried), sample.names, names)
        digest = options.out and _digest(digests, tiles, extra)
        as_given = kept if options.dtype == "float64" else carried  # Or they take the new dtype.
        return cls(sample, mask, extra, _described(options, sample, digest), as_given)

    def with_weights(self, weights: ExtraColumn, options: Options) -> Self:
        """Return the input of a result that has new weights, in the column of any earlier ones."""
        extra, sample = self.extra, self.sample
        label = earlier = extra.weights or free_label(WEIGHTS, sample.all_labels)
        if sample.schema.job and earlier == free_label(WEIGHTS, [WEIGHTS]):
            label = WEIGHTS  # The option's weights had multiplied a result's own.
        others = {name: column for name, column in extra.columns.items() if name != earlier}
        order = tuple(name for name in extra.order if name != earlier or name == label)
        if label != options.reading.weights_column:
            order = (label, *(name for name in order if name != label))
        extra = replace(extra, columns=others | {label: weights}, weights=label, order=order)
        restore = partial(with_new_weights, options.input, sample, options.reading, label)
        return replace(self, sample=replace(sample, restore=restore), extra=extra)

    def restore(self, result: Any) -> Any:
        """Return a result in the form that the input had."""
        if self.kept:
            result = result.assign_attrs({KEPT: [self.sample.names[j] for j in self.kept]})
        restored = self.sample.restore(result, self.mask)
        getattr(restored, "attrs", {}).pop(KEPT, None)
        return restored


def _renamed(extra: ExtraColumns, old: Sequence[str], new: Sequence[str]) -> ExtraColumns:
    """Return the extra columns, with their places among variables that have new names."""
    names = dict(zip(old, new, strict=True))
    columns = {names.get(label, label): column for label, column in extra.columns.items()}
    return replace(extra, columns=columns, order=tuple(names.get(at, at) for at in extra.order))


def _described(options: Options, sample: Sample, digest: str | None) -> Job:
    """Return the part of a job that says which rows were corrected."""
    given, weights = options.input, options.weights
    column = weights if isinstance(weights, str) and weights == sample.weights else None
    # A job can be run again from its record only if that names all that it read.
    path = given if isinstance(given, str) and (weights is None or column) else None
    return {
        "input": path and redacted(absolute(path)),
        "input_digest": digest,
        "columns": options.columns and sample.names,
        "weights": column,
        "dim": options.dim,
        "dropna": options.dropna,
        "na_values": options.na_values,
        "encoding": options.encoding,
    }


def _digest(values: bytes, tiles: Tiling, extra: ExtraColumns) -> str:
    """Return the fingerprint of an input, from that of its values and from its extra columns."""
    digest = hashlib.sha256(values + repr(extra.order).encode())
    for leaf in tiles if extra.columns else ():
        for column in extra.columns.values():
            digest.update(encode(column.as_stored(leaf)[0])[1].to_bytes(4, "little"))
    return digest.hexdigest()
