"""When making paths exact biases an average over them by more than its standard error."""

from rvdask.core.errors import note
from rvdask.kinds.normal.bias import INEXACT, SEQUENCES, ExactDraw, divisor_warning
from rvdask.sampling.registry import GRIDS

#: The fewest exact paths whose realised variances differ enough: in all, and for each direction.
_PATH_ROWS, _PATH_ROWS_PER_RANK = 256, 8
#: The small bias of each step adds up along a path, and chance errors do not. These are the rows
#: for each step at which the two are equal.
_PATH_ROWS_PER_STEP = 12


def path_bias_warning(draw: ExactDraw, times: int) -> str | None:
    """Return the warning for exact paths, whose correction works at each time by itself.

    ``python -m benchmarks.convergence path-bias`` measures on both sides of its limits.
    """
    if draw.batches == 1 and draw.sampler not in SEQUENCES:
        return None
    if draw.sampler in GRIDS:
        return (
            f"Every batch of sampler={draw.sampler!r} comes from the same grid, whose error can "
            "bias an average over the paths by more than its standard error, at any n. "
            "Use sampler='sobol' with ddof=0."
        )
    copies = 2 if draw.antithetic else 1
    if draw.n < (least := copies * max(_PATH_ROWS, _PATH_ROWS_PER_RANK * draw.target.rank)):
        return (
            f"With {draw.n:,} paths, the exact correction can bias an average by more than its "
            "standard error, above all one that depends on the sizes of the steps. "
            f"Use n={least} or more, or {INEXACT}."
        )
    if draw.n < (least := copies * _PATH_ROWS_PER_STEP * times):
        note(
            "Exact steps have slightly light tails. A payoff that adds up a kinked function of "
            f"every step, as a cliquet does, is off by about {25 * copies / draw.n:.2g}%, which "
            f"can pass its standard error. For such a one, use n={least} or more, or {INEXACT}."
        )
    return divisor_warning(draw) if draw.sampler in SEQUENCES else None
