"""Example jobs of paths."""

import numpy as np
from catalog import Example, target_of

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


def paths(options):
    return Example("paths", options, is_exact_at_every_time, other={"n": 96, "mean": 2})


BATCHES = {"batches": 4, "exact": True, "ddof": 0}
EQUAL = {"k": 5, "corr": 0.3}
EXAMPLES = {
    "paths": paths({"times": [0.5, 1, 3], "k": 2, "exact": False}),
    "path batches": paths({"times": 2} | BATCHES),
    "paired paths": paths({"times": 2, "exact": False, "antithetic": True}),
}
VARIANTS = {
    "sobol paths": paths({"times": [0.5, 1, 3], "sd": [1, 2], "sampler": "sobol"}),
    "stationary paths": paths(TARGET | {"times": [0.5, 1, 3], "autocorr": 0.8}),
}
LARGE = {
    "uneven paths": paths(TARGET | {"n": 300, "times": UNEVEN}),
    "long paths": paths({"n": 20, "times": np.arange(1, 1100) / 7, "autocorr": 0.9}),
}
TIED = {
    "tied paths": paths(EQUAL | BATCHES | {"times": 16, "sampler": "sobol"}),
    "white noise": paths(BATCHES | {"times": 9, "autocorr": 0, "sampler": "sobol"}),
    "grouped paths": paths(EQUAL | BATCHES | {"times": 2, "groups": {"a": {}, "b": {"n": 30}}}),
}
