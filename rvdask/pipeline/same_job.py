"""Whether a store, a recipe or a file that exists holds the job that is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rvdask.core.errors import InputError, ignored_warnings
from rvdask.core.job import (
    FITTED,
    Job,
    describe_job,
    has_basis,
    has_edition,
    old_defaults,
    stated_options,
    with_old_defaults,
)
from rvdask.core.job_rounding import SOLVERS, SUMS, agree
from rvdask.engine.executor import Engine
from rvdask.kinds import resolve_model
from rvdask.model import Model
from rvdask.model.functions import with_functions
from rvdask.options import Options, in_groups
from rvdask.options.parsing import parse

#: With any of these options, the target comes from a solver.
_SOLVED = ("repair", "given", "partial", "marginals")


class JobMatcher:
    """Compares recorded jobs with the one asked for.

    It keeps the user's options, since a match can mean resolving the job again with the recorded
    seed, defaults or target.
    """

    def __init__(self, options: Options) -> None:
        self._options = options

    def matching_model(
        self,
        model: Model,
        recorded: Job,
        holder: str,
        *,
        is_finished: bool = True,
    ) -> Model | None:
        """Return the model, with the recorded seed and defaults, if its job is the recorded one.

        If not, return None with ``overwrite``, and refuse without it. ``holder`` begins the
        refusal, as in "x.rvd is the recipe of".
        """
        if model.streams and not self._options.has("seed"):
            if is_finished and self._options.overwrite:
                return None  # This asks for a new sample.
            seed = str(recorded.get("seed"))  # A workbook holds a long one as text.
            if seed.isdecimal():
                model = replace(model, streams=replace(model.streams, seed=int(seed)))
        defaults = {n: v for n, v in old_defaults(recorded).items() if not self._options.has(n)}
        if defaults and (has_basis(model.job) or has_edition(model.job)):
            stream = {"seed": model.streams.seed} if model.streams else {}
            old = self._options.updated(**defaults, **stream)
            model = _resolved(model.command, with_functions(old))
        return model if self.is_same_job(recorded, model.job, holder) else None

    def with_recorded_target(self, model: Model, recorded: Job) -> Model:
        """Return a `matching_model` whose target is the record's, bit for bit.

        Another machine may have rounded it differently, and a stored fit is for that target.
        """
        if describe_job(model.job) == describe_job(recorded):
            return model
        job = with_old_defaults(recorded)
        stated = {name: v for name, v in stated_options(job).items() if name != "command"}
        unrecorded = ["input", "out", "storage_options", *in_groups("Execution")]
        unrecorded += ["weights"] if self._options.has("input") else []
        if any("fingerprint" in marginal for marginal in job.get("marginals", ())):
            unrecorded.append("marginals")
        own = {name: getattr(self._options, name) for name in unrecorded if self._options.has(name)}
        again = replace(parse(stated).updated(**own), open_recipe=self._options.open_recipe)
        return _resolved(model.command, again)

    def is_same_job(self, recorded: Job, asked: Job, holder: str) -> bool:
        """Tell whether two jobs are the same. Without ``overwrite``, refuse them if they differ."""
        changed = [
            _difference(name, recorded, asked) for name in _changed(recorded, asked, self._options)
        ]
        if changed and not self._options.overwrite:
            raise InputError(
                f"{holder} a different job: {'; '.join(changed)}. Use another out, or "
                "overwrite=True (--overwrite) to replace it."
            )
        return not changed


def _changed(recorded: Mapping[str, Any], asked: Mapping[str, Any], options: Options) -> list[str]:
    """Return the options that differ by more than rounding."""
    if recorded["command"] != asked["command"]:
        return ["command"]

    there, here = recorded.get("groups", {}), asked.get("groups", {})
    is_alike = isinstance(there, dict) and isinstance(here, dict) and list(there) == list(here)
    changed = [] if is_alike else ["groups"]
    pairs = [(there[label], here[label]) for label in here] if is_alike else []
    for own_there, own_here in pairs or [({}, {})]:
        first, second = {**recorded, **own_there}, {**asked, **own_here}
        for name in first | second:
            if name in ("input", "groups", FITTED):  # An input is known by its content alone.
                continue
            if name == "cells" and name not in first and not options.overwrite:
                continue  # Version 0.2.0 kept no grid.
            if not agree(name, first, second, _allowed_share(name, options)):
                changed.append("groups" if name in own_there | own_here else name)
    # The chunks follow the sample's shape, so they are named only if nothing else differs.
    causes = [name for name in changed if name != "chunk_rows"]
    return list(dict.fromkeys(causes or changed))


def _allowed_share(name: str, options: Options) -> float:
    """Return how far rounding may have moved an option. Any matrix may have been computed."""
    every = options, *(options.groups or {}).values()
    given = {name for each in every for name in each.specified}
    if name == "mean" and "given" not in given and (options.has("mean") or "like" not in given):
        return 0.0
    return SUMS if given.isdisjoint(_SOLVED) else SOLVERS


def _difference(name: str, recorded: Job, asked: Job) -> str:
    values = recorded.get(name), asked.get(name)
    if name == "input_digest":
        return "the input has changed"
    if name == "cells":
        return "the dims, coordinates or attributes differ"
    if not all(isinstance(value, str | int | float | None) for value in values):
        return f"{name} differs"
    there, here = ("not given" if value is None else repr(value) for value in values)
    return f"{name} is {there} there and {here} here"


def _resolved(command: str, options: Options) -> Model:
    with ignored_warnings(), Engine(options.execution) as engine:  # The job has given its warnings.
        return resolve_model(command, options, engine)
