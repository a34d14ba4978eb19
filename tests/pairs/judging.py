"""Holds a result to the guarantee of its kind."""

import numpy as np
import oracle
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from pairs.expected import complete_rows, correlations_of, options_of_group, target_of


def judge(function, options, suited, made):
    """Check each batch of each group against its own target."""
    assert np.isfinite(made.values).all()
    assert made.values.dtype == options.get("dtype", "float64")
    is_weighted = "tail" in options or {"x", "weights"} <= set(options)
    assert (made.weights is not None) == (is_weighted or options.get("method") == "reweight")
    for group in "uv" if {"by", "groups"} & set(options) else [None]:
        own = options_of_group(options, group)
        rows = {n: complete_rows(n, options, suited, group) for n in ("x", "like") if n in options}
        where = made.groups == group if group else slice(None)
        for batch, values in enumerate(made.values[:, where]):
            assert len(values) == (
                len(rows["x"][0]) if "x" in rows else own.get("n", own.get("size"))
            )
            weights = None if made.weights is None else made.weights[batch, where]
            if "states" in options:
                judge_probabilities(own, values)
            elif function == "paths":
                judge_paths(own, values, *target_of(own, rows.get("like")))
            elif options.get("method") == "reorder":
                judge_order(own, values, rows["x"][0])
            elif options.get("method") == "reweight":
                judge_views(own, values, weights, rows)
            elif {"marginals", "given"} <= set(options):
                judge_given(own, values)
            elif {"marginals", "loadings"} <= set(options):
                judge_columns(own, values, weights)
            else:
                source = rows.get("like", rows.get("x"))
                mean, cov = target_of(own, source, rows.get("x"))
                judge_moments(own, values, weights, mean, cov)
                judge_shape(own, values, weights, source)
                judge_support(own, values, mean, cov, source)
                if "keep" in options:
                    assert_array_equal(values[:, 0], rows["x"][0][:, 0])


def judge_moments(options, values, weights, mean, cov):
    found_mean, found_cov = oracle.exact_moments(values, options.get("ddof", 1), weights)
    sd = np.sqrt(np.diag(cov).clip(min=0))
    scale = np.where(sd > 1e-7, sd, 1)
    if options.get("exact") is False:
        assert np.abs((found_mean - mean) / scale).max() < 6 / np.sqrt(len(values))
        return
    # A repair is itself found by iteration.
    allowed = oracle.tolerance(mean, np.diag(scale**2), values.dtype) + 1e-9 * ("repair" in options)
    mean_allowed, cov_allowed = allowed * scale, allowed * np.outer(scale, scale)
    if isinstance(options.get("marginals"), dict):
        # A sum moves by 1 and a sum of squares by 2. A correlation is within one step.
        n, found_sd = len(values), np.sqrt(np.diag(found_cov))
        cov = cov * np.where(np.eye(3), 1, np.outer(found_sd / sd, found_sd / sd))
        # One sample rounds to the nearest, and a batch to either side.
        moves = 1 if "batches" in options else 0.5
        mean_allowed, squares = moves / n + allowed, 2 * moves / (n - options.get("ddof", 1))
        cov_allowed = np.where(np.eye(3), squares, 1 / n) + allowed
    elif "rank_corr" in options and options.get("edition") != "first":
        cov_allowed = np.where(np.eye(3), cov_allowed, np.inf)
        if weights is None and not np.isnan(cov).any():
            varies = np.ix_(sd > 1e-7, sd > 1e-7)
            ranks = pd.DataFrame(values).corr("spearman").to_numpy()[varies]
            wanted = 6 / np.pi * np.arcsin(cov[varies] / np.outer(sd, sd)[varies] / 2)
            assert_allclose(ranks, wanted, rtol=0, atol=40 / len(values) ** 2 + 1e-5)
    assert (np.abs(found_mean - mean) <= mean_allowed).all(), f"mean {found_mean} for {mean}"
    assert not (np.abs(found_cov - cov) > cov_allowed).any(), f"cov {found_cov} for {cov}"


