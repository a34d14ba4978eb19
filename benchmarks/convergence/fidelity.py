"""The error of an exact sample over that of a plain one, in what is not made exact.

The truth comes from a plain sample so large that it adds under 0.1% to a squared error. The payoff
is a call at the money on the mean of the standardised variables.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row

REPEATS = 300
ROWS = 64, 1024
LEVELS = 0.01, 0.05, 0.25, 0.5, 0.75, 0.95
TRUE_ROWS = 2**20


def drawn(n, repeats, exact, function=rvdask.generate, **job):
    """Return samples of one job, shaped (repeats, n, variables)."""
    return function(n, **job, batches=repeats, exact=exact, seed=1, key=n).values


def paths(n, repeats, exact):
    """Return two correlated paths' ends, and their greatest values."""
    x = drawn(n, repeats, exact, rvdask.paths, times=12, sd=[0.2, 0.3], corr=0.4)
    return np.concatenate([x[:, :, -1], x.max(axis=2)], axis=-1)


def ends(n, repeats, exact, **job):
    """Return the ends of two correlated paths of four steps."""
    return drawn(n, repeats, exact, rvdask.paths, times=4, k=2, corr=0.4, **job)[:, :, -1]


def simplex(n, repeats, exact):
    job = {"around": [0.7, 0.25, 0.05], "concentration": 10, "exact": exact}
    return np.array([rvdask.probability_vectors(n, **job, seed=seed) for seed in range(repeats)])


def corrected(n, repeats, exact, marginal, **options):
    """Return plain samples, or those corrected to the moments of their own distribution."""
    x = drawn(n, repeats, False, marginals=[marginal] * 3, corr=0.5)
    target = (
        {"corr": 0.5} if options else {"mean": marginal.mean(), "sd": marginal.std(), "corr": 0.5}
    )
    return np.array([rvdask.correct(rows, **target, **options) for rows in x]) if exact else x


def reweighted(n, repeats, exact, marginal):
    """Return plain samples, or those that can be reweighted to their distribution's moments."""
    x, found = drawn(n, repeats, False, marginals=[marginal] * 3, corr=0.5), []
    views = {"mean": marginal.mean(), "sd": marginal.std(), "corr": 0.5}
    for rows in x if exact else ():
        with suppress(rvdask.InputError):
            found.append(rvdask.correct(rows, **views, method="reweight"))
    return found if exact else x


def job(**options):
    return partial(drawn, **options)


HEAVY = [stats.lognorm(1.5)] * 2
MILD = [stats.gamma(2), stats.beta(2, 5), stats.lognorm(0.5)]
LOADINGS = [[0.7, 0.2], [0.6, -0.3], [0.5, 0.5], [0.3, 0.1]]
CASES = {
    "Normal": job(k=3, corr=0.5),
    "t, df = 5": job(k=3, corr=0.5, df=5),
    "t, df = 2.1": job(k=3, corr=0.5, df=2.1),
    "Gamma, beta and lognormal, by `corr`": job(marginals=MILD, corr=0.5),
    "Lognormal(1.5), by `corr`": job(marginals=HEAVY, corr=0.3),
    "Lognormal(1.5), by `rank_corr`": job(marginals=HEAVY, rank_corr=0.5),
    "Counts": job(marginals=[stats.poisson(20), stats.nbinom(3, 0.2)], corr=0.5),
    "Four moments: skewness 0.5, kurtosis 1": job(k=3, corr=0.5, skew=0.5, kurtosis=1),
    "Four moments: skewness 2, kurtosis 10": job(k=3, corr=0.5, skew=2, kurtosis=10),
    "Factors": job(loadings=LOADINGS),
    "Factors, df = 5": job(loadings=LOADINGS, df=5),
    "Factors, df = 3": job(loadings=LOADINGS, df=3),
    "Factors with lognormal(1)": job(loadings=LOADINGS, marginals=stats.lognorm(1)),
    "Paths": paths,
    "t paths, df = 5": partial(ends, df=5),
    "t paths, df = 3": partial(ends, df=3),
    "Prices, log variance 1": partial(ends, sd=0.5, geometric=True),
    "Prices, log variance 4": partial(ends, sd=1, geometric=True),
    "Simplex": simplex,
    "Corrected normal": partial(corrected, marginal=stats.norm()),
    "Corrected gamma(2)": partial(corrected, marginal=stats.gamma(2)),
    "Corrected lognormal(1)": partial(corrected, marginal=stats.lognorm(1)),
    "Reordered gamma(2)": partial(corrected, marginal=stats.gamma(2), method="reorder"),
    "Reweighted gamma(2)": partial(reweighted, marginal=stats.gamma(2)),
    "Reweighted lognormal(1)": partial(reweighted, marginal=stats.lognorm(1)),
}


def figures(x, mean, sd):
    """Return each sample's quantiles at each level, rank correlations and payoff, as columns."""
    if isinstance(x, list):
        each = (weighted_figures((s.values - mean) / sd, s["weights"].values) for s in x)
        return list(map(np.array, zip(*each, strict=True)))
    z, ranks = (x - mean) / sd, stats.zscore(stats.rankdata(x, axis=1), axis=1)
    spearman = (ranks.mT @ ranks / x.shape[1])[:, *np.triu_indices(x.shape[-1], 1)]
    payoff = z.mean(axis=-1).clip(min=0).mean(axis=1, keepdims=True)
    return [*np.quantile(z, LEVELS, axis=1), spearman, payoff]


def weighted_figures(z, weights):
    """Return the `figures` of one weighted sample. Equal weights would give just those."""
    order = z.argsort(axis=0)
    middles = weights[order].cumsum(axis=0) - weights[order] / 2
    places = (middles - middles[0]) / (middles[-1] - middles[0])
    quantiles = [np.interp(LEVELS, *pair) for pair in zip(places.T, np.sort(z.T), strict=True)]
    cov = np.cov(np.take_along_axis(places, order.argsort(axis=0), axis=0).T, aweights=weights)
    spearman = (cov / np.sqrt(np.outer(*[cov.diagonal()] * 2)))[np.triu_indices(len(cov), 1)]
    payoff = np.average(z.mean(axis=1).clip(min=0), weights=weights)
    return [*np.transpose(quantiles), spearman, [payoff]]


def compare(name, draw, sizes, repeats):
    """Print for each size the ratio of the RMSEs of each figure, over all the variables."""
    large = draw(TRUE_ROWS, 1, False)
    of = partial(figures, mean=large.mean(axis=1), sd=large.std(axis=1))
    truths = of(large)

    def rmse(x):
        return np.sqrt([np.mean((a - b) ** 2) for a, b in zip(of(x), truths, strict=True)])

    for n in sizes:
        try:
            ratios = rmse(exact := draw(n, repeats, True)) / rmse(draw(n, repeats, False))
        except rvdask.InputError as refusal:
            print_row(name, f"{n:,}", f"Refused: {refusal}")
        else:
            refused = f", {1 - len(exact) / repeats:.0%} refused" if len(exact) < repeats else ""
            print_row(name, f"{n:,}{refused}", *(f"{ratio:.2f}" for ratio in ratios))


def run(repeats, rows, only):
    print_header("Kind", "n", *(f"{level:.0%}" for level in LEVELS), "Ranks", "Payoff")
    for name, draw in CASES.items():
        if any(word.lower() in name.lower() for word in only or [""]):
            compare(name, draw, rows or ROWS, repeats)
