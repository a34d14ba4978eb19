"""What a report holds a sample to: the options' target, else its job's, else its own moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.arrays import Array, correlations, restricted
from rvdask.core.errors import InputError
from rvdask.core.job import describe_job
from rvdask.core.moments import MomentSummary
from rvdask.core.target import make_target
from rvdask.distributions.reference import Elliptical, Reference
from rvdask.distributions.reference.marginals import (
    copula_reference,
    simplex_reference,
    unknown_reference,
)
from rvdask.distributions.reference.whitening import Whitener
from rvdask.engine.executor import Engine
from rvdask.options import Options
from rvdask.reports.input import ReportSample
from rvdask.reports.moment_errors import Defects
from rvdask.targets import resolve as targets
from rvdask.transforms.affine import Affine

if TYPE_CHECKING:
    from rvdask.distributions.copula import Copula

_MOMENT_OPTIONS = ("mean", "cov", "corr", "sd", "like", "k")
_SHAPE_OPTIONS = ("marginals", "rank_corr")
_PARTS = ("mean", "sd", "corr", "cov")
_TOO_LARGE = (
    "An array's attributes hold only a digest of a large matrix. To judge by that too, report on "
    "the store's path, or give the target as options."
)

#: A mean and a covariance, where they came from, and any remarks.
_Found = tuple[tuple[Array, Array], str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Standard:
    """A reference, and where its target came from. ``from_job`` is false if options changed it.

    ``mean`` and ``sd`` are the target's, where the reference has the sample's own in their place.
    """

    reference: Reference
    origin: str
    from_job: bool
    remarks: tuple[str, ...] = ()
    mean: Array | None = None
    sd: Array | None = None


def standard_for(
    subject: ReportSample, options: Options, engine: Engine, measure: Callable[[], MomentSummary]
) -> Standard:
    """Choose the standard. ``measure`` takes a pass, and is called only if nothing else serves."""
    chooser = _Chooser(subject, options, engine, measure)
    if options.has(*_SHAPE_OPTIONS):
        return chooser.given_copula()
    has_own_law = "states" in subject.job or "marginals" in subject.job
    if not has_own_law or options.has(*_MOMENT_OPTIONS, "df"):
        return chooser.elliptical()
    options.refuse("names", "repair", "fixed", because="when the target is the job's own")
    return chooser.probabilities() if "states" in subject.job else chooser.recorded_copula()


@dataclass(frozen=True, eq=False)
class _Chooser:
    subject: ReportSample
    options: Options
    engine: Engine
    measure: Callable[[], MomentSummary]

    @property
    def _base(self) -> dict[str, Any]:
        subject = self.subject
        return {"names": subject.names, "count": subject.count, "dtype": subject.dtype}

    @property
    def _owner(self) -> str:
        return "the store's own" if self.subject.store else "that of the job in its attributes"

    @cached_property
    def _own(self) -> MomentSummary:
        return self.measure()

    @cached_property
    def _known(self) -> dict[str, Array | None]:
        """The parts of the job's target, with None for those that cannot be had."""
        known = {name: self._recorded(name) for name in _PARTS}
        if self.subject.job.get("partial") and not self.subject.store:
            # It may not have reached what it asked.
            known |= dict.fromkeys(("sd", "corr", "cov"))
        return known

    def _given(self, *names: str) -> str:
        return ", ".join(name for name in names if self.options.has(name))

    def _recorded(self, name: str) -> Array | None:
        """Return one of the job's vectors or matrices, for the components that are examined."""
        job, places = self.subject.job, self.subject.places
        value = job.get(name)
        if isinstance(value, dict):  # A digest, by which the commonest large matrix is known.
            identity = np.eye(len(job["names"]))
            value = identity if describe_job({name: identity})[name] == value else None
        if value is None:
            return None
        return restricted(np.asarray(value, np.float64), places)

    def elliptical(self) -> Standard:
        options, job = self.options, self.subject.job
        df = job.get("df") if options.df is None else options.df
        if df is not None and df <= 2:
            raise InputError(f"df must be above 2, not {df:g}: only then has the t a covariance.")
        parts = targets.read_parts(options, self.engine, self.subject.names)
        is_given = options.has(*_MOMENT_OPTIONS)
        (mean, cov), origin, remarks = (
            self._given_moments(parts) if is_given else self._job_moments()
        )
        law = "normal" if df is None else f"multivariate t, df = {df:g}"
        base: dict[str, Any] = self._base | {"names": parts.names}
        reference = Elliptical(mean=mean, cov=cov, df=df, law=law, **base)
        if is_given or any(self._known[name] is not None for name in ("cov", "corr")):
            return Standard(reference, origin, not is_given, remarks)
        # With few rows, the sample's own covariance is so thin in some directions that any
        # chance error of a mean or an sd would seem vast. So those are tested on their own.
        own = replace(reference, mean=np.where(reference.sd > 0, self._own.mean, mean))
        stated = None if self._known["mean"] is None else mean
        if self._known["sd"] is None or self.subject.tolerance is not None:
            return Standard(own, origin, True, remarks, stated)
        own = replace(own, cov=self._own.cov, mean=self._own.mean)
        return Standard(own, origin, True, remarks, stated, self._known["sd"])

    def _given_moments(self, parts: targets.Parts) -> _Found:
        """Return the options' target. The job's fills its gaps, or else 0, 1 and the identity."""
        mean, cov = self._recorded("mean"), self._recorded("cov")
        target = targets.complete(parts, mean, cov)
        gaps = {
            default: recorded is not None
            for default, given, recorded in (
                ("mean 0", parts.mean, mean),
                ("sd 1", parts.sd, cov),
                ("no correlation", parts.corr, cov),
            )
            if given is None
        }
        origin = f"as given ({self._given(*_MOMENT_OPTIONS)})"
        if assumed := [default for default, is_recorded in gaps.items() if not is_recorded]:
            origin += f", with {', '.join(assumed)}"
        if any(gaps.values()):
            origin += f", and otherwise {self._owner}"
        return (target.mean, target.cov), origin, ()

    def _job_moments(self) -> _Found:
        """Return the job's target, with the sample's own moments for whatever it lacks."""
        job, known = self.subject.job, self._known
        mean, cov = known["mean"], known["cov"]
        if mean is not None and cov is not None:
            return (mean, cov), self._owner, ()
        own = self._own
        parts = targets.Parts(self.subject.names, mean, known["sd"], known["corr"], cov)
        moments = own.mean if mean is None else mean, targets.covariance_of(parts, own.cov)
        origin = "the sample's own moments, since none was given"
        if stated := ", ".join(name for name in _PARTS if known[name] is not None):
            origin = f"its job's {stated}, and otherwise the sample's own moments"
        digested = any(isinstance(job.get(name), dict) and known[name] is None for name in _PARTS)
        return moments, origin, (_TOO_LARGE,) * digested

    def given_copula(self) -> Standard:
        from rvdask.io.marginals import read_marginals
        from rvdask.targets.marginals import resolve_copula

        options, names = self.options, self.subject.names
        if not options.has("like"):
            options = options.without("dropna")
            settings = options.storage_options
            if (
                not options.has("marginals")
                or not read_marginals(options.marginals, settings).names
            ):
                options = options.without("columns")
        recorded = self._recorded_shape()
        filled = options.updated(names=options.names or names, **recorded)
        copula = resolve_copula(filled, self.engine)[0]
        if len(copula.names) != len(names):
            raise InputError(
                f"The target has {len(copula.names)} components, but the sample has {len(names)}. "
                "Make them agree."
            )
        origin = f"as given ({self._given(*_SHAPE_OPTIONS, *_MOMENT_OPTIONS)})"
        origin += f", and otherwise {self._owner}" if recorded else ""
        return Standard(self._of_copula(copula, range(len(names))), origin, False)

    def _recorded_shape(self) -> dict[str, Any]:
        """Return, as options, the job's marginals or its dependence, whichever was not given."""
        job, given = self.subject.job, self.options
        found: dict[str, Any] = {}
        mean, cov = self._recorded("mean"), self._recorded("cov")
        if not self._given("marginals", "cov", "like"):
            laws = [job["marginals"][j] for j in self.subject.places] if "marginals" in job else []
            if laws and not self._given("mean", "sd") and all("fingerprint" not in m for m in laws):
                found["marginals"] = laws
            else:
                found |= {"mean": mean, "sd": None if cov is None else np.sqrt(np.diag(cov))}
        if not self._given("rank_corr", "corr", "cov", "like"):
            found |= {name: self._recorded(name) for name in ("rank_corr", "corr")}
            if cov is not None and not {"rank_corr", "corr"} & set(job):
                found["corr"] = correlations(cov)[1]
        return {name: v for name, v in found.items() if v is not None and not given.has(name)}

    def recorded_copula(self) -> Standard:
        from rvdask.distributions.copula import copula_of
        from rvdask.distributions.families import law_of

        job, places = self.subject.job, self.subject.places
        matrix = "rank_corr" if "rank_corr" in job else "corr"
        whole = replace(self, subject=replace(self.subject, places=range(len(job["names"]))))
        described = ["fingerprint" not in marginal for marginal in job["marginals"]]
        if (dependence := whole._recorded(matrix)) is not None and all(described):
            copula = copula_of(job | {matrix: dependence})
            return Standard(self._of_copula(copula, places), self._owner, True)
        laws = [
            law_of(job["names"][j], job["marginals"][j]) if described[j] else None for j in places
        ]
        (mean, cov), origin, remarks = self._job_moments()
        if not all(laws):
            remarks += (
                "A marginal was a Python object that has no description, so it and the copula are "
                "not tested. To test them, give marginals and the correlations as options.",
            )
        reference = copula_reference(laws, None, mean=mean, cov=cov, **self._base)
        return Standard(reference, origin, True, remarks)

    def _of_copula(self, copula: Copula, places: Sequence[int]) -> Reference:
        target = copula.target()
        base = self._base
        base |= {"mean": restricted(target.mean, places), "cov": restricted(target.cov, places)}
        if copula.is_normal:
            return Elliptical(law="normal", **base)
        laws = [copula.laws[j] for j in places]
        return copula_reference(laws, restricted(copula.latent, places), **base)

    def probabilities(self) -> Standard:
        job = self.subject.job
        remarks = ("Each entry is tested against its own law, and each vector's sum against 1.",)
        if not any(isinstance(value, dict) for value in job.values()):
            reference = simplex_reference(job, self.subject.places, **self._base)
            return Standard(reference, self._owner, True, remarks)
        (mean, cov), origin, _ = self._job_moments()
        reference = unknown_reference(len(job["states"]), mean=mean, cov=cov, **self._base)
        return Standard(reference, origin, False, (_TOO_LARGE,))


