"""The parts of a target that the options state, and the `Target` that they make."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask, correlations, outer
from rvdask.core.labels import Labels
from rvdask.core.target import InvalidMatrixError, Target, make_target
from rvdask.options import Options
from rvdask.target.diagnose import explain
from rvdask.target.repair import repaired


@dataclass(frozen=True, eq=False)
class Parts:
    """What the options say of a target, in the order of ``names``. The rest is None.

    Attributes
    ----------
    cov
        Set only if one input gave the whole covariance; ``sd`` and ``corr`` are then its own.
    labelled
        Whether ``names`` were given, and are not the defaults.
    stated
        Set if the matrix was a list of pairs, to mark those that it had.
    has_data_pairs
        Whether the other pairs are as some data has them. If not, they are 0.
    mean_left_out, sd_left_out
        Set if a vector named only some variables, to mark those that data has filled in. Until
        then they are NaN.
    named_by_pairs
        Whether nothing but those pairs gave ``names``, so that there may be more variables.
    columns
        Each variable's `MeasuredColumn` of ``like``, if that has rows.
    """

    names: tuple[str, ...]
    mean: Array | None = None
    sd: Array | None = None
    corr: Array | None = None
    cov: Array | None = None
    labelled: bool = False
    stated: Mask | None = None
    has_data_pairs: bool = False
    mean_left_out: Mask | None = None
    sd_left_out: Mask | None = None
    named_by_pairs: bool = False
    columns: NDArray[Any] | None = None
    skew: Array | None = None
    kurtosis: Array | None = None


def waits_for_sample(parts: Parts, options: Options) -> bool:
    """Tell whether the parts that `correct` was given cannot be judged without its sample."""
    has_missing = any(part is not None and np.isnan(part).any() for part in (parts.mean, parts.sd))
    return (
        has_missing
        or options.has("keep")
        or (parts.stated is not None and not parts.has_data_pairs)
    )


def complete(parts: Parts, mean: Array | None = None, cov: Array | None = None) -> Target:
    """Fill what is missing from the given moments, else with 0, 1 and the identity."""
    k = len(parts.names)
    mean = _first(parts.mean, mean, np.zeros(k))
    cov = covariance_of(parts, cov)
    try:
        target = make_target(mean, cov, parts.names)
    except InvalidMatrixError as error:
        if error.min_eigenvalue is None:
            raise
        culprits = explain(correlations(cov)[1], parts.names, parts.stated)[0]
        message = f"{error} {culprits}{left_out_text(parts)}"
        raise InvalidMatrixError(message, error.min_eigenvalue) from None
    return replace(target, skew=parts.skew, kurtosis=parts.kurtosis)


def left_out_text(parts: Parts) -> str:
    """Return what the error about an invalid matrix adds, if only some pairs were given."""
    if parts.stated is None:
        return ""
    others = "as the data has them" if parts.has_data_pairs else "0"
    return f" The pairs that were not given are {others}. A repair keeps the given ones if it can."


def covariance_of(parts: Parts, fallback: Array | None = None) -> Array:
    """Return the covariance that the parts make, not yet checked."""
    if parts.cov is not None:
        return parts.cov
    if fallback is None:
        fallback = np.eye(len(parts.names))
    if parts.sd is None and parts.corr is None:
        return fallback
    spare = cov_parts(fallback)
    sd = _first(parts.sd, spare["sd"])
    cov: Array = _first(parts.corr, spare["corr"]) * outer(sd)
    if parts.sd is None:
        np.fill_diagonal(cov, np.diag(fallback))
    return cov


def _first(*choices: Array | None) -> Array:
    return next(choice for choice in choices if choice is not None)


def cov_parts(cov: Array) -> dict[str, Array]:
    """Return a covariance with its two parts."""
    sd, corr = correlations(cov)
    return {"cov": cov, "sd": sd, "corr": corr}


def repaired_parts(
    parts: Parts, options: Options, order: Labels, kept: Mask | None = None
) -> Parts:
    """Repair the target's matrix. The ``kept`` entries stay, as given pairs do if they can."""
    if options.has("cov") and parts.cov is not None:
        cov = repaired(parts.cov, order, options, parts.stated)
        return replace(parts, cov=cov, corr=correlations(cov)[1])
    if options.has("corr", "cov", "keep") and parts.corr is not None:
        return replace(parts, corr=repaired(parts.corr, order, options, parts.stated, kept))
    return parts
