"""Whole programs that a user might write instead of rvdask.

python -m benchmarks.baselines NAME N K FOLDER
"""

import os
import sys
from pathlib import Path

import numpy as np


def target(k):
    """Means from 0 towards 1, and correlations that fall off as 0.6 to the distance."""
    position = np.arange(k)
    return position / k, 0.6 ** np.abs(np.subtract.outer(position, position))


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def numpy_plain(n, k, folder):
    """In memory, and not exact."""
    rows = np.random.default_rng(1).multivariate_normal(*target(k), size=n, method="cholesky")
    np.save(folder / "sample.npy", rows)


def numpy_exact(n, k, folder):
    """In memory."""
    mean, cov = target(k)
    raw = np.random.Generator(np.random.SFC64(1)).standard_normal((n, k))
    raw -= np.ones(n) @ raw / n
    rows = raw @ (power(raw.T @ raw / (n - 1), -0.5) @ power(cov, 0.5))
    rows += mean
    np.save(folder / "sample.npy", rows)


def corrected_on_dask(raw, folder, encoding):
    import dask
    import xarray

    n, k = raw.shape
    mean, cov = target(k)
    raw_mean, products = dask.compute(raw.mean(axis=0), raw.T @ raw)
    raw_cov = (products - n * np.outer(raw_mean, raw_mean)) / (n - 1)
    matrix = power(raw_cov, -0.5) @ power(cov, 0.5)
    rows = (raw @ matrix + (mean - raw_mean @ matrix)).rechunk(raw.chunks)
    dataset = xarray.DataArray(rows, dims=("sample", "component")).to_dataset(name="samples")
    dataset.to_zarr(folder / "sample.zarr", consolidated=False, encoding={"samples": encoding})


def dask_default(n, k, folder):
    """Two passes out of core, with the defaults of Dask and xarray."""
    import dask.array as da

    raw = da.random.default_rng(1).standard_normal((n, k), chunks=("auto", -1))
    corrected_on_dask(raw, folder, {})


def tuned(raw, folder):
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        corrected_on_dask(raw, folder, {"compressors": None})


def dask_tuned(n, k, folder):
    """The same in chunks of 32 MiB, uncompressed, with one BLAS thread for each task."""
    import dask.array as da

    tuned(da.random.default_rng(1).standard_normal((n, k), chunks=(2**22 // k, -1)), folder)


def dask_correct(n, k, folder):
    """The tuned job on an existing sample: the Zarr array that BASELINE_INPUT names."""
    import dask.array as da

    tuned(da.from_zarr(os.environ["BASELINE_INPUT"]), folder)


def floor(n, k, folder):
    """Compute nothing, and write as many bytes."""
    block = np.ones(2**19).data
    with (folder / "sample.bin").open("wb") as file:
        for _ in range(n * k // len(block)):
            file.write(block)


def floor_flushed(n, k, folder):
    """The same, and wait for the disk, as rvdask alone of these does."""
    floor(n, k, folder)
    with (folder / "sample.bin").open("ab") as file:
        os.fsync(file.fileno())


if __name__ == "__main__":
    name, n, k, folder = sys.argv[1:]
    globals()[name](int(n), int(k), Path(folder))
