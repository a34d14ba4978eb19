"""Targets that follow from another: conditioned on some values, or cut to its leading axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.axes import fixed_axes
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn
from rvdask.core.labels import find, hint_among, listed
from rvdask.core.spectrum import NOISE
from rvdask.core.target import ROUNDING, Target, make_target, sd_of, spectrum_of

#: Two axes whose lengths differ by less than this share have no order.
_TIED = 1e-9


def check_df(df: float | None) -> None:
    """Refuse a t that has no covariance."""
    if df is not None and df <= 2:
        raise InputError(
            f"df must be above 2, not {df:g}, since only then has the t a covariance. For "
            "heavier tails, give t marginals with exact=False (--no-exact)."
        )


def by_position(given: Mapping[str, float], names: Sequence[str]) -> dict[int, float]:
    """Find the variables of ``given`` by name or, where none has that name, by position.

    >>> by_position({"b": 1.5, "0": 2.0}, ["a", "b"])
    {0: 2.0, 1: 1.5}
    """
    found: dict[int, float] = {}
    for (name, value), place in zip(given.items(), find(names, list(given)), strict=True):
        if place is None and name.isdecimal() and int(name) < len(names):
            place = int(name)
        if place is None:
            hint = hint_among(name, names)
            raise InputError(f"given names {name!r}, which the target lacks.{hint}")
        if place in found:
            raise InputError(f"given holds {names[place]!r} twice. Give each once.")
        found[place] = value
    return dict(sorted(found.items()))


class Conditioned(NamedTuple):
    """What is left of a normal distribution or a t, once some variables' values are known.

    ``stretch`` is the factor by which a t's sds then exceed a normal distribution's.
    """

    target: Target
    df: float | None
    stretch: float


@one_blas_thread()
def conditioned(target: Target, given: Mapping[int, float], df: float | None) -> Conditioned:
    """Return the normal distribution, or the t, that is left once some values are known.

    It is found from the covariance's root, and so is valid however little variance is left. A t
    gains a degree of freedom for each value, and widens with their distance from the mean.

    >>> conditioned(make_target([0, 0], [[1, 0.6], [0.6, 1]]), {0: 2.0}, None).target.mean.round(12)
    array([2. , 1.2])
    """
    places, values = list(given), np.array(list(given.values()))
    root, sd = spectrum_of(target).root(), sd_of(target)[places]
    scale = reciprocal(sd)
    left, lengths, right = np.linalg.svd(root[:, places] * scale)
    rank = int(np.sum(lengths**2 > NOISE))
    scores = (values - target.mean[places]) * scale
    white = right[:rank] @ scores / lengths[:rank]
    mean = target.mean + left[:, :rank] @ white @ root

    misses = np.abs(mean[places] - values) > ROUNDING * sd + NOISE * np.abs(values)
    if misses.any():
        raise InputError(
            f"The values given for {listed(target.names[i] for i in np.compress(misses, places))} "
            "cannot hold: in this target those variables are constant, or determine each other. "
            "Leave out any that the target already fixes."
        )
    rest = left[:, rank:].T @ root
    mean[places], rest[:, places] = values, 0.0
    if df is None:
        return Conditioned(_from_root(target, mean, rest), None, 1.0)
    check_df(df)
    stretch = math.sqrt((df - 2 + white @ white) / (df - 2 + rank))
    return Conditioned(_from_root(target, mean, rest * stretch), df + rank, stretch)


@one_blas_thread()
def leading_axes(target: Target, rank: int, cause: str) -> Target:
    """Return the nearest target of a lower rank, and warn of what is lost, and of its ``cause``."""
    root = spectrum_of(target).root()
    left, lengths, _ = np.linalg.svd(root, full_matrices=False)
    is_tied = rank and lengths[rank] > (1 - _TIED) * lengths[rank - 1]
    if is_tied:
        left = fixed_axes(left, lengths, root)
    reached = _from_root(target, target.mean, left[:, :rank].T @ root)
    message = (
        f"{cause} and the target has rank {target.rank}. The covariance that is reached keeps the "
        f"target's {rank} largest eigenvalues, and "
        f"{np.trace(reached.cov) / np.trace(target.cov):.1%} of its variance: it is a store's "
        "target_cov, and rvdask.moments gives it."
    )
    if is_tied:
        message += " The next eigenvalue equals the last of those, so the choice is arbitrary."
    warn(message)
    return reached


def _from_root(before: Target, mean: Array, root: Array) -> Target:
    """Return the target of a root. A variable that is left only rounding noise is a constant."""
    root = root * (np.sum(root**2, axis=0) > NOISE * np.diag(before.cov))
    return make_target(mean, root.T @ root, before.names)
