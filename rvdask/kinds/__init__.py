"""The kinds of sample. Each has a folder here, and an entry in `KINDS`.

The rest of the library knows a kind only through this registry, and none is imported until it is
chosen. A kind may build on `normal` and `correct`, and on no other.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from rvdask.core.errors import InputError
from rvdask.core.imports import import_module
from rvdask.engine.executor import Engine
from rvdask.options import Options, in_groups
from rvdask.target.grids import without_grids

if TYPE_CHECKING:
    from rvdask.core.guarantee import Guarantee
    from rvdask.files.store.saved import SavedSample
    from rvdask.model import Model
    from rvdask.model.population import Population


class Entry(NamedTuple):
    """One model of a kind.

    Attributes
    ----------
    command
        The command that makes it.
    location
        Its class, as ``MODULE:NAME`` within the kind's folder. ``MODULE`` may be empty.
    chosen_by
        The options of which one must be given, each as ``NAME`` or ``NAME=VALUE``, or as
        several of those joined by ``+``. Without any, it is its command's default.
    """

    command: str
    location: str
    chosen_by: tuple[str, ...] = ()

    def is_chosen_by(self, given: Collection[str]) -> bool:
        return any(set(choice.split("+")) <= set(given) for choice in self.chosen_by)


#: A job's model is the first that its options choose, or else its command's default.
KINDS = {
    "factors": [
        Entry("generate", "copula:FactorCopula", ("loadings+marginals",)),
        Entry("generate", ":FactorModel", in_groups("Factors")),
    ],
    "normal": [
        Entry("generate", "direct:DirectGaussian", ("sampler=direct",)),
        Entry("generate", ":Gaussian"),
    ],
    "correct": [
        Entry("correct", "reweighting:Reweighting", ("method=reweight",)),
        Entry("correct", "reordering:Reordering", ("method=reorder", "rank_corr")),
        Entry("correct", "keeping:KeepingCorrection", ("keep",)),
        Entry("correct", ":Correction"),
    ],
    "four_moments": [
        Entry("generate", ":FourMoments", in_groups("Four moments")),
        Entry("correct", "correction:FourMomentCorrection", in_groups("Four moments")),
    ],
    "marginals": [Entry("generate", ":Marginals", ("marginals", "rank_corr"))],
    "paths": [Entry("paths", ":Paths")],
    "simplex": [Entry("simplex", ":ProbabilityVectors"), Entry("markov", ":TransitionMatrices")],
}
#: Groups are no kind: each group has a model of its own, which the pipeline joins.
_GROUPED = "rvdask.pipeline.groups:Grouped"
_GROUPED_CORRECTION = "rvdask.pipeline.groups.correction:GroupedCorrection"
_READ_BY_ALL = {"input", "seed", "key", "encoding", *in_groups("Size", "Output", "Execution")}


def model_type(command: str, given: Collection[str]) -> type[Model]:
    """Return the model that some options choose. Each is a ``NAME`` or a ``NAME=VALUE``."""
    entries = [(kind, e) for kind, own in KINDS.items() for e in own if e.command == command]
    if not entries:
        raise InputError(f"This rvdask has no command {command!r}. Upgrade it.")
    if not set(in_groups("Groups")).isdisjoint(given):
        return _load(_GROUPED_CORRECTION if command == "correct" else _GROUPED)
    chosen = [(kind, entry) for kind, entry in entries if entry.is_chosen_by(given)]
    defaults = [(kind, entry) for kind, entry in entries if not entry.chosen_by]
    kind, entry = (chosen or defaults)[0]
    return _load(f"{__name__}.{kind}.{entry.location}".replace(".:", ":"))


def _load(location: str) -> type[Model]:
    module, name = location.split(":")
    found: type[Model] = getattr(import_module(module), name)
    return found


def model_of(job: Mapping[str, Any]) -> type[Model]:
    """Return the model of a job, whose options' values may choose it as well as their names."""
    return model_type(job.get("command", "generate"), _choices(job))


def _choices(given: Mapping[str, Any]) -> set[str]:
    """Return each option as ``NAME``, and a word or a switch also as ``NAME=VALUE``."""
    values = (f"{name}={value}" for name, value in given.items() if isinstance(value, str | bool))
    return {*given, *values}


def judging_model(maker: type[Model], given: Collection[str]) -> type[Model]:
    """Return the model that reads a report's own target options, for the result of a ``maker``."""
    return maker if maker.judges_given_target else model_type(drawing_command(given), given)


def chosen_model(command: str, options: Options) -> type[Model]:
    """Return the model that the options choose, whether or not it supports them all."""
    return model_type(command, _choices(_given(options)))


def refusal(command: str, given: Mapping[str, Any]) -> str | None:
    """Return why some options do not go together, by their model's ``reads`` and ``refuses``.

    >>> refusal("generate", {"sampler": "direct", "antithetic": True})
    "antithetic does not apply to sampler='direct', whose rows cannot come in pairs. Leave it out."
    """
    choices = _choices(given)
    model = model_type(command, choices)
    unread = sorted(set(given) - _READ_BY_ALL - set(model.reads))
    reasons = [*model.refuses.items(), *((name, f"to {model.title}") for name in unread)]
    for conflict, reason in reasons:
        parts = conflict.split("+")
        if choices.issuperset(parts):
            name, _, value = parts[0].partition("=")
            shown = name if value in ("", "True") else f"{name}={given[name]!r}"
            return f"{shown} does not apply {reason}. Leave it out."
    return None


def supporting_model(command: str, options: Options) -> type[Model]:
    """Return the model that the options choose, or refuse those that it does not support."""
    if message := refusal(command, _given(options)):
        raise InputError(message)
    return chosen_model(command, options)


def _given(options: Options) -> dict[str, Any]:
    return {name: getattr(options, name) for name in options.specified}


def _prepared(command: str, options: Options, engine: Engine) -> tuple[type[Model], Options]:
    """Return the model, and the options as it reads them. An ensemble may call for factors."""
    supporting_model(command, options)  # Refuses what it can before any grid is read.
    options = without_grids(options.replaced(command=command), engine)
    return supporting_model(command, options), options


def resolve_model(command: str, options: Options, engine: Engine) -> Model:
    """Return the model that a command's options describe, or refuse them."""
    kind, options = _prepared(command, options, engine)
    model = kind.from_options(options, engine).on_grid(options.cells)
    if options.has(*in_groups("Tail")) and not model.is_weighted:
        options.refuse(*in_groups("Tail"), because=f"to {kind.title}")
    if model.groups is None:
        _ = model.guarantee, model.transform  # Building these may refuse the job.
    return model


def drawing_command(given: Collection[str]) -> str:
    """Return the command that draws what some options describe."""
    return "generate" if set(in_groups("Paths")).isdisjoint(given) else "paths"


def read_population(options: Options) -> Population[Any]:
    """Return what the options say is to be drawn, without drawing anything."""
    command = drawing_command(options.specified)
    with Engine(options.execution) as engine:
        model, options = _prepared(command, options, engine)
        population = model.read_population(options, engine)
    is_on_grid = options.cells and options.cells.describes_rows(population.axes)
    return replace(population, cells=options.cells) if is_on_grid else population


def stored_guarantee(store: SavedSample) -> Guarantee[Any]:
    """Return what a store claims of its samples."""
    return model_of(store.record.options).stored_guarantee(store)
