"""Whether two jobs' options differ only as one machine's rounding differs from another's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, outer
from rvdask.core.job import Job, array_digest, describe_job, is_digest, is_large

#: How far sums and products may move a target, in its own standard deviations.
SUMS = 1e-13
#: How far an iteration or a decomposition may, as in ``repair`` and ``given``.
SOLVERS = 1e-11
#: The options that may be computed. Any other must agree to the last bit.
_COMPUTED = {
    *("mean", "sd", "cov", "corr", "rank_corr", "skew", "kurtosis", "marginals"),
    *("loadings", "factor_cov", "specific_sd", "around"),
}
#: An empirical marginal's knots come from a rough search. Its mean and sd show any change of data.
_KNOTS = 1e-4
#: How far rounding may move what a pilot finds of a tail, through its finite differences.
_PILOT = 1e-6


def agree(name: str, first: Mapping[str, Any], second: Mapping[str, Any], share: float) -> bool:
    """Tell whether two jobs agree on an option, to within a ``share`` of its scale.

    ``second`` has its arrays. ``first`` may have only their digests, with any `with_sums`.
    """
    a, b = first.get(name), second.get(name)
    if is_digest(a):
        if not isinstance(b, np.ndarray):
            return isinstance(b, dict) and a["sha256"] == b.get("sha256")
        if a["sha256"] == array_digest(b):
            return True
        allowed = share * math.sqrt(b.size) / 10
        return "sums" in a and np.allclose(a["sums"], _sums(name, second), rtol=0, atol=allowed)
    if name == "marginals" and isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_marginals_agree, a, b, [share] * len(a)))
    if name == "mixture" and isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        pairs = zip(a, b, strict=True)
        return all(_are_near(x[key], y.get(key), _PILOT) for x, y in pairs for key in x)
    if name == "direction" and a is not None and b is not None and not isinstance(b, dict):
        return _are_near(a, b, _PILOT)
    if name in _COMPUTED and all(isinstance(value, list | tuple | np.ndarray) for value in (a, b)):
        return _are_near(a, b, share * _scale(name, second))
    return describe_job({name: a}) == describe_job({name: b})


def with_sums(job: Job) -> Job:
    """Return `describe_job` with a few sums of each large array, to stand in for it."""
    described: dict[str, Any] = describe_job(job)
    groups: Any = job.get("groups", {})
    places = [(described, job), *((described["groups"][g], own) for g, own in groups.items())]
    for text, own in places:
        for name, value in own.items():
            if name in _COMPUTED and isinstance(value, np.ndarray) and is_large(value):
                text[name]["sums"] = _sums(name, job | own).tolist()
    return described


def _are_near(a: Any, b: Any, allowed: Array | float) -> bool:
    first, second = np.asarray(a, np.float64), np.asarray(b, np.float64)  # A free skewness is NaN.
    if first.shape != second.shape:
        return False
    return bool(np.all((np.abs(first - second) <= allowed) | (np.isnan(first) & np.isnan(second))))


def _scale(name: str, job: Mapping[str, Any]) -> Array:
    """Return the size of the numbers whose rounding each entry of an option carries."""
    values = np.abs(np.asarray(job[name], np.float64))
    if name in ("cov", "corr", "rank_corr", "factor_cov"):
        return outer(np.sqrt(np.diag(values)))
    if name == "mean":
        sd = _scale("cov", job).diagonal() ** 0.5 if "cov" in job else job.get("sd")
        return np.asarray(values / 10 + (0.0 if sd is None else sd))
    return values + (name in ("skew", "kurtosis"))


def _sums(name: str, job: Mapping[str, Any]) -> Array:
    """Return sums of an array's entries with random weights, which any change of it moves."""
    scale = _scale(name, job).ravel()
    # The factor keeps round numbers away from the steps between the powers of two.
    powers = np.frexp(scale * 1.37)[1]
    entries = np.ldexp(np.ravel(job[name]), 1 - powers)
    draws = np.random.RandomState(0)  # NumPy never changes this stream.
    return np.array([np.sum(draws.normal(size=len(x)) * x) for x in (entries, entries, powers)])


def _marginals_agree(a: Any, b: Any, share: float) -> bool:
    if not (isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys()):
        return False

    def parameter_agrees(key: str) -> bool:
        if isinstance(b[key], str) or key == "values":
            return bool(a[key] == b[key])
        if isinstance(b[key], dict):
            return _marginals_agree(a[key], b[key], share)
        sd = b.get("sd", 0.0)
        if key == "knots":
            return _are_near(a[key], b[key], _KNOTS * sd)
        scale = np.abs(b[key]) / 10 + sd if key == "mean" else np.abs(b[key])
        return _are_near(a[key], b[key], share * scale)

    return a == b or all(map(parameter_agrees, b))
