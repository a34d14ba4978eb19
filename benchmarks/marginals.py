"""Exact marginals against the inexact copula that one writes with SciPy's ``ppf``.

Both are whole processes that draw beta, gamma, t and lognormal columns and save them.

    python -m benchmarks.marginals [--rows 1e7] [--rounds 3]
"""

import argparse
import json
import sys

from benchmarks.harness import RVDASK, show, time_processes

MARGINALS = [
    {"distribution": "beta", "alpha": 2, "beta": 5},
    {"distribution": "gamma", "shape": 2, "scale": 1},
    {"distribution": "t", "df": 5, "mode": 0, "scale": 1},
    {"distribution": "lognormal", "mu": 0, "sigma": 0.5},
]
RANK_CORR = 0.4

WITH_SCIPY = f"""
import sys
import numpy as np
from scipy import special, stats

laws = [stats.beta(2, 5), stats.gamma(2), stats.t(5), stats.lognorm(0.5)]
latent = np.full((4, 4), 2 * np.sin(np.pi / 6 * {RANK_CORR}))
np.fill_diagonal(latent, 1)
x = np.random.default_rng(1).standard_normal((int(sys.argv[1]), 4)) @ np.linalg.cholesky(latent).T
for j, law in enumerate(laws):
    x[:, j] = law.ppf(special.ndtr(x[:, j]))
np.save(sys.argv[2], x)
"""


def ours(n, *flags):
    options = ["--marginals", json.dumps(MARGINALS), "--rank-corr", RANK_CORR, "--seed", 1, *flags]
    command = [*RVDASK, "generate", "-n", n, *options, "--quiet"]
    return lambda folder: [*command, "-o", folder / "x.zarr"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e7)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    n, rounds = int(arguments.rows), arguments.rounds
    commands = {
        "rvdask": ours(n),
        "one worker": ours(n, "--workers", 1),
        "inexact": ours(n, "--no-exact"),
        "SciPy, inexact": lambda folder: [sys.executable, "-c", WITH_SCIPY, n, folder / "x.npy"],
    }
    show(f"Four marginals, n = {n:,}", time_processes(commands, rounds))
    larger = time_processes({"rvdask": ours(4 * n)}, rounds=1)
    show(f"Memory at n = {4 * n:,}", larger)


if __name__ == "__main__":
    main()
