"""The maps of `rotations` for wide targets, from roots that need no eigenpairs.

A method takes the covariance K of one sample, which is far from singular,
and returns the S for which ``S.T @ K @ S`` is the target's.
"""

from collections.abc import Callable

import numpy as np

from rvdask.core.arrays import EPS, Array, correlations, outer, reciprocal
from rvdask.core.products import product
from rvdask.core.roots import inverse_cholesky, inverse_of, symmetric_root
from rvdask.core.spectrum import FAR_FROM_COLLINEAR, GOOD_ENOUGH, is_wide_and_definite
from rvdask.core.target import Target, is_definite, sd_of, symmetric_root_of, triangular_root_of
from rvdask.kinds.normal.rotations import TRIANGULAR

#: The largest error that one step removes, while it moves the rows only by rounding.
_REFINABLE = 1e-11


def _symmetric(cov: Array, target: Target) -> Array:
    whitener = symmetric_root(correlations(cov)[1], inverse=True)
    whitener /= np.sqrt(cov.diagonal())[:, None]
    return product(whitener, symmetric_root_of(target))


def _cholesky(cov: Array, target: Target) -> Array:
    sd, corr = correlations(cov)
    return product(inverse_cholesky(corr) / sd[:, None], triangular_root_of(target))


def _nearest(cov: Array, target: Target) -> Array:
    """In units of the target's sd, this is the one S that is symmetric and positive definite."""
    sd = sd_of(target)
    root = triangular_root_of(target) / sd
    between = product(product(root, cov / outer(sd)), root.T, symmetric=True)
    size = between.diagonal().mean()
    between /= size
    matrix = product(root.T, product(symmetric_root(between, inverse=True), root), symmetric=True)
    matrix *= sd / np.sqrt(size) / sd[:, None]
    return matrix


WIDE_MAPS: dict[str, Callable[[Array, Target], Array]] = {
    "symmetric": _symmetric,
    "nearest": _nearest,
    **dict.fromkeys(TRIANGULAR, _cholesky),
}


@np.errstate(all="ignore")
def wide_map(method: str, mean: Array, cov: Array, target: Target, limit: float) -> Array | None:
    """Return a method's S for rows with these moments, or None if it would err past ``limit``."""
    if not is_wide_and_definite(cov, FAR_FROM_COLLINEAR):
        return None
    try:
        matrix = WIDE_MAPS[method](cov, target)
    except np.linalg.LinAlgError:  # The sds of the rows and of the target are too unlike.
        return None
    errors = errors_of(matrix, cov, target)
    if not np.abs(errors).max() <= _REFINABLE:
        return None
    _rescale(matrix, errors, target)
    if np.abs(errors).max() > GOOD_ENOUGH and is_definite(target):
        _refine(matrix, errors, target)
        errors = errors_of(matrix, cov, target)
    # The image of a distant mean is rounded before it is taken away.
    distance = (np.sqrt(mean**2 @ matrix**2) / sd_of(target)).max()
    return matrix if np.abs(errors).max() + EPS * distance <= limit else None


def errors_of(matrix: Array, cov: Array, target: Target) -> Array:
    """Return how far a map takes a covariance from the target's, in units of the target's sd."""
    errors = product(product(cov, matrix).mT, matrix, symmetric=True)
    errors -= target.cov
    errors *= outer(reciprocal(sd_of(target)))
    return errors


def _rescale(matrix: Array, errors: Array, target: Target) -> None:
    """Remove the variances' errors from both. They are the largest, and need no product."""
    excess = errors.diagonal() / 2
    matrix -= matrix * excess
    change = correlations(target.cov)[1]
    change *= excess
    errors -= change
    errors -= change.T


def _refine(matrix: Array, errors: Array, target: Target) -> None:
    """Take one Newton step on a map that has these errors."""
    step = product(inverse_of(correlations(target.cov)[1]), errors)
    step *= sd_of(target) / 2
    step /= sd_of(target)[:, None]
    matrix -= product(matrix, step)
