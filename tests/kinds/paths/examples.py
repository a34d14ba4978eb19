"""Example jobs of paths."""

import numpy as np
from catalog import Example, target_of
from scipy.linalg import expm

MEAN = np.array([0.5, -1.0, 2.0])
COV = np.array([[4.0, 1.2, -0.4], [1.2, 1.0, 0.1], [-0.4, 0.1, 0.5]])
TARGET = {"mean": MEAN, "cov": COV}
UNEVEN = np.cumsum(np.random.default_rng(1).exponential(size=37) ** 3)


def worst_error(x, mean=MEAN, cov=COV, autocorr=None, ddof=1):
    """Return the largest error at any time or in any step, in its own sd and extended precision."""
    t, values = x.time.values.astype(np.longdouble), x.values.astype(np.longdouble)
    drift, at_times, of_steps = t, t, np.diff(t)
    if autocorr is not None:
        drift = at_times = np.ones_like(t)
        of_steps = 2 * (1 - np.longdouble(autocorr) ** np.diff(t))
    values = values - np.outer(drift, mean)
    values = np.concatenate([values, np.diff(values, axis=1)], axis=1)
    expected = np.append(at_times, of_steps)[:, None, None] * np.atleast_2d(cov)
    sd = np.sqrt(np.einsum("tii->ti", expected))
    assert np.abs(values[:, sd == 0]).max(initial=0) <= 1e-15 * np.abs(x.values).max()
    sd[sd == 0] = np.inf
    shift = values.mean(axis=0)
    found = np.einsum("pti,ptj->tij", values - shift, values - shift) / (len(values) - ddof)
    errors = (found - expected) / sd[:, :, None] / sd[:, None]
    return float(max(np.abs(shift / sd).max(), np.abs(errors).max()))


def is_exact_at_every_time(x, job):
    mean, cov = target_of(job, k := x.shape[-1])
    assert (
        worst_error(x, np.broadcast_to(mean, k), cov, job.get("autocorr"), job.get("ddof", 1))
        <= x.tolerance
    )


def row_at(term, time, k):
    """Return what a vector, or a mapping of columns with one of times, holds up to a time."""
    if not isinstance(term, dict):
        return np.broadcast_to(term, k).astype(float)
    ends, *columns = np.broadcast_arrays(*term.values())
    return np.broadcast_to(np.array(columns, float)[:, (ends >= time).argmax()], k)


def true_moments(times, k, mean=0, sd=1, corr=0, autocorr=1, start=0, geometric=False, **_):
    """Yield each time's mean, covariance and step's covariance, by Van Loan's exponentials."""
    speed, is_price = -np.log(np.broadcast_to(autocorr, k)), np.broadcast_to(geometric, k)
    corr = corr if np.ndim(corr) else np.where(np.eye(k), 1, corr)
    changes = [t for term in (mean, sd) if isinstance(term, dict) for t in term["time"]]
    pull, cov, now = np.where(is_price, 0, speed), np.zeros((k, k)), 0
    level = np.where(is_price, 0, start)
    for time in times:
        before, kept = cov, np.exp(-speed * (time - now))
        for end in sorted({time, *(t for t in changes if now < t < time)}):
            drift = row_at(mean, end, k) * np.where(pull, pull, 1)
            moved = expm(
                (end - now) * np.block([[-np.diag(pull), drift[:, None]], [np.zeros(k + 1)]])
            )
            level = moved[:k] @ np.append(level, 1)
            vol = row_at(sd, end, k) * np.sqrt(np.where(speed, 2 * speed, 1))
            blocks = [[np.diag(speed), corr * np.outer(vol, vol)], [0 * cov, -np.diag(speed)]]
            both = expm((end - now) * np.block(blocks))
            cov, now = both[k:, k:] @ (cov @ both[k:, k:] + both[:k, k:]), end
        step = cov + before * (1 - kept - kept[:, None])
        yield np.where(is_price, start * np.exp(level), level), cov, step


def worst_process_error(x, job):
    """Return the largest error of paths that have a start. That of a price's mean is relative."""
    values, errors = x.values.astype(np.longdouble), []
    is_price = np.broadcast_to(job.get("geometric", False), k := x.shape[-1])
    logs = np.log(values, out=values.copy(), where=is_price)
    steps = np.diff(logs, axis=1, prepend=0)
    for t, (mean, *covs) in enumerate(true_moments(**job | {"times": x.time.values, "k": k})):
        sds = [np.where(np.diag(cov) > 0, np.abs(np.diag(cov)) ** 0.5, 1) for cov in covs]
        errors.append((values[:, t].mean(axis=0) - mean) / np.where(is_price, mean, sds[0]))
        for rows, cov, sd in zip((logs[:, t], steps[:, t]), covs, sds, strict=True):
            errors.append((np.cov(rows.T, ddof=job.get("ddof", 1)) - cov) / np.outer(sd, sd))
    return float(np.abs(np.concatenate(errors, axis=None)).max())


def follows_its_process(x, job):
    assert worst_process_error(x, job) <= x.tolerance


def paths(options):
    return Example("paths", options, is_exact_at_every_time, other={"n": 96, "mean": 2})


BATCHES = {"batches": 4, "exact": True, "ddof": 0}
EQUAL = {"k": 5, "corr": 0.3}
ECONOMY = {
    "names": ["equity", "rate", "inflation"],
    "mean": {"time": [1.5, 9], "equity": [0.02, 0.04], "rate": [0.05, 0.03], "inflation": 0.02},
    "sd": {"time": [0.7, 2, 9], "equity": [0.3, 0.25, 0.2], "rate": 0.015, "inflation": 0.01},
    "corr": [[1, -0.3, 0.1], [-0.3, 1, 0.6], [0.1, 0.6, 1]],
    "autocorr": [1, 0.85, 0.6],
    "start": [100, 0.01, 0.04],
    "geometric": [True, False, False],
}
EXAMPLES = {
    "scenarios": Example("paths", ECONOMY | {"times": [0.5, 1, 3]}, follows_its_process),
    "paths": paths({"times": [0.5, 1, 3], "k": 2, "exact": False}),
    "path batches": paths({"times": 2} | BATCHES),
    "paired paths": paths({"times": 2, "exact": False, "antithetic": True}),
}
VARIANTS = {
    "sobol paths": paths({"times": [0.5, 1, 3], "sd": [1, 2], "sampler": "sobol"}),
    "stationary paths": paths(TARGET | {"times": [0.5, 1, 3, 4], "autocorr": 0.8, "df": 6}),
    "heavy-tailed paths": paths({"times": 3, "df": 3}),
}
LARGE = {
    "uneven paths": paths(TARGET | {"n": 300, "times": UNEVEN}),
    "long paths": paths({"n": 20, "times": np.arange(1, 1100) / 7, "autocorr": 0.9}),
}
TIED = {
    "tied paths": paths(EQUAL | BATCHES | {"times": 16, "sampler": "sobol"}),
    "tied speeds": paths(
        BATCHES | {"times": 5, "corr": 1, "autocorr": [0.5, 0.5, 1], "sampler": "sobol"}
    ),
    "white noise": paths(BATCHES | {"times": 9, "autocorr": 0, "sampler": "sobol"}),
    "grouped paths": paths(EQUAL | BATCHES | {"times": 2, "groups": {"a": {}, "b": {"n": 30}}}),
}