def judge_given(options, values):
    """The other variables' moments have no closed form. Their kind's tests integrate."""
    for place, value in options["given"].items():
        assert (values[:, place] == value).all()


def judge_columns(options, values, weights):
    """A factor copula is exact in each column, though not in a discrete one's moments."""
    mean, cov = target_of(options, None)
    judge_support(options, values, mean, cov, None)
    if isinstance(options["marginals"], dict):
        options = options | {"exact": False}
    judge_moments(options, values, weights, mean, np.where(np.eye(3), cov, np.nan))


def judge_shape(options, values, weights, source):
    matched = oracle.exact_shape(*source) if "match" in options else (None, None)
    for i, name in enumerate(("skew", "kurtosis")):
        wanted = options.get(name, matched[i])
        if wanted is not None and options.get("exact", True):
            allowed = 1e-10 if values.dtype == "float64" else 1e-5
            assert_allclose(oracle.exact_shape(values, weights)[i], wanted, rtol=0, atol=allowed)


def judge_support(options, values, mean, cov, source):
    marginals = options.get("marginals")
    if marginals == "uniform":
        assert (np.abs(values - mean) <= np.sqrt(3 * np.diag(cov)) + 1e-6).all()
    elif marginals == "empirical" and not {"mean", "sd", "cov", "groups"} & set(options):
        data = source[0].astype(values.dtype)
        assert ((data.min(axis=0) <= values) & (values <= data.max(axis=0))).all()
    elif isinstance(marginals, dict):
        assert np.isin(values, range(marginals["lower"], marginals["upper"] + 1)).all()


def judge_paths(options, values, mean, cov):
    times, phi, start = np.array(options["times"]), options.get("autocorr"), options.get("start")
    is_price = options.get("geometric", False)
    kept = phi**times * (start is not None or is_price) if phi else np.ones(len(times))
    means = np.outer(1 - kept if phi else times, mean) + kept[:, None] * (start or 0)
    shares, rows = 1 - kept**2 if phi else times, values.astype(float)
    if is_price:
        ratios = rows / ((start or 1) * np.exp(np.outer(times, mean)))
        rows, means = np.log(ratios), -np.outer(shares, np.diag(cov)) / 2
        if options.get("exact", True):
            assert_allclose(ratios.mean(axis=0), 1, rtol=1e-12 + np.finfo(values.dtype).eps)
            means = rows.mean(axis=0)
    steps = np.diff(rows, axis=1).astype(values.dtype)
    for i, share in enumerate(shares):
        judge_moments(options, rows[:, i].astype(values.dtype), None, means[i], cov * share)
    for i, gap in enumerate(np.diff(times)):
        spread = shares[i + 1] + shares[i] * (1 - 2 * (phi or 1) ** gap)
        judge_moments(options, steps[:, i], None, means[i + 1] - means[i], cov * spread)


def judge_order(options, values, before):
    assert_array_equal(np.sort(values, axis=0), np.sort(before, axis=0))
    found = pd.DataFrame(values).corr("spearman" if "rank_corr" in options else "pearson")
    asked = options | {"corr": options.get("rank_corr", options.get("corr"))}
    asked.pop("rank_corr", None)
    assert_allclose(found, correlations_of(asked, None), rtol=0, atol=1 / len(values))


def judge_views(options, values, weights, rows):
    """Hold the rows to their own weighted moments, wherever the options give no others."""
    assert_array_equal(values, rows["x"][0])
    mean, cov = target_of(options, rows.get("like", (values, weights)))
    judge_moments(options, values, weights, mean, cov)
    judge_shape(options, values, weights, None)


def judge_probabilities(options, values):
    allowed = 1e-12 + 2 * np.finfo(values.dtype).eps
    assert values[values != 0].min() >= options.get("base", 0) * (1 - allowed)
    assert_allclose(values.sum(axis=-1, dtype=float), 1, rtol=0, atol=allowed)
    assert np.count_nonzero(values, axis=-1).max() <= options.get("nonzeros", 4)
    if "around" in options and options.get("exact", True):
        assert_allclose(values.mean(axis=0, dtype=float), options["around"], rtol=0, atol=allowed)
