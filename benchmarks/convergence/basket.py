"""Error against n for each way of drawing, on a basket option and a 99% value at risk.

The market is a built-in one of twenty shares, or that of a CSV file of daily returns. The true
values come from SciPy's own Sobol engine, so they owe nothing to the code under test.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri
from scipy.stats import qmc

from benchmarks.convergence.measuring import draw, print_header, print_row

REPEATS = 400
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
    "sobol, pca, ddof=0": {"sampler": "sobol", "method": "pca", "ddof": 0},
    "sobol, pca, not exact": {"sampler": "sobol", "method": "pca", "exact": False},
}
#: The ways whose intervals are tested, each on so many batches of so many rows.
INTERVAL_BATCHES, INTERVAL_ROWS = 16, 1024
TESTED = {
    "random, not exact": {"exact": False},
    "random": {},
    "random, ddof=0": {"ddof": 0},
    **{way: job for way, job in WAYS.items() if way.startswith("sobol, pca")},
    "systematic, pca, not exact": {"sampler": "systematic", "method": "pca", "exact": False},
}
PLOTTED = ("random, not exact", "random", "systematic", "sobol", "halton, pca", "sobol, pca")


@dataclass(frozen=True)
class Market:
    """Lognormal shares held in equal parts, with no drift. ``cov`` is that of a year."""

    cov: np.ndarray

    def basket(self, shocks, years):
        return np.exp(shocks * np.sqrt(years) - np.diag(self.cov) * years / 2).mean(axis=-1)

    def payoffs(self, shocks):
        return np.maximum(self.basket(shocks, 1) - 1, 0)

    def estimates(self, shocks):
        """Return a one-year call at the money and a ten-day value at risk, for each batch."""
        call = self.payoffs(shocks).mean(axis=-1)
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


def chunks_of_batches(market, n, batches, options):
    return draw(n, batches, {"cov": market.cov} | options)


def relative_errors(market, truth, n, batches, options):
    parts = chunks_of_batches(market, n, batches, options)
    return np.concatenate([market.estimates(part) for part in parts]) / truth - 1


def print_tables(errors):
    middle = SIZES.index(1024)
    for p, problem in enumerate(PROBLEMS):
        print_header(problem, *(f"n = {n:,}" for n in SIZES), "Gain at 1,024", "Bias at 64")
        plain = root_mean_square(errors["random, not exact"])[middle, p]
        for way in WAYS:
            rmse, smallest = root_mean_square(errors[way])[:, p], errors[way][0, :, p]
            bias = f"{smallest.mean():+.1%} ± {stats.sem(smallest):.1%}"
            print_row(way, *(f"{e:.3%}" for e in rmse), f"{plain / rmse[middle]:.1f}x", bias)


def print_intervals(market, price, studies):
    """Show how often a 95% interval from the batches' spread holds the call's true price."""
    title = f"{INTERVAL_BATCHES} batches of {INTERVAL_ROWS:,}"
    print_header(title, "Usual formula", "Spread of a batch", "Bias", "Intervals that cover")
    for way, job in TESTED.items():
        parts = chunks_of_batches(market, INTERVAL_ROWS, studies * INTERVAL_BATCHES, job)
        payoffs = np.concatenate([market.payoffs(part) for part in parts]) / price
        errors = payoffs.mean(axis=1).reshape(studies, INTERVAL_BATCHES) - 1
        covered = np.mean(stats.ttest_1samp(errors, 0, axis=1).pvalue > 0.05)
        usual, spread = stats.sem(payoffs, axis=1).mean(), errors.std(ddof=1)
        bias = f"{errors.mean():+.3%} ± {stats.sem(errors, axis=None):.3%}"
        print_row(way, f"{usual:.2%}", f"{spread:.2%}", bias, f"{covered:.0%}")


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


def run(repeats, returns_file, plot_file):
    market = built_in_market()
    if returns_file:
        returns = pd.read_csv(returns_file).select_dtypes("number")
        market = Market(DAYS_IN_YEAR * returns.cov().to_numpy())
    truth, doubt = true_values(market)
    for problem, value, error in zip(PROBLEMS, truth, doubt, strict=True):
        print(f"{problem}: {value:.6f}, with a standard error of {error / value:.4%}")
    errors = {
        way: np.array([relative_errors(market, truth, n, repeats, job) for n in SIZES])
        for way, job in WAYS.items()
    }
    print_tables(errors)
    print_intervals(market, truth[0], repeats)
    if plot_file:
        plot(errors, plot_file)
