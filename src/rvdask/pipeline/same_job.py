"""Whether a store or a file that exists holds the job that is asked for."""

from __future__ import annotations

from dataclasses import replace

from rvdask.core.errors import InputError
from rvdask.core.job import Job, describe_job
from rvdask.models.base import Model
from rvdask.options import Options


def matching_model(
    model: Model,
    recorded: Job,
    options: Options,
    holder: str,
) -> Model | None:
    """Return the model, with the recorded seed, if its job is the recorded one.

    If not, return None with ``overwrite``, and refuse without it. ``holder`` begins the refusal,
    as in "x.rvd is the recipe of".
    """
    model = _with_recorded_seed(model, recorded, options)
    asked = describe_job(model.job)
    return model if is_same_job(recorded, asked, options, holder) else None


def is_same_job(recorded: Job, asked: Job, options: Options, holder: str) -> bool:
    """Tell whether two jobs are the same. Without ``overwrite``, refuse them if they differ."""
    changed = _differences(recorded, asked)
    if changed and not options.overwrite:
        raise InputError(
            f"{holder} a different job: {'; '.join(changed)}. Use another out, or "
            "overwrite=True (--overwrite) to replace it."
        )
    return not changed


def _with_recorded_seed(model: Model, recorded: Job, options: Options) -> Model:
    """Return the model with the recorded seed, unless it was given one of its own."""
    seed = str(recorded.get("seed"))  # A workbook holds a long one as text.
    if model.streams and not options.has("seed") and seed.isdecimal():
        return replace(model, streams=replace(model.streams, seed=int(seed)))
    return model


def _differences(recorded: Job, asked: Job) -> list[str]:
    """Say how two jobs differ, in a phrase for each option."""

    def describe(name: str) -> str:
        values = recorded.get(name), asked.get(name)
        if name == "input_digest":
            return "the input has changed"
        if any(isinstance(value, list | dict) for value in values):
            return f"{name} differs"
        there, here = ("not given" if value is None else repr(value) for value in values)
        return f"{name} is {there} there and {here} here"

    # An input is known by its content, so it may move.
    names = [name for name in recorded | asked if name != "input"]
    if recorded["command"] != asked["command"]:
        names = ["command"]
    return [describe(name) for name in names if recorded.get(name) != asked.get(name)]
