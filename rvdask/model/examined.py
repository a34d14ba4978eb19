"""What a report examines of a sample. A model builds its reference from this."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, restricted
from rvdask.core.guarantee import Guarantee, MeanGuarantee, MomentGuarantee
from rvdask.core.job import array_digest
from rvdask.core.layout import Axes
from rvdask.core.moments import MomentSummary
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import Schema
from rvdask.files.store.saved import SavedSample
from rvdask.model.reference import Elliptical, Reference, Uncorrected
from rvdask.target.parts import Parts, complete, covariance_of

ONLY_A_DIGEST = (
    "The target's matrix is too large for an array's attributes or a file, which hold only its "
    "digest. To test against it, report on a store's path, or give the target as options."
)


@dataclass(frozen=True, eq=False)
class Examined:
    """The entries of a sample's rows that a report examines.

    Attributes
    ----------
    schema
        That of the rows which are read. Its job has every array that can be had, and it has a
        tolerance only if these are all the rows of a batch.
    names, places
        The entries, and where they are in one of the job's rows once that is flattened.
    measure
        Returns the entries' own moments. The first call takes a pass.
    load
        Returns the entries themselves. Each call takes a pass.
    average
        Returns the mean of a function of the whole rows that are read. Each call takes a pass.
    is_file
        Whether a file records the job, and so should hold all its rows as they were written.
    """

    schema: Schema
    names: tuple[str, ...]
    places: Sequence[int]
    dtype: str
    ddof: int
    store: SavedSample | None
    measure: Callable[[], MomentSummary]
    load: Callable[[], Array]
    average: Callable[[Callable[[Array], Array]], Array]
    is_file: bool
    is_weighted: bool

    @property
    def job(self) -> RecordedJob:
        """The job, or an empty one. An array that is known only by its digest is a dict."""
        return self.schema.job or RecordedJob({})

    @property
    def axes(self) -> Axes:
        return self.schema.axes

    @property
    def count(self) -> int:
        return self.schema.n

    @property
    def tolerance(self) -> float | None:
        return self.schema.tolerance

    def with_job(self, job: Mapping[str, Any]) -> Examined:
        """Return the same entries, as if another job had made them. An empty one claims nothing."""
        tolerance = self.tolerance if job else None
        return replace(self, schema=replace(self.schema, job=RecordedJob(job), tolerance=tolerance))

    @property
    def origin(self) -> str:
        """What a report calls a target that is all the job's."""
        holder = "store" if self.store else "file" if self.is_file else "attributes of the array"
        return f"as recorded in the {holder}"

    def whole(self, name: str) -> Array | None:
        """Return one of the job's vectors or matrices, if it can be had."""
        value = self.job.get(name)
        if isinstance(value, dict):  # A digest. Only an identity matrix can be recognised by it.
            if name in ("mean", "sd"):
                return None
            identity = np.eye(len(self.job.names))
            value = identity if array_digest(identity) == value.get("sha256") else None
        return None if value is None else np.asarray(value, np.float64)

    def part(self, name: str) -> Array | None:
        """Return `whole` for the entries that are examined."""
        value = self.whole(name)
        return None if value is None else restricted(value, self.places)

    def reference(self, mean: Array, cov: Array) -> Reference:
        """Return a reference with these moments of the entries, which an exact job guarantees."""
        exact = MomentGuarantee(mean=mean, cov=cov, tolerance=self.tolerance, ddof=self.ddof)
        return Reference(
            names=self.names,
            mean=mean,
            cov=cov,
            count=self.count,
            dtype=self.dtype,
            origin=self.origin,
            guarantee=None if self.tolerance is None else exact,
            paired=self.job.is_paired,
        )

    def guaranteed(self, guarantee: Guarantee[Any] | None) -> Reference:
        """Return a reference with the moments that a guarantee of whole rows states."""
        if not isinstance(guarantee, MeanGuarantee):
            return replace(self.stated(), guarantee=None)
        part = guarantee.restricted(self.places)
        if isinstance(part, MomentGuarantee):
            found = self.reference(part.mean, part.cov)
        else:
            found = self.reference(part.mean, self.measure().cov)
            origin = "the recorded mean, and otherwise the sample's own moments"
            found = replace(found, origin=origin, has_sd=False, has_corr=False)
        return replace(found, guarantee=found.guarantee and part)

    def stated(self) -> Reference:
        """Return a reference with the job's moments, and the sample's own for any that it lacks."""
        known = self._parts
        mean, cov = known["mean"], known["cov"]
        if mean is not None and cov is not None:
            return self.reference(mean, cov)
        own = self.measure()
        cov = covariance_of(Parts(self.names, mean, known["sd"], known["corr"], cov), own.cov)
        origin = "the sample's own moments, since none was given"
        if stated := ", ".join(name for name, part in known.items() if part is not None):
            origin = f"the recorded {stated}, and otherwise the sample's own moments"
        lost = any(name in self.job and part is None for name, part in known.items())
        found = self.reference(own.mean if mean is None else mean, cov)
        return replace(
            found,
            origin=origin,
            remarks=(ONLY_A_DIGEST,) if lost else (),
            has_mean=mean is not None,
            has_sd=known["sd"] is not None or known["cov"] is not None,
            has_corr=known["corr"] is not None or known["cov"] is not None,
        )

    def elliptical(self) -> Elliptical:
        """Return the normal distribution, or the job's t, with the moments of `stated`."""
        found, known = Elliptical.on(self.stated(), df=self.job.df), self._parts
        if known["cov"] is not None or known["corr"] is not None:
            return found
        # With few rows, the sample's own covariance is so thin in some directions that any
        # chance error of a mean or an sd would seem vast. So those are tested on their own.
        own, found = self.measure(), replace(found, stated_mean=known["mean"])
        if known["sd"] is None or self.tolerance is not None:
            return replace(found, mean=np.where(found.sd > 0, own.mean, found.mean))
        return replace(found, mean=own.mean, cov=own.cov, stated_sd=known["sd"])

    def overridden(self, parts: Parts, given: str) -> Elliptical:
        """Return the target of the options ``given``. The job's completes it, or else N(0, I)."""
        mean, cov = self._parts["mean"], self._parts["cov"]
        target = complete(parts, mean, cov)
        fallbacks = {
            default: recorded is not None
            for default, part, recorded in (
                ("mean 0", parts.mean, mean),
                ("sd 1", parts.sd, cov),
                ("no correlation", parts.corr, cov),
            )
            if part is None
        }
        origin = f"as given ({given})"
        if assumed := [default for default, is_recorded in fallbacks.items() if not is_recorded]:
            origin += f", with {', '.join(assumed)}"
        if any(fallbacks.values()):
            origin += f", and otherwise {self.origin}"
        found = Elliptical.on(self.reference(target.mean, target.cov), df=self.job.df)
        return replace(found, names=parts.names, origin=origin)

    def uncorrected(
        self, meaning: str, affine: Callable[[], tuple[Array, Array]] | None = None
    ) -> Uncorrected | None:
        """Return the moments that a store keeps of its raw rows, under any matrix and offset."""
        raw = self.store.raw_statistics() if self.store else {}
        if "cov" not in raw:
            return None
        mean, cov = raw["mean"][0], raw["cov"][0]
        if affine:
            matrix, offset = affine()
            mean, cov = mean @ matrix + offset, matrix.T @ cov @ matrix
        return Uncorrected(restricted(mean, self.places), restricted(cov, self.places), meaning)

    @cached_property
    def _parts(self) -> dict[str, Array | None]:
        return {name: self.part(name) for name in ("mean", "sd", "corr", "cov")}
