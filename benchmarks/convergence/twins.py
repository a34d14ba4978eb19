"""The passes and the errors of a table's twins with four exact moments."""

from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row
from benchmarks.harness import scratch_folder
from benchmarks.inputs import made_up_returns
from rvdask.engine.executor import Engine

REPEATS = 3


def twin(n, table, seed):
    """Return a twin's passes, its errors as measured here, and its largest row's share."""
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


def run(repeats, returns, rows):
    table = pd.read_csv(returns).select_dtypes("number") if returns else made_up_returns(500, 20)
    print_header("n", "Passes", "Mean and covariance", "Skewness and kurtosis", "One row's share")
    for n in rows or (200, 2000):
        found = np.array([twin(n, table, seed + 1) for seed in range(repeats)])
        passes, of_two, of_shape, _ = found.max(axis=0)
        share = np.median(found[:, 3])
        print_row(f"{n:,}", f"{passes:.0f}", f"{of_two:.1e}", f"{of_shape:.1e}", f"{share:.0%}")
