"""Every option, defined once: its meaning, its default, and how its value is read.

Python calls, job files and the command line all pass through `parse`. Which options a
command takes is the signature of its function in `rvdask.api`. Nothing heavy is imported
here, so that ``--help`` is quick.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from rvdask.core.errors import InputError, suggestion
from rvdask.jobs.options import values
from rvdask.samplers.registry import SAMPLERS

Method = Literal["symmetric", "tyanev", "cholesky", "pca", "nearest"]
Law = Literal[
    "dirichlet", "exponential", "normal", "triangular", "piecewise", "two-state",
    "marginal-exponential", "marginal-normal",
]  # fmt: skip
METHODS, LAWS = get_args(Method), get_args(Law)


class UnknownOptionError(InputError, TypeError):
    """An option does not exist, or belongs to another command."""


@dataclass(frozen=True)
class Option:
    """One option. ``default`` is None where it depends on the job, and ``help`` then says how."""

    group: str
    kind: values.Kind
    help: str
    default: Any = None


def _group(group: str, **options: tuple[Any, ...]) -> dict[str, Option]:
    return {name: Option(group, *fields) for name, fields in options.items()}


OPTIONS: dict[str, Option] = {
    **_group(
        "Size",
        n=(values.COUNT, "How many rows to draw, such as 1e9. With batches, the rows of each."),
        batches=(values.COUNT, "Draw so many independent samples. Then exact must be given."),
    ),
    **_group(
        "Target",
        mean=(values.VECTOR, "The means."),
        cov=(values.MATRIX, "The covariance matrix. It excludes sd and corr."),
        corr=(values.MATRIX, "The correlation matrix, or one number for every pair."),
        sd=(values.VECTOR, "The standard deviations."),
        like=(values.TABLE, "A data table, whose moments fill in what is not given."),
        k=(values.COUNT, "The number of components, if nothing else shows it."),
        names=(values.NAMES, "The components' names, if no input is labelled."),
        ddof=(values.DDOF, "The covariance's divisor is n - ddof.", 1),
        repair=(values.SWITCH, "Replace an invalid matrix with the nearest valid one.", False),
        fixed=(values.MASK, "What a repair must not change: a mask, or the names of a block."),
    ),
    **_group(
        "Shape",
        marginals=(values.MARGINALS, "The law of each component, if they are not normal."),
        rank_corr=(values.MATRIX, "Spearman correlations, through a Gaussian copula."),
        df=(values.NUMBER, "Draw from the multivariate t with so many degrees of freedom."),
    ),
    **_group(
        "Tables",
        columns=(values.NAMES, "The columns of a table, or the labels of a matrix, to use."),
        dropna=(values.SWITCH, "Leave out a table's rows that have a missing value.", False),
    ),
    **_group(
        "Map",
        exact=(values.SWITCH, "Make the sample's own moments equal the target.", True),
        method=(
            values.choice(*METHODS),
            "Which exact sample to return. Default: symmetric, or nearest for correct.",
        ),
        weights=(values.VECTOR, "Relative weights of the rows, or the column that holds them."),
        partial=(
            values.SWITCH,
            "If the sample's rank is too low, reach the nearest covariance of that rank.",
            False,
        ),
    ),
    **_group(
        "Draws",
        seed=(values.SEED, "The seed. Default: a fresh one, which is recorded."),
        key=(values.TEXT, "Text, such as a date, that picks an independent stream of the seed."),
        sampler=(values.choice(*SAMPLERS), "How the raw rows are drawn.", "random"),
        scramble=(values.SWITCH, "Randomise the sampler's points by the seed.", True),
        forced=(values.COUNT, "Take only so many raw components from the sampler. Default: all."),
        flip=(values.NAMES, "The components, by name or position, whose raw signs are reversed."),
        grid=(
            values.choice("midpoint", "interior"),
            "The systematic sampler's points: (i - 1/2)/n, or i/(n + 1).",
            "midpoint",
        ),
        per_circle=(values.COUNT, "The circles sampler's points on each circle.", 4),
        antithetic=(values.SWITCH, "Draw the rows in mirrored pairs.", False),
    ),
    **_group(
        "Probabilities",
        states=(values.STATES, "The number of states, or their names."),
        law=(values.choice(*LAWS), "The law of each vector.", "dirichlet"),
        alpha=(values.VECTOR, "The Dirichlet parameter: one number, or one for each state.", 1),
        sigma=(values.NUMBER, "The spread of the normal, triangular and marginal-normal laws."),
        width=(values.NUMBER, "Where the normal laws are cut off, in sigmas.", 3),
        base=(values.NUMBER, "What the two-state law gives every state.", 0),
        around=(values.MATRIX, "A vector or transition matrix to scatter about."),
        concentration=(values.VECTOR, "How tight that scatter is: one number, or one per row."),
        nonzeros=(values.COUNT, "Give each vector only so many states, chosen at random."),
    ),
    **_group(
        "Output",
        out=(
            values.PATH,
            "A Zarr store (.zarr, or no suffix), or a .csv, .npy, .parquet or .xlsx.",
        ),
        dtype=(values.DTYPE, "The type of the result's values.", "float64"),
        chunk_rows=(values.COUNT, "The rows in each chunk. Default: about 32 MiB of them."),
        overwrite=(values.SWITCH, "Replace another job's result, or mend this job's.", False),
        storage_options=(values.SETTINGS, "fsspec's settings for an object store."),
    ),
    **_group(
        "Where",
        scheduler=(
            values.SCHEDULER,
            "threads, synchronous, local, a scheduler's address or file, or a Client. "
            "Default: the active Client or Dask's configured scheduler, else threads.",
        ),
        workers=(values.COUNT, "The cores that this process may use. Default: all of them."),
        progress=(values.SWITCH, "Show progress. Default: on a terminal or in a notebook."),
    ),
}


class Options(Mapping[str, Any]):
    """The options that were given, each checked on its own.

    ``name in options`` tells whether one was given; ``options.value(name)`` falls back on its
    default.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = dict(given)

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def value(self, name: str) -> Any:
        """Return an option's value, or its default."""
        return self._given.get(name, OPTIONS[name].default)

    def require(self, name: str, example: str) -> Any:
        """Return an option that the job cannot do without."""
        if name not in self:
            raise InputError(f"{name} is missing. Give it, as in {example}.")
        return self[name]

    def refuse(self, *names: str, because: str) -> None:
        """Refuse options that were given and do not apply, so that none is ignored."""
        for name in names:
            if name in self:
                raise InputError(f"{name} does not apply {because}. Leave it out.")

    def without(self, *names: str) -> Options:
        """Return these options less some."""
        return Options({name: value for name, value in self.items() if name not in names})


