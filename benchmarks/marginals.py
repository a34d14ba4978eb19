"""Exact marginals against the inexact copula that one writes with SciPy.

Both are whole processes that draw four columns and save them. The cases are beta, gamma, t and
lognormal marginals in a Gaussian copula, the same in a t copula, and the twin of a table.

    python -m benchmarks.marginals [gaussian] [t] [empirical] [--rows 1e7] [--rounds 3]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import RVDASK, show, time_processes

MARGINALS = [
    {"distribution": "beta", "alpha": 2, "beta": 5},
    {"distribution": "gamma", "shape": 2, "scale": 1},
    {"distribution": "t", "df": 5, "mode": 0, "scale": 1},
    {"distribution": "lognormal", "mu": 0, "sigma": 0.5},
]
RANK_CORR, DF, TABLE_ROWS = 0.4, 5, 2000

START = """
import sys
import numpy as np
from scipy import special, stats

n, rng = int(sys.argv[1]), np.random.default_rng(1)
"""
NAMED = f"""{START}
marginals = [stats.beta(2, 5), stats.gamma(2), stats.t(5), stats.lognorm(0.5)]
latent = np.full((4, 4), 2 * np.sin(np.pi / 6 * {RANK_CORR}))
np.fill_diagonal(latent, 1)
x = rng.standard_normal((n, 4)) @ np.linalg.cholesky(latent).T
"""
WITH_SCIPY = {
    "gaussian": f"""{NAMED}
for j, marginal in enumerate(marginals):
    x[:, j] = marginal.ppf(special.ndtr(x[:, j]))
np.save(sys.argv[2], x)
""",
    "t": f"""{NAMED}
x /= np.sqrt(rng.chisquare({DF}, (n, 1)) / {DF})
for j, marginal in enumerate(marginals):
    x[:, j] = marginal.ppf(special.stdtr({DF}, x[:, j]))
np.save(sys.argv[2], x)
""",
    "empirical": f"""{START}
table = np.loadtxt(sys.argv[3], delimiter=",", skiprows=1)
latent = np.corrcoef(special.ndtri(stats.rankdata(table, axis=0) / (len(table) + 1)).T)
x = rng.standard_normal((n, 4)) @ np.linalg.cholesky(latent).T
for j, column in enumerate(table.T):
    x[:, j] = np.interp(special.ndtr(x[:, j]), np.linspace(0, 1, len(column)), np.sort(column))
np.save(sys.argv[2], x)
""",
}


def write_table(path):
    """Write made-up daily returns, which have heavy tails."""
    rng = np.random.default_rng(1)
    returns = 0.01 * (rng.standard_t(4, (TABLE_ROWS, 4)) + rng.standard_t(4, (TABLE_ROWS, 1)))
    np.savetxt(path, returns, delimiter=",", header="a,b,c,d", comments="")


def compare(case, n, rounds, table):
    named = ["--marginals", json.dumps(MARGINALS), "--rank-corr", RANK_CORR]
    target = {
        "gaussian": named,
        "t": [*named, "--df", DF],
        "empirical": ["--marginals", "empirical", "--like", table],
    }[case]

    def ours(n, *flags):
        command = [*RVDASK, "generate", "-n", n, *target, "--seed", 1, *flags, "--quiet"]
        return lambda folder: [*command, "-o", folder / "x.zarr"]

    def theirs(folder):
        return [sys.executable, "-c", WITH_SCIPY[case], n, folder / "x.npy", table]

    commands = {
        "rvdask": ours(n),
        "one worker": ours(n, "--workers", 1),
        "inexact": ours(n, "--no-exact"),
        "SciPy, inexact": theirs,
    }
    show(f"Four marginals, {case}, n = {n:,}", time_processes(commands, rounds))
    show(f"Memory at n = {4 * n:,}", time_processes({"rvdask": ours(4 * n)}, rounds=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(WITH_SCIPY)}; default: all")
    parser.add_argument("--rows", type=float, default=1e7)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    for case in set(arguments.cases) - set(WITH_SCIPY):
        parser.error(f"there is no case {case!r}")
    with tempfile.TemporaryDirectory() as folder:
        write_table(table := Path(folder) / "returns.csv")
        for case in arguments.cases or WITH_SCIPY:
            compare(case, int(arguments.rows), arguments.rounds, table)


if __name__ == "__main__":
    main()
