"""The model of `correct`: a sample that the user has, moved onto a target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvdask.core.arrays import Mask, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, note
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.job import Job, recorded_edition
from rvdask.core.layout import Axes
from rvdask.core.moments import MomentSummary
from rvdask.core.products import product
from rvdask.core.spectrum import Definite, Spectrum, factored
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Parameters, Transform
from rvdask.engine.executor import Engine
from rvdask.engine.graphs import InputGraph
from rvdask.files.store.extra_columns import ExtraColumns
from rvdask.kinds.correct.keeping_transform import MoveOthers, RescaleOthers
from rvdask.kinds.correct.target import on_target, with_sample
from rvdask.kinds.normal.affine import Affine
from rvdask.model import Model
from rvdask.model.supplied import SuppliedInput
from rvdask.options import Method, Options
from rvdask.sample.extras import kept_columns
from rvdask.sample.measure import measure, open_table
from rvdask.sample.select import Rows
from rvdask.sampling.source import Source
from rvdask.target.derived import leading_axes
from rvdask.target.parts import Parts, complete, waits_for_sample
from rvdask.target.resolve import TARGET_OPTIONS, read_parts

if TYPE_CHECKING:
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference


@dataclass(frozen=True, eq=False)
class Correction(Model):
    """A user's rows under the affine map that gives them the target's mean and covariance.

    Attributes
    ----------
    moments, spectrum
        Those of the sample as it is.
    asked, target
        What the options ask for, and what is reached. They differ only with ``partial``.
    keeps_correlations
        Whether each variable is only shifted and stretched.
    kept
        The variables that stay as they are: those that ``keep`` names, and those on target.
    stated
        The parts of the target that were given, for the job.
    """

    input: SuppliedInput
    rows: Rows
    moments: MomentSummary
    spectrum: Spectrum | Definite
    asked: Target
    target: Target
    method: Method
    keeps_correlations: bool
    kept: list[int]
    stated: Job

    command = "correct"
    title = "correct"
    reads = (*TARGET_OPTIONS, "method", "partial", "edition")
    is_table = True
    has_distribution = False

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        """Resolve the options. That takes the first pass, which the fit then reuses."""
        sample = open_table(options.input, options.reading, engine)
        parts = read_parts(options, engine, sample.names, of_sample=True)
        kept = kept_columns(sample, parts.names, options.reading)
        if parts.corr is not None and not waits_for_sample(parts, options):
            complete(parts)  # An invalid matrix is refused before the sample is read.
        rows, moments = measure(sample, options.reading, options.ddof, engine)
        method = options.method or "nearest"
        parts = with_sample(parts, moments.mean[0], moments.cov[0], options, kept)
        asked = complete(parts, moments.mean[0], moments.cov[0])
        spectrum = factored(moments.cov[0])
        keeps = (
            parts.corr is None and method == "nearest" and not sd_of(asked)[spectrum.sd == 0].any()
        )
        target = asked if keeps else _reachable(asked, spectrum, rows.count, options, cls.reads)
        stated = _describe_target(options, parts, kept)
        if method == "nearest" and target is asked and options.edition != "first":
            stays = cls._on_target(parts, rows, moments, engine)
            kept = sorted({*kept, *np.flatnonzero(stays).tolist()})

        supplied = SuppliedInput.of(
            sample,
            rows.mask,
            target.names,
            options,
            digests=rows.source.digests,
            tiles=rows.tiles,
            weight_scale=rows.source.weight_scale or 1.0,
            kept=kept,
        )
        layout = replace(rows.source.layout, dtype=options.dtype, chunk_rows=options.chunk_rows)
        measured = supplied, rows, moments, spectrum
        return cls(layout, None, *measured, asked, target, method, keeps, kept, stated)

    @classmethod
    def _on_target(cls, parts: Parts, rows: Rows, moments: MomentSummary, engine: Engine) -> Mask:
        """Tell which variables have all that is asked of them."""
        return on_target(parts, moments.mean[0], moments.cov[0])

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        if examined.job.get("partial") and not examined.store:  # It may have missed what it asked.
            job = {name: v for name, v in examined.job.items() if name not in ("sd", "corr", "cov")}
            examined = examined.with_job(job)
        before = examined.uncorrected("the input of the correction")
        return replace(examined.elliptical(), before=before)

    @classmethod
    def revised_reference(
        cls, examined: Examined, reference: Reference, moments: MomentSummary, options: Options
    ) -> Reference | None:
        """Recognise a table that has no job, but was reordered or swapped onto a given target."""
        if examined.job or not options.has("corr", "rank_corr", "cov", "like"):
            return None
        from rvdask.kinds.correct.reference import as_given  # It needs SciPy.

        return as_given(examined, reference, moments, options)

    @property
    def axes(self) -> Axes:
        return {"component": self.target.names}

    @property
    def source(self) -> Source:
        return self.rows.source

    @cached_property
    def transform(self) -> Transform[Any]:
        if self.keeps_correlations or len(self.kept) == len(self.target.names):
            return RescaleOthers(self.target, self._ddof, kept=self.kept)
        if self.kept:
            return MoveOthers(self.target, self.kept, self._ddof)
        return Affine(self.target, self.method, self._ddof)

    @cached_property
    def guarantee(self) -> MomentGuarantee:
        return MomentGuarantee.of(self.target, ddof=self._ddof, dtype=self.layout.dtype, exact=True)

    @property
    def settings(self) -> Job:
        return self.input.description | self.stated | {"ddof": self._ddof, "method": self.method}

    @property
    def input_graph(self) -> InputGraph | None:
        return self.rows.input_graph

    @property
    def unmoved(self) -> list[int]:
        return self.kept

    @property
    def raw_summary(self) -> MomentSummary:
        return self.moments

    @property
    def extra_columns(self) -> ExtraColumns:
        return self.input.extra

    @one_blas_thread()
    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return how far the points move, and by how much a partial result misses its target.

        Both are in the target's sd. The first is the root mean square over rows and variables.
        """
        moments, root, sd = self.moments, self.spectrum.root(), sd_of(self.asked)
        affine = self.transform.as_affine(parameters)
        assert affine is not None
        moves = product(root, affine[0]) - root
        squares = moments.divisor / moments.weight * (moves**2).sum(axis=0)
        squares += (self.target.mean - moments.mean[0]) ** 2
        scale = reciprocal(np.where(sd > 0, sd, self.spectrum.sd))
        metrics = {"moved": float(np.sqrt(np.mean(squares * scale**2)))}
        if self.target is not self.asked:
            misses = (self.asked.cov - self.target.cov) * outer(scale)
            metrics["shortfall"] = float(np.abs(misses).max())
        return metrics

    def restore(self, result: Any) -> Any:
        note(f"The points moved by {result.attrs['moved']:.3g} sd (root mean square).")
        return self.input.restore(result)

    @property
    def _ddof(self) -> int:
        return self.moments.ddof


