"""Where a target's skewness and kurtosis come from, and which ones a variable can have."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import listed
from rvdask.core.power_sums import SKEW_AND_KURTOSIS, skew_and_kurtosis_of
from rvdask.core.target import InvalidMatrixError, Target, sd_of
from rvdask.options import Options

#: A kurtosis within this share of its lower bound is that of a variable with two values.
_ROUNDING = 1e-9
#: Past this, the rounding of a kurtosis in float64 nears its tolerance.
LARGEST_KURTOSIS = 1e5
MOST_VARIABLES = 2_000


def matched(target: Target, options: Options, own: Array | None = None) -> Target:
    """Return the target with what ``match`` adds from a sample's ``own`` skewness and kurtosis.

    A constant has no skewness or kurtosis, so its entries become NaN.
    """
    if set(SKEW_AND_KURTOSIS) <= options.specified and not options.has("like", "corr", "input"):
        options.refuse("match", because="with both skew and kurtosis, and no table to fill them in")
    parts = {name: getattr(target, name) for name in SKEW_AND_KURTOSIS}
    if options.has("match") and own is not None:
        stated = skew_and_kurtosis_of(target)
        parts = dict(zip(SKEW_AND_KURTOSIS, np.where(np.isnan(stated), own, stated).T, strict=True))
    if options.has("match") and (lacking := [name for name, v in parts.items() if v is None]):
        raise InputError(
            f"match=4 finds no {' and no '.join(lacking)} to match. Give a table of data as like, "
            "or a corr with columns named Skewness and Kurtosis. Or leave match out, and give "
            "skew, kurtosis or both."
        )
    varies = sd_of(target) > 0
    if constants := [target.names[j] for j in np.flatnonzero(~varies)]:
        note(f"No skewness or kurtosis is matched for {listed(constants)}, whose sd is 0.")
    skew, kurtosis = (None if v is None else np.where(varies, v, np.nan) for v in parts.values())
    return replace(target, skew=skew, kurtosis=kurtosis)


def check_skew_and_kurtosis(target: Target, options: Options) -> None:
    """Refuse a skewness or kurtosis that no number of rows could have, with this covariance."""
    stated = skew_and_kurtosis_of(target).tolist()
    for name, (skew, kurtosis) in zip(target.names, stated, strict=True):
        _check_variable(name, skew, kurtosis)
    if len(target.names) > MOST_VARIABLES:
        raise InputError(
            f"Skewness and kurtosis are matched for at most {MOST_VARIABLES:,} variables, not "
            f"{len(target.names):,}. Split the target into independent groups."
        )
    if target.rank < (count := np.count_nonzero(sd_of(target))):
        remedy = "Leave those out with columns, and compute them afterwards."
        if options.repair:
            remedy = (
                "A matrix that repair changes is always singular. Repair it beforehand, with "
                "nearest_correlation (rvdask repair) and a min_eigenvalue such as 0.05."
            )
        raise InvalidMatrixError(
            f"The covariance has rank {target.rank:,} for {count:,} variables, so some follow from "
            f"the others, and cannot have a skewness or a kurtosis of their own. {remedy}"
        )


def check_rows(target: Target, n: int) -> None:
    """Refuse a skewness or kurtosis that n rows cannot hold, and name the least n that can."""
    stated = skew_and_kurtosis_of(target).tolist()
    for name, (skew, kurtosis) in zip(target.names, stated, strict=True):
        if excess := _beyond(n, skew, kurtosis):
            counts = range(n, 2**40)
            least = counts[bisect_left(counts, True, key=lambda m: not _beyond(m, skew, kurtosis))]
            raise InputError(
                f"{name!r} cannot have {excess}. Use a milder shape or more rows: {least:,} at the "
                f"very least, and {4 * least:,} or more if it is not to rest on one or two of them."
            )


def _check_variable(name: str, skew: float, kurtosis: float) -> None:
    least = -2.0 if math.isnan(skew) else skew * skew - 2
    if np.fmax(least, kurtosis) > LARGEST_KURTOSIS:
        raise InputError(
            f"The shape of {name!r} is past the limit, which is a kurtosis of "
            f"{LARGEST_KURTOSIS:,.0f} or a skewness of {math.isqrt(int(LARGEST_KURTOSIS))}. "
            "Use a milder one, or the variable's logarithm."
        )
    beside = "" if math.isnan(skew) else f" with a skewness of {skew:.6g}"
    if abs(kurtosis - least) <= _ROUNDING * (least + 3):
        raise InvalidMatrixError(
            f"{name!r} has a kurtosis of {kurtosis:.6g}{beside}, as only a variable of two values "
            "has, and those cannot be tuned to exact moments. Leave it out with columns, or give "
            "it a greater kurtosis."
        )
    if kurtosis < least:
        milder = f", or a skewness within ±{math.sqrt(kurtosis + 2):.6g}" if kurtosis > -2 else ""
        raise InvalidMatrixError(
            f"{name!r} cannot have a kurtosis of {kurtosis:.6g}{beside}: it is never below "
            f"skew^2 - 2. Give a kurtosis above {least:.6g}{milder}. It is the excess, which is 0 "
            "for a normal distribution."
        )


def _beyond(n: int, skew: float, kurtosis: float) -> str | None:
    """Describe what n rows cannot hold, by the bounds of Wilkins, and of Sharma and Bhandari."""
    if n < 5 and not (math.isnan(skew) and math.isnan(kurtosis)):
        return f"a shape of its own in {n} rows, whose few values all but fix it"
    most = (n - 2) / math.sqrt(max(n - 1, 1))
    if abs(skew) >= most:
        return f"a skewness of {skew:.6g} in {n:,} rows, which keep it within ±{most:.6g}"
    beside = "" if math.isnan(skew) else f" with a skewness of {skew:.6g}"
    most = (n - 3) / max(n - 2, 1) * (most if math.isnan(skew) else skew) ** 2 / 2 + n / 2 - 3
    if kurtosis >= most:
        return f"a kurtosis of {kurtosis:.6g}{beside} in {n:,} rows, which keep it below {most:.6g}"
    return None
