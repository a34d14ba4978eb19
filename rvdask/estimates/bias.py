"""Where exact batches bias a figure by more than its standard error.

The bias falls with the rows of a batch, and the standard error with the number of batches too.
So enough batches of any size reach a point where the interval no longer covers the truth.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from scipy import special

from rvdask.estimates.intervals import Interval, Output

#: A standard error under so many sd is rounding: the figure is fixed by the exact moments.
_ROUNDING = 1e-6


def bias_warning(
    output: Output,
    quantiles: Mapping[float, Interval],
    shortfall: Mapping[float, Interval],
    above: Mapping[float, Interval],
) -> str | None:
    """Return a warning that names the figures whose bias may pass their standard error."""
    known, sd = output.independence, output.sd.value
    if not (n := known.exact_rows) or known.units != "batches" or not sd > 0:
        return None

    def shift(level: float) -> float:
        """Return how many sd the correction moves a quantile of a normal output, to order 1/n."""
        z = float(special.ndtri(level))
        # Scaling a plain batch by its own sd thins its tails. An even one needs little scaling.
        return abs(known.ddof * z / 2 + known.is_plain * (z**3 - 3 * z) / 4) / n

    def biased() -> Iterator[str]:
        is_linear = output.sd.se < _ROUNDING * sd
        if not is_linear and known.ddof * sd / (2 * n) > output.mean.se:
            yield "mean"
        if known.is_pooled and known.ddof * sd / (2 * n) > output.sd.se:
            yield "sd"
        for p, figure in quantiles.items():
            if shift(p) * sd > figure.se > 0:
                yield f"quantile {p}"
        for p, figure in shortfall.items():
            if shift((1 + p) / 2) * sd > figure.se > 0:
                yield f"shortfall {p}"
        for threshold, figure in above.items():
            chance = figure.value
            if 0 < chance < 1:
                moved = special.ndtr(special.ndtri(chance) + shift(chance)) - chance
                if moved > figure.se:
                    yield f"above {threshold:g}"

    if not (names := list(biased())):
        return None
    divisor = f" with ddof={known.ddof}" if known.ddof else ""
    remedy = "ddof=0 (--ddof 0), " if known.ddof else ""
    return (
        f"Exact batches of {n:,} rows{divisor} may bias these by more than their standard errors: "
        f"{', '.join(names)}. Use {remedy}fewer and larger batches, or exact=False (--no-exact)."
    )
