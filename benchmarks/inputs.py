"""The cases' inputs. Files are saved in the working folder."""

import atexit
import json
from pathlib import Path

import numpy as np

MARGINALS = [
    {"distribution": "beta", "alpha": 2, "beta": 5},
    {"distribution": "gamma", "shape": 2, "scale": 1},
    {"distribution": "t", "df": 5, "mode": 0, "scale": 1},
    {"distribution": "lognormal", "mu": 0, "sigma": 0.5},
]
ITEM = {"distribution": "integer", "lower": 1, "upper": 5}
SURVEY = {
    **{f"item{i}": ITEM | {"mean": 2.6 + 0.23 * i, "sd": 1.15 - 0.06 * i} for i in range(6)},
    "female": {"distribution": "binary", "mean": 0.52},
    "age": {"distribution": "integer", "lower": 18, "upper": 80, "mean": 41.3, "sd": 12.2},
}


def target(k):
    """Means from 0 towards 1, and correlations that fall off as 0.6 to the distance."""
    position = np.arange(k)
    return position / k, 0.6 ** np.abs(np.subtract.outer(position, position))


def save_target(k):
    mean, cov = target(k)
    np.save("mean.npy", mean)
    np.save("cov.npy", cov)


def save_wide_target(k, corr):
    """Correlations that are ``falling`` as in `target`, all ``equal``, or ``dense``."""
    mean, cov = target(k)
    if corr == "equal":
        cov = np.where(np.eye(k), 1.0, 0.5)
    elif corr == "dense":
        cov = np.corrcoef(made_up_returns(2 * k, k).to_numpy().T)
    np.save("mean.npy", mean)
    np.save("cov.npy", cov)


def save_marginals():
    Path("marginals.json").write_text(json.dumps(MARGINALS))
    Path("survey.json").write_text(json.dumps(SURVEY))


def johnson_parameters(k):
    return np.linspace(-0.5, 0.5, k), np.linspace(2.5, 1.1, k)


def save_shapes(k):
    from scipy import stats

    skew, kurtosis = stats.johnsonsu.stats(*johnson_parameters(k), moments="sk")
    np.save("skew.npy", skew)
    np.save("kurtosis.npy", kurtosis)


def save_loadings(k, factors):
    """Loadings that explain about a third of each variance."""
    np.save("loadings.npy", np.random.default_rng(0).uniform(0, factors**-0.5, (k, factors)))


def made_up_returns(n, k):
    """A table of daily returns, which have heavy tails."""
    import pandas as pd

    rng = np.random.default_rng(1)
    values = 0.01 * (rng.standard_t(4, (n, k)) + rng.standard_t(4, (n, 1)))
    return pd.DataFrame(values).add_prefix("x")


def save_table(n, k, suffix):
    getattr(made_up_returns(n, k), f"to_{suffix}")(f"table.{suffix}", index=False)


def save_zarr(n, k, codec):
    """An array that rvdask did not write."""
    import dask.array as da

    rows = da.random.default_rng(1).exponential(size=(n, k), chunks=(2**22 // k, -1))
    rows.to_zarr("x.zarr", compressors={"none": None, "zstd": "auto"}[codec])


def six_columns(n):
    rng = np.random.default_rng(1)
    draws = rng.lognormal(0, 0.6, n), rng.random(n), rng.gamma(2, size=n), rng.normal(size=n)
    return np.column_stack([*draws, rng.integers(1, 6, n), rng.poisson(3, n)])


def broken_matrix(k, kind):
    """Return correlations that are not valid, and the mask of the entries that stay."""
    rng = np.random.default_rng(1)
    returns = rng.normal(size=(2 * k, 5)) @ rng.normal(size=(5, k)) + rng.normal(size=(2 * k, k))
    history = np.corrcoef(returns.T)
    none, block = np.zeros((2, k, k), bool)
    block[: k // 10, : k // 10] = True
    stressed = np.where(block, 0.9, history)
    np.fill_diagonal(stressed, 1)
    noise = np.triu(rng.uniform(-1, 1, (k, k)), 1)
    return {
        "rounded": (history.round(1), none),
        "fixed": (stressed, block),
        "noise": (noise + noise.T + np.eye(k), none),
    }[kind]


def cluster(workers):
    """Start single-thread worker processes on this machine."""
    import distributed

    client = distributed.Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    atexit.register(client.close)
    return client
