"""What ``tail`` gains: for a portfolio's value at risk, and for a beam's chance of failing."""

import itertools
import tomllib
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row

REPEATS = 200
ROOT = Path(__file__).parents[2]
N, BATCHES = 1024, 16
FAILURE = 1e-5
WAYS = {
    "exact": {"exact": True},
    "exact, sobol": {"exact": True, "sampler": "sobol"},
    "not exact": {"exact": False},
    "not exact, sobol": {"exact": False, "sampler": "sobol"},
}


def samples(repeats, batches, n=N, **options):
    """Yield independent samples of so many batches, or of none, which are all drawn at once."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        x = rvdask.generate(n, batches=repeats * (batches or 1), **{"ddof": 0, "seed": 1} | options)
    step = batches or 1
    for first in range(0, len(x), 20 * step):
        held = x[first : first + 20 * step].compute()
        yield from (held[i : i + step] if batches else held[i] for i in range(0, len(held), step))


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


def deflection(rows):
    stiffness, force, length, inertia = rows.T
    return force * length**3 / (3 * stiffness * inertia)


def cantilever():
    """Return the beam's inputs, and the deflection that is passed with the chance `FAILURE`.

    Given the other three inputs, the force's lognormal distribution has that chance in closed
    form. Gauss and Hermite's rule averages it over them.
    """
    job = tomllib.loads((ROOT / "jobs/cantilever.toml").read_text())
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    a, b, c = np.meshgrid(nodes, nodes, nodes, indexing="ij", sparse=True)
    latent = 2 * np.sin(np.pi * -0.2 / 6)
    stiffness = stats.beta(0.9, 3.5, 65e9, 10e9).ppf(stats.norm.cdf(a.clip(-7, 7)))
    length = 2.5 + 0.1 * stats.norm.cdf(b)
    mixed = (latent * b + np.sqrt(1 - latent**2) * c).clip(-7, 7)
    inertia = stats.beta(2.5, 4, 1.3e-7, 0.4e-7).ppf(stats.norm.cdf(mixed))
    force = stats.lognorm(np.sqrt(np.log(1.01)), scale=300 / np.sqrt(1.01))

    def chance(limit):
        given = force.sf(limit * 3 * stiffness * inertia / length**3)
        return given @ weights @ weights @ weights / weights.sum() ** 3

    limit = optimize.brentq(lambda limit: np.log(chance(limit) / FAILURE), 0.2, 0.4)
    return {name: job[name] for name in ("marginals", "rank_corr")}, limit


def value_at_risk(repeats, returns):
    target, loss, mean, sd = portfolio(returns)

    def rmse(p, df, **options):
        truth = mean + sd * np.array(standard_tail(p, df))
        drawn = samples(repeats, None, df=df, **target, **options)
        found = (rvdask.estimate(loss, x, quantiles=p, shortfall=p) for x in drawn)
        values = np.array([(e.quantiles[p].value, e.shortfall[p].value) for e in found])
        return np.sqrt(((values - truth) ** 2).mean(axis=0))

    print_header(f"Gain in value at risk, shortfall; {len(loss)} shares", "exact", "not exact")
    for df in (None, 5):
        for p in (0.99, 0.999):
            plain = rmse(p, df, exact=False)
            gains = (plain / rmse(p, df, exact=exact, tail=p, loss=loss) for exact in (True, False))
            name = f"{p:.1%}" + (f", df={df}" if df else "")
            print_row(name, *("{:.0f}x, {:.0f}x".format(*gain) for gain in gains))


def intervals(repeats, returns):
    target, loss, mean, sd = portfolio(returns)
    p = 0.99
    print_header("Intervals at 99%", "Value at risk", "Its RMSE", "Shortfall", "Its RMSE")
    for df, exact in itertools.product((None, 6), (True, False)):
        options = {"df": df, "exact": exact, "sampler": "sobol", "tail": p, "loss": loss}
        drawn = samples(repeats, BATCHES, **target, **options)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = [rvdask.estimate(loss, x, quantiles=p, shortfall=p) for x in drawn]
        cells = []
        for kind, truth in zip(("quantiles", "shortfall"), standard_tail(p, df), strict=True):
            truth, figures = mean + sd * truth, [getattr(each, kind)[p] for each in found]
            covered = np.mean([each.low <= truth <= each.high for each in figures])
            rmse = np.sqrt(np.mean([(each.value / truth - 1) ** 2 for each in figures]))
            cells += [f"{covered:.0%}", f"{rmse:.3%}"]
        print_row(f"{f'df={df}' if df else 'normal'}, {'exact' if exact else 'not exact'}", *cells)


def failure(repeats):
    inputs, limit = cantilever()
    print_header(f"A chance of {FAILURE:g}", "Stated se", "Largest", "RMSE", "Bias", "Covered")
    for way, options in WAYS.items():
        drawn = samples(repeats, BATCHES, tail=1 - FAILURE, loss=deflection, **inputs, **options)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = [rvdask.estimate(deflection, x, above=limit).above[limit] for x in drawn]
        errors, se = np.array([(each.value - FAILURE, each.se) for each in found]).T / FAILURE
        covered = np.mean([each.low <= FAILURE <= each.high for each in found])
        figures = se.mean(), se.max(), np.sqrt((errors**2).mean()), errors.mean(), covered
        print_row(way, *(f"{figure:.1%}" for figure in figures))


def run(repeats, returns):
    value_at_risk(repeats, returns)
    intervals(repeats, returns)
    failure(repeats)
