"""Error against n for each way of drawing, on a basket option and a 99% value at risk.

    python -m benchmarks.convergence [--returns FILE] [--plot docs/images/convergence.png]

The market is a built-in one of twenty shares, or that of a CSV file of daily returns. The true
values come from SciPy's own Sobol engine, so they owe nothing to the code under test.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

import rvdask

SIZES = (64, 256, 1024, 4096, 16384)
DAYS_IN_YEAR, DAYS_AT_RISK = 252, 10
PROBLEMS = ("Basket call", "99% value at risk")
WAYS = {
    "random, not exact": {"exact": False},
    "random": {},
    "antithetic": {"antithetic": True},
    "systematic": {"sampler": "systematic"},
    "halton": {"sampler": "halton"},
    "sobol": {"sampler": "sobol"},
    "halton, pca": {"sampler": "halton", "method": "pca"},
    "sobol, pca": {"sampler": "sobol", "method": "pca"},
    "sobol, pca, not exact": {"sampler": "sobol", "method": "pca", "exact": False},
}
PLOTTED = ("random, not exact", "random", "systematic", "sobol", "halton, pca", "sobol, pca")


@dataclass(frozen=True)
class Market:
    """Lognormal shares held in equal parts, with no drift. ``cov`` is that of a year."""

    cov: np.ndarray

    def basket(self, shocks, years):
        return np.exp(shocks * np.sqrt(years) - np.diag(self.cov) * years / 2).mean(axis=-1)

    def estimates(self, shocks):
        """Return a one-year call at the money and a ten-day value at risk, for each batch."""
        call = np.maximum(self.basket(shocks, 1) - 1, 0).mean(axis=-1)
        loss = 1 - self.basket(shocks, DAYS_AT_RISK / DAYS_IN_YEAR)
        return np.stack([call, np.quantile(loss, 0.99, axis=-1, method="hazen")], axis=-1)


def built_in_market():
    """Four sectors of five: correlations of 0.55 within and 0.25 between, sds of 15% to 55%."""
    sector, sd = np.arange(20) % 4, np.linspace(0.15, 0.55, 20)
    corr = 0.25 + 0.3 * (sector[:, None] == sector) + 0.45 * np.eye(20)
    return Market(corr * np.outer(sd, sd))


def true_values(market, repeats=16, n=2**19):
    """Return both values, and their standard errors."""
    variances, axes = np.linalg.eigh(market.cov)
    root = (axes * np.sqrt(variances)).T[::-1]
    engines = (qmc.Sobol(len(root), seed=seed, bits=52) for seed in range(repeats))
    values = np.array([market.estimates(ndtri(engine.random(n)) @ root) for engine in engines])
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(repeats)


def relative_errors(market, truth, n, batches, options):
    job = {"cov": market.cov, "seed": 1, "key": n, "exact": True} | options
    x = rvdask.generate(n, batches=batches, **job).data
    parts = (x.blocks[i].compute() for i in range(x.numblocks[0]))
    return np.concatenate([market.estimates(part) for part in parts]) / truth - 1


def print_tables(errors):
    for p, problem in enumerate(PROBLEMS):
        print(f"\n| {problem} | " + " | ".join(f"n = {n:,}" for n in SIZES) + " | Gain at 1,024 |")
        print("|---" + "|--:" * (len(SIZES) + 1) + "|")
        middle = SIZES.index(1024)
        for way in WAYS:
            rmse = root_mean_square(errors[way])[:, p]
            gain = root_mean_square(errors["random, not exact"])[middle, p] / rmse[middle]
            print(f"| {way} | " + " | ".join(f"{e:.3%}" for e in rmse) + f" | {gain:.1f}x |")
    print("\nBias of the basket call, with its standard error:")
    for way in WAYS:
        calls = errors[way][..., 0]
        cells = (f"{e.mean():+.3%} ({e.std(ddof=1) / np.sqrt(len(e)):.3%})" for e in calls)
        print(f"  {way:22}", *cells)


def root_mean_square(errors):
    return np.sqrt(np.mean(errors**2, axis=1))


def plot(errors, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for p, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for way, marker in zip(PLOTTED, "xo^svD", strict=True):
            axes.loglog(SIZES, root_mean_square(errors[way])[:, p], marker=marker, ms=4, label=way)
        axes.set(title=PROBLEMS[p], xlabel="Rows, n")
        axes.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Root-mean-square error")
    figure.axes[1].legend(loc="lower left", frameon=False, ncols=2)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--returns", help="a CSV file of daily returns, one column for each share")
    parser.add_argument("--batches", type=int, default=400, help="estimates behind each error")
    parser.add_argument("--plot", help="where to save the plot")
    arguments = parser.parse_args()
    market = built_in_market()
    if arguments.returns:
        returns = pd.read_csv(arguments.returns).select_dtypes("number")
        market = Market(DAYS_IN_YEAR * returns.cov().to_numpy())
    truth, doubt = true_values(market)
    for problem, value, error in zip(PROBLEMS, truth, doubt, strict=True):
        print(f"{problem}: {value:.6f}, with a standard error of {error / value:.4%}")
    errors = {
        way: np.array([relative_errors(market, truth, n, arguments.batches, job) for n in SIZES])
        for way, job in WAYS.items()
    }
    print_tables(errors)
    if arguments.plot:
        plot(errors, arguments.plot)


if __name__ == "__main__":
    main()
