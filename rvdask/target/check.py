"""What ``rvdask check`` finds: a target as it was read, and what is wrong with it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rvdask.core.arrays import Array, correlations
from rvdask.core.power_sums import SKEW_AND_KURTOSIS
from rvdask.core.products import gram
from rvdask.core.roots import inverse_cholesky
from rvdask.core.target import InvalidMatrixError, Target, is_definite, sd_of, spectrum_of
from rvdask.options import Options
from rvdask.target.diagnose import explain
from rvdask.target.parts import Parts, covariance_of, left_out_text


@dataclass(frozen=True, eq=False)
class Findings:
    """A target, valid or not.

    Attributes
    ----------
    min_eigenvalue
        That of the matrix as it was given: the correlations for ``corr``, else the covariance.
    condition
        The largest eigenvalue of the correlations over the least that is not zero.
    """

    names: tuple[str, ...]
    mean: Array
    cov: Array
    rank: int
    min_eigenvalue: float
    condition: float | None = None
    problems: list[str] = field(default_factory=list)
    repairable: bool = False
    shape: dict[str, Array] = field(default_factory=dict)


def findings_of(target: Target, options: Options) -> Findings:
    """Describe the valid target that was read from the options."""
    if is_definite(target):
        values = np.linalg.eigvalsh(correlations(target.cov)[1])[::-1]
    else:
        values = spectrum_of(target).values
    least = 0.0
    if target.rank == len(target.names):
        least = float(values[-1]) if options.has("corr") else _least_eigenvalue(target)
    condition = float(values[0] / values[-1]) if target.rank else None
    higher = {name: v for name in SKEW_AND_KURTOSIS if (v := getattr(target, name)) is not None}
    return Findings(
        target.names, target.mean, target.cov, target.rank, least, condition, shape=higher
    )


def _least_eigenvalue(target: Target) -> float:
    """Return the least eigenvalue by way of the inverse, which keeps its digits in mixed units."""
    if is_definite(target):
        root = inverse_cholesky(correlations(target.cov)[1])
    else:
        root = spectrum_of(target).vectors / np.sqrt(spectrum_of(target).values)
    return float(1 / np.linalg.eigvalsh(gram(root / sd_of(target)[:, None]))[-1])


def invalid_findings(parts: Parts, error: InvalidMatrixError) -> Findings:
    """Describe the target that was given, and why reading it raised ``error``."""
    cov = covariance_of(parts)
    given = parts.corr if parts.cov is None and parts.corr is not None else cov
    symmetric = (given + given.T) / 2
    corr = correlations(symmetric)[1]
    values = np.linalg.eigvalsh(corr)
    problems = [str(error)]
    if error.min_eigenvalue is not None and values[0] < 0:
        problems = [
            "The matrix is not positive semidefinite: the least eigenvalue of its correlations is "
            f"{values[0]:.6g}.",
            *explain(corr, parts.names, parts.stated),
            *filter(None, [left_out_text(parts).strip()]),
        ]
    return Findings(
        parts.names,
        np.zeros(len(cov)) if parts.mean is None else parts.mean,
        cov,
        int(np.linalg.matrix_rank(corr, hermitian=True)),
        float(np.linalg.eigvalsh(symmetric)[0]),
        problems=problems,
        repairable=error.min_eigenvalue is not None,
    )
