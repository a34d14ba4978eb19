"""What a call's options ask for, worked out with none of rvdask's code."""

from functools import cache

import numpy as np
import oracle
from pairs.examples import table


def complete_rows(role, options, suited, group):
    """Return the values and the weights of a table's rows that count for a group."""
    return _complete_rows(role, suited, group if "by" in options else None, options.get("halflife"))


@cache
def _complete_rows(role, suited, site, halflife):
    frame = table(role, suited).replace(-99, np.nan)
    frame = frame[frame["site"] == site] if site else frame
    if halflife:
        ages = np.arange(len(frame))[::-1]
        frame = frame.assign(w=frame.get("w", 1) * 0.5 ** (ages / halflife))
    frame = frame.dropna()
    return frame.iloc[:, :3].to_numpy(), frame["w"].to_numpy() if "w" in frame else None


def options_of_group(options, group):
    """Return a group's options. Its own ``corr`` is valid, and replaces ``rank_corr`` too."""
    own = options.get("groups", {}).get(group, {})
    idle = {"rank_corr", "repair", "fixed"} if "corr" in own else ()
    return {name: value for name, value in options.items() if name not in idle} | own


def target_of(options, rows, own=None):
    """Return the mean and the covariance. An entry is NaN where nothing is guaranteed."""
    k = options.get("k", 3)
    mean, cov = np.zeros(k), np.eye(k)
    if rows:
        moments = oracle.exact_moments(rows[0], options.get("ddof", 1), rows[1])
        mean, cov = (part.astype(float) for part in moments)
    mean, cov = np.array(options.get("mean", mean)), np.array(options.get("cov", cov))
    sd = np.sqrt(np.diag(cov))
    corr = correlations_of(options, cov / np.outer(sd, sd))
    sd = np.array(options.get("sd", sd))
    if "keep" in options:
        own_mean, own_cov = oracle.exact_moments(own[0], options.get("ddof", 1), own[1])
        mean[0], sd[0] = own_mean[0], np.sqrt(own_cov[0, 0])
    cov, by_chance = corr * np.outer(sd, sd), False
    if "loadings" in options:
        loadings = np.array(options["loadings"])
        factor_cov = (
            np.ones((2, 2)) if "repair" in options else options.get("factor_cov", np.eye(2))
        )
        cov = loadings @ factor_cov @ loadings.T
        specific = np.square(options.get("specific_sd", np.sqrt(sd**2 - np.diag(cov))))
        by_chance = (np.outer(specific, specific) > 0) & ~np.eye(k, dtype=bool)
        cov += np.diag(specific)
    for place, value in options.get("given", {}).items():
        slopes = cov[place] / cov[place, place]
        df, squared = options.get("df"), (value - mean[place]) ** 2 / cov[place, place]
        mean, cov = mean + slopes * (value - mean[place]), cov - np.outer(slopes, cov[place])
        cov = cov * ((df - 2 + squared) / (df - 1) if df else 1)
    if "partial" in options:
        variances, axes = np.linalg.eigh(cov)
        # Three rows span two axes, as do the table's columns. Three rows in a pattern span one.
        kept = 1 if {"antithetic", "scramble", "grid"} & set(options) else 2
        cov = (axes * variances)[:, -kept:] @ axes[:, -kept:].T
    return mean, np.where(by_chance, np.nan, cov)


def correlations_of(options, otherwise):
    corr = np.array(options.get("rank_corr", options.get("corr", otherwise)))
    corr = corr if corr.ndim else np.where(np.eye(3), 1, corr)
    is_ranked, is_repaired = "rank_corr" in options, "repair" in options
    if (is_ranked + is_repaired + ("marginals" in options)) > 1:
        return np.where(np.eye(3), 1, np.nan)  # These have no closed form.
    if is_repaired:
        # Three correlations of -0.6 move to the edge of the valid ones, where the determinant is 0.
        pair, rest = (-0.6, -np.sqrt(0.2)) if "fixed" in options else (-0.5, -0.5)
        return np.array([[1, pair, rest], [pair, 1, rest], [rest, rest, 1]])
    return 2 * np.sin(np.pi * corr / 6) if is_ranked else corr
