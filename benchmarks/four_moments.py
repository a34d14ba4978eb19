"""Four exact moments against the inexact Johnson copula that one writes with SciPy.

Both are whole processes that draw heavy-tailed, correlated columns and save them. SciPy is spared
the search for Johnson's parameters and the latent correlations.

    python -m benchmarks.four_moments [--rows 1e6] [--columns 20] [--rounds 3]
    python -m benchmarks.four_moments --like returns.csv --rows 200 2000    # passes and accuracy
"""

import argparse
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import rvdask
from benchmarks.harness import RVDASK, scratch_folder, show, time_processes
from rvdask.engine.executor import Engine

CORR = 0.4

WITH_SCIPY = f"""
import sys
import numpy as np
from scipy import special, stats

n, k = int(sys.argv[1]), int(sys.argv[2])
latent = np.full((k, k), {CORR})
np.fill_diagonal(latent, 1)
x = np.random.default_rng(1).standard_normal((n, k)) @ np.linalg.cholesky(latent).T
for j, (a, b) in enumerate(zip(np.linspace(-0.5, 0.5, k), np.linspace(2.5, 1.1, k))):
    x[:, j] = stats.johnsonsu.ppf(special.ndtr(x[:, j]), a, b)
np.save(sys.argv[3], x)
"""


def ours(n, k, *flags):
    shapes = stats.johnsonsu.stats(
        np.linspace(-0.5, 0.5, k), np.linspace(2.5, 1.1, k), moments="sk"
    )
    skew, kurtosis = (",".join(map(repr, values.tolist())) for values in shapes)
    options = [f"--skew={skew}", f"--kurtosis={kurtosis}", "--corr", CORR, "--seed", 1, *flags]
    command = [*RVDASK, "generate", "-n", n, *options, "--quiet"]
    return lambda folder: [*command, "-o", folder / "x.zarr"]


def race(n, k, rounds):
    commands = {
        "rvdask": ours(n, k),
        "inexact": ours(n, k, "--no-exact"),
        "SciPy, inexact": lambda folder: [sys.executable, "-c", WITH_SCIPY, n, k, folder / "x.npy"],
    }
    show(f"Four moments of {k} columns, n = {n:,}", time_processes(commands, rounds))


def twin(n, path, seed):
    """Return a twin's passes, its errors as measured here, and its largest row's share."""
    table = pd.read_csv(path).select_dtypes("number")
    shape = {"skew": stats.skew(table), "kurtosis": stats.kurtosis(table)}
    mean, sd = table.mean().to_numpy(), table.std().to_numpy()
    sums, products, largest = 0, 0, 0
    with scratch_folder() as folder:
        with patch.object(Engine, "reduce", autospec=True, side_effect=Engine.reduce) as passes:
            x = rvdask.generate(
                n, mean=mean, cov=table.cov(), **shape, seed=seed, out=folder / "x.zarr"
            )
        for chunk in x.data.blocks:
            z = np.ascontiguousarray(((chunk.compute() - mean) / sd).T)
            squares = z * z
            sums += np.array([p.sum(axis=1) for p in (z, squares, squares * z, squares * squares)])
            products, largest = products + z @ z.T, np.maximum(largest, squares.max(axis=1) ** 2)
    first, second, third, fourth = sums / n
    found = np.array([third / second**1.5, fourth / second**2 - 3])
    of_two = max(np.abs(first).max(), np.abs(products / (n - 1) - table.corr().to_numpy()).max())
    of_shape = np.abs(found - list(shape.values())).max()
    return passes.call_count, of_two, of_shape, (largest / sums[3]).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6])
    parser.add_argument("--columns", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--like", help="A CSV file, whose twins are drawn with seeds from 1 up.")
    arguments = parser.parse_args()
    for n in map(int, arguments.rows):
        if arguments.like is None:
            race(n, arguments.columns, arguments.rounds)
            continue
        found = np.array([twin(n, arguments.like, seed + 1) for seed in range(arguments.rounds)])
        passes, of_two, of_shape, _ = found.max(axis=0)
        print(
            f"n = {n:,}: at most {passes:.0f} passes, errors of {of_two:.1e} in two moments "
            f"and {of_shape:.1e} in shape; one row holds a median {np.median(found[:, 3]):.0%} of "
            "the worst column's fourth moment"
        )


if __name__ == "__main__":
    main()
