"""The kinds of sample that rvdask makes. Each is a `Model`, and one line in `MODELS`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from rvdask.core.errors import InputError, warn
from rvdask.engine.executor import Engine
from rvdask.options import Options, in_groups
from rvdask.targets.resolve import resolve_target

if TYPE_CHECKING:
    from rvdask.core.factor_target import FactorTarget
    from rvdask.core.guarantee import Guarantee
    from rvdask.core.target import Target
    from rvdask.models.base import Model
    from rvdask.store.saved import SavedSample

_READ_BY_ALL = {"input", "seed", "key", "encoding", *in_groups("Size", "Output", "Execution")}


class Entry(NamedTuple):
    """A model's command, its class, and any options of which one must be given to choose it.

    ``NAME=VALUE`` chooses it by an option's value, as in ``sampler=direct``.
    """

    command: str
    location: str
    chosen_by: tuple[str, ...] = ()


#: The first entry that fits a job is its model. None is imported until it is chosen.
MODELS = [
    Entry("generate", "rvdask.models.groups:Grouped", in_groups("Groups")),
    Entry("correct", "rvdask.models.groups.correction:GroupedCorrection", in_groups("Groups")),
    Entry("paths", "rvdask.models.groups:GroupedPaths", in_groups("Groups")),
    Entry("simplex", "rvdask.models.groups:GroupedVectors", in_groups("Groups")),
    Entry("markov", "rvdask.models.groups:GroupedMatrices", in_groups("Groups")),
    Entry("generate", "rvdask.models.factors:FactorModel", in_groups("Factors")),
    Entry("generate", "rvdask.models.direct:DirectGaussian", ("sampler=direct",)),
    Entry("generate", "rvdask.models.shape:FourMoments", in_groups("Shape")),
    Entry("generate", "rvdask.models.copula:GaussianCopula", ("marginals", "rank_corr")),
    Entry("generate", "rvdask.models.gaussian:Gaussian"),
    Entry("correct", "rvdask.models.reordering:Reordering", ("method=reorder", "rank_corr")),
    Entry("correct", "rvdask.models.keeping:KeepingCorrection", ("keep",)),
    Entry("correct", "rvdask.models.shape_correction:FourMomentCorrection", in_groups("Shape")),
    Entry("correct", "rvdask.models.correction:Correction"),
    Entry("paths", "rvdask.models.paths:Paths"),
    Entry("simplex", "rvdask.models.probabilities:ProbabilityVectors"),
    Entry("markov", "rvdask.models.probabilities:TransitionMatrices"),
]


def _entry(command: str, given: Collection[str]) -> Entry:
    for entry in MODELS:
        if entry.command == command and (not entry.chosen_by or {*entry.chosen_by} & {*given}):
            return entry
    raise InputError(f"This rvdask has no command {command!r}. Upgrade it.")


def model_type(command: str, given: Collection[str]) -> type[Model]:
    """Return the model that the names of these options choose."""
    found: type[Model] = resolve_name(_entry(command, given).location)
    return found


def model_of(job: Mapping[str, Any]) -> type[Model]:
    """Return the model of a job, whose options' values may choose it as well as their names."""
    choices = (f"{name}={value}" for name, value in job.items() if isinstance(value, str))
    return model_type(job.get("command", "generate"), {*job, *choices})


def refuse_unread(kind: type[Model], options: Options) -> None:
    """Refuse the options that a model would ignore."""
    unread = options.specified - _READ_BY_ALL - set(kind.reads)
    options.refuse(*sorted(unread), because=f"to {kind.title}")


def resolve_model(command: str, options: Options, engine: Engine) -> Model:
    """Return the model that a command's options describe, or refuse them."""
    kind = model_of(
        {"command": command} | {name: getattr(options, name) for name in options.specified}
    )
    refuse_unread(kind, options)
    model = kind.from_options(replace(options, command=command), engine)
    if options.has(*in_groups("Tail")) and not model.is_weighted:
        options.refuse(*in_groups("Tail"), because=f"to {kind.title}")
    if model.groups is None:
        _ = model.guarantee, model.transform  # What these refuse is refused before any work.
    return model


def target_from(options: Options) -> Target | FactorTarget:
    """Return the mean and covariance that `generate` would aim at with these options."""
    is_stated = options.has("cov") or {"sd", "corr"} <= options.specified
    if options.has("ddof") and (is_stated or not options.has("like")):
        warn("ddof has no effect, since no covariance is measured from like. Leave it out.")
    if not options.has("marginals", "rank_corr"):
        options.refuse("df", because="without marginals, since it does not change the target")
    with Engine(options) as engine:
        if not _entry("generate", options.specified).chosen_by:  # This spares loading the samplers.
            return resolve_target(options, engine)
        kind = model_type("generate", options.specified)
        refuse_unread(kind, options)
        return kind.read_target(options, engine)


def stored_guarantee(store: SavedSample) -> Guarantee[Any]:
    """Return what a store claims of its samples."""
    return model_of(store.record.options).stored_guarantee(store)