def _reachable(
    target: Target, raw: Spectrum | Definite, n: int, options: Options, reads: Sequence[str]
) -> Target:
    """Return the target, or with ``partial`` as many principal axes as the sample has."""
    rank = raw.rank
    if rank >= target.rank:
        return target
    if not options.partial:
        why = f"{n} rows allow at most {n - 1}" if n <= target.rank else "its columns are collinear"
        if n > target.rank and (is_stuck := (raw.sd == 0) & (sd_of(target) > 0)).any():
            why = f"{target.names[int(is_stuck.argmax())]!r} is constant"
        nearest = f"reach the nearest covariance of rank {rank} with partial=True (--partial)"
        raise InputError(
            f"The sample has rank {rank} ({why}) and the target has rank {target.rank}, and no "
            "linear map raises rank. Give more rows or a target of lower rank"
            + (f", or {nearest}." if "partial" in reads else ".")
        )
    return leading_axes(target, rank, f"The sample has rank {rank}")


def _describe_target(options: Options, parts: Parts, kept: Sequence[int]) -> Job:
    """Record only the parts of the target that were given: the rest follow from the input."""
    return {
        "names": parts.names,
        "mean": parts.mean,
        **({"sd": parts.sd, "corr": parts.corr} if parts.cov is None else {"cov": parts.cov}),
        **({"keep": [parts.names[j] for j in kept]} if kept else {"partial": options.partial}),
        "edition": recorded_edition(options.edition),
    }
