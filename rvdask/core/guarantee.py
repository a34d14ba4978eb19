"""What is exact about a sample, and how far given rows are from that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, Self

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask, outer, reciprocal, restricted
from rvdask.core.errors import InputError
from rvdask.core.jit import SMALL
from rvdask.core.layout import Block, Layout, Tiling
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.products import column_sums
from rvdask.core.summary import SummaryType
from rvdask.core.target import Target, sd_of

BASE_TOLERANCE = 1e-12
LOOSEST_TOLERANCE = 1e-3
#: The dims of a matrix over the variables.
MATRIX_DIMS = ("component", "component2")
BOUNDS, WHOLE = "_rvdask/bounds", "_rvdask/whole"

#: Arrays for a store, by name, each with its dims.
Variables = dict[str, tuple[tuple[str, ...], NDArray[Any]]]
#: Returns one of a store's arrays by name, or None if it has no such array.
ReadArray = Callable[[str], NDArray[Any] | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Guarantee(ABC, Generic[SummaryType]):
    """The conditions under which a sample is published, and passes `verify`.

    Attributes
    ----------
    tolerance
        The bound on `error`, or None for an inexact job.
    """

    tolerance: float | None = None
    ddof: int = 1

    @abstractmethod
    def summarise(self, block: Block) -> SummaryType:
        """Return what `error` needs to know of a block, whose values are float64."""

    @abstractmethod
    def error(self, summary: SummaryType) -> Array:
        """Return the largest error of each batch."""

    def blocks(self, layout: Layout) -> Tiling:
        """Return the blocks in which a store of this layout is best measured."""
        return layout.blocks

    def violation(self, block: Block, dtype: str) -> str | None:
        """Say what is impossible about rows that were stored as ``dtype``, if anything is."""
        return None

    def met_by(self, error: float) -> bool:
        """Tell whether a measured error is good enough. NaN and infinity never are."""
        return bool(np.isfinite(error)) and (self.tolerance is None or error <= self.tolerance)

    @abstractmethod
    def targets(self, dims: tuple[str, ...]) -> Variables:
        """Return the arrays that state this guarantee in a store. ``dims`` are those of a row."""

    def whole_columns(self, dims: tuple[str, ...]) -> NDArray[Any] | None:
        """Return the marks of the columns that hold whole numbers, as a store keeps them."""
        return self.targets(dims).get(WHOLE, ((), None))[1]

    @abstractmethod
    def measured(self, summary: SummaryType, dims: tuple[str, ...]) -> Variables:
        """Return what one batch reached: a ``sample_NAME`` for any ``target_NAME``."""

    @classmethod
    @abstractmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        """Undo `targets`."""

    @property
    @abstractmethod
    def summary_size(self) -> int:
        """The length of the vectors that `pack` returns."""

    @abstractmethod
    def pack(self, summary: SummaryType) -> Array:
        """Return the summary of one batch as a flat vector, for a receipt."""

    @abstractmethod
    def unpack(self, vector: Array) -> SummaryType:
        """Undo `pack`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanGuarantee(Guarantee[MomentSummary]):
    """The sample's mean is ``mean``, which has the shape of a row. The error is absolute."""

    mean: Array

    def summarise(self, block: Block) -> MomentSummary:
        assert block.weights is None
        count = len(block.span.rows)
        return MomentSummary.of_means(count, column_sums(block.values) / count)

    def error(self, summary: MomentSummary) -> Array:
        return np.asarray(self._mean_errors(summary).max(axis=-1))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return {"target_mean": (dims, self.mean)}

    def measured(self, summary: MomentSummary, dims: tuple[str, ...]) -> Variables:
        return {"sample_mean": (dims, summary.mean.reshape(self.mean.shape))}

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        return cls(mean=np.asarray(read("target_mean")), tolerance=tolerance, ddof=ddof)

    @property
    def summary_size(self) -> int:
        return MomentSummary.packed_size(self.mean.size, has_cov=False)

    def pack(self, summary: MomentSummary) -> Array:
        return summary.pack()

    def unpack(self, vector: Array) -> MomentSummary:
        return MomentSummary.unpack(vector, self.mean.size, self.ddof)

    def restricted(self, places: Sequence[int]) -> Self:
        """Return what `error` asks of some entries of a flattened row, which a report examines."""
        return replace(self, mean=restricted(self.mean.ravel(), places))

    def _mean_errors(self, summary: MomentSummary) -> Array:
        return np.abs((summary.origin - self.mean.ravel()) + summary.offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentGuarantee(MeanGuarantee):
    """The mean and the whole covariance are the target's. Errors are in units of its sd.

    Attributes
    ----------
    bounds
        The least and the greatest value allowed in each column, shaped (2, width).
    whole
        Which columns hold whole numbers, and are written as such in a table.
    """

    cov: Array
    bounds: Array | None = None
    whole: Mask | None = None

    @classmethod
    def of(
        cls, target: Target, *, ddof: int, dtype: str, exact: bool, bounds: Array | None = None
    ) -> Self:
        """Return the guarantee of a job with this target, or refuse a ``dtype`` too narrow."""
        tolerance = checked_tolerance(target.names, target.mean, sd_of(target), dtype, exact)
        return cls(mean=target.mean, cov=target.cov, bounds=bounds, tolerance=tolerance, ddof=ddof)

    @classmethod
    def extending(cls, moments: MomentGuarantee, **more: Any) -> Self:
        """Return this kind of guarantee from one of the moments, with ``more`` of its fields."""
        shared = {field.name: getattr(moments, field.name) for field in fields(MomentGuarantee)}
        return cls(**shared | more)

    def summarise(self, block: Block) -> MomentSummary:
        small = block.values.size <= SMALL
        return summarise(block.values, self.ddof, block.weights, self.mean.ravel(), small)

    def error(self, summary: MomentSummary) -> Array:
        scale = reciprocal(np.sqrt(np.diag(self.cov)))
        error = np.asarray((self._mean_errors(summary) * scale).max(axis=-1))
        if summary.count <= self.ddof:  # One row has no covariance to judge.
            return error
        errors = np.abs(summary.cov - self.cov) * outer(scale)
        return np.asarray(np.maximum(error, errors.max(axis=(-2, -1))))

    def violation(self, block: Block, dtype: str) -> str | None:
        return outside_support(block.values, dtype, self.bounds, self.whole)

    def targets(self, dims: tuple[str, ...]) -> Variables:
        arrays = super().targets(dims) | {"target_cov": (MATRIX_DIMS, self.cov)}
        if self.whole is not None:
            arrays[WHOLE] = (), self.whole.astype(np.float64)
        return arrays if self.bounds is None else arrays | {BOUNDS: ((), self.bounds)}

    def measured(self, summary: MomentSummary, dims: tuple[str, ...]) -> Variables:
        arrays = super().measured(summary, dims)
        if summary.count > self.ddof:
            arrays["sample_cov"] = MATRIX_DIMS, summary.cov[0]
        return arrays

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        mean, cov = np.asarray(read("target_mean")), np.asarray(read("target_cov"))
        bounds, whole = read(BOUNDS), None if (marks := read(WHOLE)) is None else marks > 0
        return cls(mean=mean, cov=cov, bounds=bounds, whole=whole, tolerance=tolerance, ddof=ddof)

    def restricted(self, places: Sequence[int]) -> Self:
        cov = restricted(self.cov, places)
        return replace(super().restricted(places), cov=cov, bounds=None, whole=None)

    @property
    def summary_size(self) -> int:
        return MomentSummary.packed_size(len(self.cov))


def outside_support(
    values: Array, dtype: str, bounds: Array | None, whole: Mask | None
) -> str | None:
    """Say how values that were stored as ``dtype`` break their bounds, or are not ``whole``."""
    if bounds is not None:
        lower, upper = bounds.astype(dtype)
        if not np.all((values >= lower) & (values <= upper)):
            return "a value lies outside the support of its distribution"
    if whole is not None and (np.rint(part := values[..., whole]) != part).any():
        return "a value that must be a whole number is not"
    return None


def bounds_of_constants(mean: Array, sd: Array) -> Array | None:
    """Return bounds on any variables that do not vary, which an error in their sd leaves out."""
    if sd.all():
        return None
    room = np.where(sd > 0, np.inf, 1e-9 * (np.abs(mean) + sd.max()))
    return np.array([mean - room, mean + room])


def tolerance_for(mean: Array, sd: Array, dtype: str = "float64") -> float:
    """Return ``1e-12 + 2 eps (1 + max |mean| / sd)``, with the eps of ``dtype``."""
    offset = float((np.abs(mean) * reciprocal(sd)).max())
    return BASE_TOLERANCE + 2 * float(np.finfo(dtype).eps) * (1 + offset)


def checked_tolerance(
    names: tuple[str, ...], mean: Array, sd: Array, dtype: str, exact: bool
) -> float | None:
    """Return a job's tolerance, or refuse variables that ``dtype`` cannot hold."""
    limits = np.finfo(dtype)
    wider = "Use dtype float64, or " if dtype == "float32" else "Instead, "
    too_large = np.abs(mean) + 40 * sd > float(limits.max)
    too_small = (sd > 0) & (sd * float(limits.eps) < float(limits.tiny))
    if (out_of_range := too_large | too_small).any():
        i = np.argmax(out_of_range)
        raise InputError(
            f"{names[i]!r}, with mean {mean[i]:g} and sd {sd[i]:g}, is out of the range of "
            f"{dtype}. {wider}change its units."
        )
    tolerance = tolerance_for(mean, sd, dtype)
    if exact and tolerance > LOOSEST_TOLERANCE:
        i = (np.abs(mean) * reciprocal(sd)).argmax()
        raise InputError(
            f"{dtype} cannot hold {names[i]!r}: beside its mean of {mean[i]:g}, an sd of "
            f"{sd[i]:g} has too few digits left (the tolerance would be {tolerance:.1e}, past "
            f"{LOOSEST_TOLERANCE:g}). {wider}draw about zero and add the mean later."
        )
    return tolerance if exact else None