def check_names(given: Collection[str], accepted: Collection[str], command: str) -> None:
    """Refuse an option that a command does not take."""
    for name in given:
        if name in accepted:
            continue
        if name in OPTIONS:
            raise UnknownOptionError(f"{name} does not apply to {command}. Leave it out.")
        hint = suggestion(name, accepted) or f" The options are: {', '.join(accepted)}."
        raise UnknownOptionError(f"{command} has no option {name!r}.{hint}")


def parse(given: Mapping[str, Any]) -> Options:
    """Check each value, drop those that are None, and put ``key`` into paths.

    Anything that is not an option, such as ``input``, passes through as a path or as data.
    """
    kinds = {name: kind_of(name) for name, value in given.items() if value is not None}
    parsed = {name: kind.parse(name, given[name]) for name, kind in kinds.items()}
    keyed = [n for n, v in parsed.items() if kinds[n].path and isinstance(v, str) and "{key}" in v]
    for name in keyed:
        parsed[name] = _with_key(name, parsed[name], parsed.get("key"))
    if "key" in parsed and "seed" not in parsed and not keyed:
        raise InputError(
            "key picks one stream of a seed, or stands for {key} in a path, and here there is "
            "neither. Give a seed, or leave key out."
        )
    return Options(parsed)


def kind_of(name: str) -> values.Kind:
    """Return how an option, or a command's input, is read."""
    return OPTIONS[name].kind if name in OPTIONS else values.TABLE


def _with_key(name: str, path: str, key: str | None) -> str:
    if key is None:
        raise InputError(f"{name} holds {{key}}, but no key was given. Give one, such as a date.")
    if not key.strip(".") or any(mark in key for mark in ("/", "\\", "#", os.sep)):
        raise InputError(
            f"key={key!r} cannot go into a path, since it would name another folder or sheet. "
            "Use letters, digits and dashes."
        )
    return path.replace("{key}", key)


def describe(name: str, show: Callable[[Any], str] = repr) -> str:
    """Return an option's help, with its default."""
    option = OPTIONS[name]
    return option.help + ("" if option.default is None else f" Default: {show(option.default)}.")