def defects_before(subject: ReportSample, reference: Reference) -> tuple[Defects, str] | None:
    """Return the defects of a store's rows before their correction, and what they mean."""
    store, job = subject.store, subject.job
    raw = store.raw_statistics() if store else {}
    if "cov" not in raw:
        return None
    mean, cov, places = raw["mean"][0], raw["cov"][0], list(subject.places)
    target, whitener, meaning = reference.cov, reference.whitener, "the input of the correction"
    if job["command"] == "generate" and isinstance(reference, Elliptical):
        wanted = make_target(job["mean"], job["cov"])
        plain = Affine(wanted, job["method"], exact=False)
        matrix, offset = plain.as_affine(plain.fit(_never))
        mean, cov = mean @ matrix + offset, matrix.T @ cov @ matrix
        meaning = "what plain sampling gives with the same draws"
    elif job["command"] == "generate":
        target = np.eye(len(places))
        whitener = Whitener.of(np.zeros(len(places)), target, 0.5)
        meaning = "the raw normal draws, against N(0, I)"
    found = Defects.of(mean[places], cov[np.ix_(places, places)], target, whitener, subject.count)
    return found, f'"Before" is {meaning}.'


def _never(_: object) -> MomentSummary:
    raise AssertionError("An inexact map measures nothing.")
