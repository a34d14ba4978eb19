"""What aimed rows gain over plain ones, for a portfolio's value at risk and shortfall."""

from pathlib import Path

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row

REPEATS = 200
ROOT = Path(__file__).parents[2]
N = 1024


def samples(repeats, **options):
    """Yield independent samples, which are all drawn at once."""
    yield from rvdask.generate(N, batches=repeats, ddof=0, seed=1, **options).compute()


def standard_tail(p, df=None):
    """Return the p-quantile and the shortfall of a normal or a t variable of unit variance."""
    if df is None:
        return stats.norm.ppf(p), stats.norm.pdf(stats.norm.ppf(p)) / (1 - p)
    t, scale = stats.t.ppf(p, df), np.sqrt((df - 2) / df)
    return scale * t, scale * stats.t.pdf(t, df) * (df + t**2) / ((df - 1) * (1 - p))


def portfolio(returns):
    """Return a target, the loss of equal holdings, and that loss's mean and sd."""
    target = rvdask.read_target(like=returns or ROOT / "jobs/returns.csv")
    loss = np.full(len(target.names), -1 / len(target.names))
    options = {"mean": target.mean, "cov": target.cov}
    return options, loss, loss @ target.mean, np.sqrt(loss @ target.cov @ loss)


def run(repeats, returns):
    target, loss, mean, sd = portfolio(returns)

    def rmse(p, df, found):
        values = np.array([(e.quantiles[p].value, e.shortfall[p].value) for e in found])
        return np.sqrt(((values - mean - sd * np.array(standard_tail(p, df))) ** 2).mean(axis=0))

    def of_samples(p, df, **options):
        drawn = samples(repeats, df=df, **target, **options)
        figures = {"quantiles": p, "shortfall": p, "max_calls": N}
        return rmse(p, df, (rvdask.estimate(loss, x, **figures) for x in drawn))

    def of_distribution(p, df):
        """Return the error of the default budget, scaled to N rows as a plain sample's would be."""
        market = rvdask.Distribution(df=df, **target)
        found = [
            rvdask.estimate(loss, market, quantiles=p, shortfall=p, seed=seed)
            for seed in range(repeats)
        ]
        return rmse(p, df, found) * np.sqrt(found[0].calls / N)

    title = f"Gain in value at risk, shortfall; {len(loss)} shares"
    print_header(title, "`Distribution`", "`tail`, exact", "`tail`, not exact")
    for df in (None, 5):
        for p in (0.99, 0.999):
            plain = of_samples(p, df, exact=False)
            aimed = [of_samples(p, df, exact=exact, tail=p, loss=loss) for exact in (True, False)]
            gains = (plain / each for each in (of_distribution(p, df), *aimed))
            name = f"{p:.1%}" + (f", df={df}" if df else "")
            print_row(name, *("{:.0f}x, {:.0f}x".format(*gain) for gain in gains))
