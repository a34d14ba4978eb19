"""When the exact correction biases an average over the rows by more than its standard error.

Each limit is about where a measured bias equals the standard error of 16 batches.
``python -m benchmarks.convergence bias`` measures on both sides of them.
"""

import math
from dataclasses import dataclass

from rvdask.core.arrays import reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.target import Target, spectrum_of
from rvdask.kinds.normal.rotations import principal_root
from rvdask.sampling.registry import GRIDS

SEQUENCES = ("sobol", "halton")
#: Whitening mixes into a column the others that correlate with it. In a sequence that bends the
#: column's distribution, up to so many rows for each pair of a forced column and any column.
_ROWS_PER_PAIR = 4
#: Under pca only so many first columns need that many rows, unless a later one carries more than
#: this share of some variable's variance.
_LEADING_COLUMNS, _LATE_SHARE = 8, 0.5
#: Whitening pulls a t's extreme rows in, up to so many rows times ``(k + 1) / df``.
_STUDENT_ROWS = 1000
INEXACT = "exact=False (--no-exact)"


@dataclass(frozen=True, kw_only=True)
class ExactDraw:
    """What the bias of an exact sample depends on.

    ``target`` is what the raw rows are mapped onto: with marginals, the latent normal one.
    ``ddof`` is None if the user gave none.
    """

    target: Target
    n: int
    batches: int
    sampler: str
    forced: int
    antithetic: bool
    df: float | None
    method: str
    ddof: int | None
    has_tail: bool = False

    @property
    def k(self) -> int:
        return len(self.target.names)


def bias_warning(draw: ExactDraw) -> str | None:
    """Return a warning about the first cause of bias that applies, with its remedies.

    Batches and quasi-random points are asked for in order to estimate something. Any other
    sample may be just a data set with given moments, which has no bias to warn of.
    """
    if draw.has_tail:  # Its axis is evenly spread, and no other column is mixed into it.
        return _short_student(draw) or divisor_warning(draw)
    if draw.sampler in SEQUENCES:
        return (
            _tyanev(draw) or _short_sequence(draw) or _short_student(draw) or divisor_warning(draw)
        )
    return (_grid(draw) or _short_student(draw)) if draw.batches > 1 else None


def _tyanev(draw: ExactDraw) -> str | None:
    if draw.method != "tyanev" or draw.k == 1:
        return None
    return (
        f"With method='tyanev', averages over exact {draw.sampler} rows are biased at any n, "
        "because it turns the points onto the axes along which they are least even. "
        f"Use method='pca' (--method pca), or {INEXACT}."
    )


def _short_sequence(draw: ExactDraw) -> str | None:
    copies = 2 if draw.antithetic else 1
    least = copies * _ROWS_PER_PAIR * draw.forced * draw.k
    if draw.n >= least:
        return None
    least_with_pca = least
    if not _rests_on_a_late_column(draw.target):
        least_with_pca = min(least, copies * _ROWS_PER_PAIR * _LEADING_COLUMNS**2)
    if draw.method == "pca":
        least = least_with_pca
    if draw.n >= least:
        return None
    pca = "method='pca' (--method pca), " if draw.n >= least_with_pca else ""
    return (
        f"With {draw.n:,} {draw.sampler} rows of {draw.k:,} variables, the exact correction can "
        "bias an average by more than its standard error, above all one that depends on few of "
        f"the variables. Use {pca}n={least} or more, or {INEXACT}."
    )


@one_blas_thread()
def _rests_on_a_late_column(target: Target) -> bool:
    """Return whether under pca some variable is mostly one of the late, uneven raw columns."""
    spectrum = spectrum_of(target)
    late = principal_root(spectrum)[_LEADING_COLUMNS:] * reciprocal(spectrum.sd)
    return bool((late**2 > _LATE_SHARE).any())


def _short_student(draw: ExactDraw) -> str | None:
    # Up to df = 4 no n is enough, and that has a warning of its own.
    if draw.df is None or draw.df <= 4:
        return None
    least = math.ceil(_STUDENT_ROWS * (draw.k + 1) / draw.df)
    if draw.n >= least:
        return None
    return (
        f"With {draw.n:,} rows and df={draw.df:g}, the exact correction thins the t's tails, which "
        "can bias an average over the rows by more than its standard error. "
        f"Use n={least} or more, or {INEXACT}."
    )


def divisor_warning(draw: ExactDraw) -> str | None:
    """Return the warning for batches whose ``ddof`` was left at its default."""
    if draw.ddof is not None or draw.batches == 1:
        return None
    kind = "tail" if draw.has_tail else draw.sampler
    return (
        "With the default ddof=1, an average over n rows sees only 1 - 1/n of the variance, which "
        f"can bias it by more than the standard error of {kind} batches. "
        "Give ddof=0 (--ddof 0), or ddof=1 to keep that divisor."
    )


def _grid(draw: ExactDraw) -> str | None:
    # With one variable, the sampler itself warns that its batches are all alike.
    if draw.sampler not in GRIDS or draw.k == 1:
        return None
    return (
        f"Every batch of sampler={draw.sampler!r} comes from the same grid, whose error can bias "
        "an average over the rows by more than its standard error, at any n. "
        "Use sampler='sobol' with method='pca' and ddof=0."
    )
