"""What a user might write instead of rvdask. Each imports only what it needs, as that is timed."""

import os
from pathlib import Path

import numpy as np

from benchmarks.inputs import johnson_parameters, target

CORR = 0.4
#: The values in a chunk of 32 MiB.
CHUNK = 2**22


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def equal_correlations(k, corr=CORR):
    return np.where(np.eye(k), 1.0, corr)


def consume(x, scheduler="synchronous"):
    """Compute every chunk of a lazy sample, and keep next to nothing."""
    x.data.map_blocks(lambda rows: rows[:1].copy(), meta=x.data).compute(scheduler=scheduler)


def numpy_plain(n, k):
    rng = np.random.default_rng(1)
    np.save("out/x.npy", rng.multivariate_normal(*target(k), size=n, method="cholesky"))


def polars_table(n, k):
    import polars

    return polars.DataFrame(np.random.default_rng(1).multivariate_normal(*target(k), size=n))


def moments(table):
    rows = table.to_numpy()
    return rows.mean(axis=0), np.cov(rows, rowvar=False)


def numpy_exact(n, k):
    save_exact(n, *target(k))


def numpy_exact_saved(n):
    save_exact(n, np.load("mean.npy"), np.load("cov.npy"))


def save_exact(n, mean, cov):
    """The same symmetric correction, in memory. BLAS and LAPACK use every core."""
    raw = np.random.Generator(np.random.SFC64(1)).standard_normal((n, len(mean)))
    raw -= np.ones(n) @ raw / n
    rows = raw @ (power(raw.T @ raw / (n - 1), -0.5) @ power(cov, 0.5))
    rows += mean
    np.save("out/x.npy", rows)


def mkl(n, mean, cov):
    """Not exact. Of MKL's generators and methods, these were the fastest."""
    import mkl_random

    rng = mkl_random.RandomState(1, brng="SFMT19937")
    return rng.multinormal_cholesky(mean, np.linalg.cholesky(cov), n, method="ICDF")


def r_mvrnorm(n, k):
    program = f"""
    i <- 0:({k} - 1); set.seed(1)
    x <- MASS::mvrnorm({n}, i / {k}, 0.6 ^ abs(outer(i, i, "-")), empirical = TRUE)
    saveRDS(x, "out/x.rds", compress = FALSE)
    """
    os.execvp("Rscript", ["Rscript", "-e", program])


def corrected_on_dask(raw, encoding):
    import dask
    import xarray

    n, k = raw.shape
    mean, cov = target(k)
    raw_mean, products = dask.compute(raw.mean(axis=0), raw.T @ raw)
    raw_cov = (products - n * np.outer(raw_mean, raw_mean)) / (n - 1)
    matrix = power(raw_cov, -0.5) @ power(cov, 0.5)
    rows = (raw @ matrix + (mean - raw_mean @ matrix)).rechunk(raw.chunks)
    dataset = xarray.DataArray(rows, dims=("sample", "component")).to_dataset(name="samples")
    dataset.to_zarr("out/x.zarr", consolidated=False, encoding={"samples": encoding})


def dask_default(n, k):
    """Two passes out of core, with the defaults of Dask and xarray."""
    import dask.array as da

    corrected_on_dask(da.random.default_rng(1).standard_normal((n, k), chunks=("auto", -1)), {})


def tuned(raw):
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        corrected_on_dask(raw, {"compressors": None})


def dask_tuned(n, k):
    """The same in chunks of 32 MiB, uncompressed, with one BLAS thread for each task."""
    import dask.array as da

    tuned(da.random.default_rng(1).standard_normal((n, k), chunks=(CHUNK // k, -1)))


def dask_correct(path):
    import dask.array as da

    tuned(da.from_zarr(path))


def write_bytes(values, flush):
    """Compute nothing, and write as many bytes."""
    block = np.ones(2**19).data
    with Path("out/x.bin").open("wb") as file:
        for _ in range(values // len(block)):
            file.write(block)
        if flush:
            os.fsync(file.fileno())


def numpy_factors(n):
    """Blocks of plain draws, appended to a file and never flushed."""
    rng, loadings = np.random.default_rng(1), np.load("loadings.npy")
    k, m = loadings.shape
    specific_sd, step = np.sqrt(1 - (loadings**2).sum(axis=1)), max(CHUNK // k, 1)
    with Path("out/x.bin").open("wb") as file:
        for start in range(0, n, step):
            x = rng.standard_normal((min(step, n - start), k))
            x *= specific_sd
            x += rng.standard_normal((len(x), m)) @ loadings.T
            x.tofile(file)


def latent_rows(n, corr):
    return np.random.default_rng(1).standard_normal((n, len(corr))) @ np.linalg.cholesky(corr).T


def scipy_copula(n, df=None):
    from scipy import special, stats

    x = latent_rows(n, equal_correlations(4, 2 * np.sin(np.pi / 6 * CORR)))
    if df:
        x /= np.sqrt(np.random.default_rng(2).chisquare(df, (n, 1)) / df)
    for j, law in enumerate([stats.beta(2, 5), stats.gamma(2), stats.t(5), stats.lognorm(0.5)]):
        x[:, j] = law.ppf(special.stdtr(df, x[:, j]) if df else special.ndtr(x[:, j]))
    np.save("out/x.npy", x)


def scipy_empirical(n):
    from scipy import special, stats

    table = np.loadtxt("table.csv", delimiter=",", skiprows=1)
    scores = special.ndtri(stats.rankdata(table, axis=0) / (len(table) + 1))
    x = latent_rows(n, np.corrcoef(scores.T))
    for j, column in enumerate(table.T):
        x[:, j] = np.interp(special.ndtr(x[:, j]), np.linspace(0, 1, len(column)), np.sort(column))
    np.save("out/x.npy", x)


def scipy_johnson(n, k):
    """It is spared the search for Johnson's parameters and the latent correlations."""
    from scipy import special, stats

    x = latent_rows(n, equal_correlations(k))
    for j, (a, b) in enumerate(zip(*johnson_parameters(k), strict=True)):
        x[:, j] = stats.johnsonsu.ppf(special.ndtr(x[:, j]), a, b)
    np.save("out/x.npy", x)


def scipy_qmc(sampler, n, k):
    """Normal values, in blocks that stay in the cache."""
    from scipy import special, stats

    engine, step = getattr(stats.qmc, sampler.title())(k, seed=1), 2**16 // k
    for _ in range(n // step):
        special.ndtri(engine.random(step))


def law(alpha):
    """Return the options of `probability_vectors` that draw what `numpy_dirichlet` does."""
    return {"law": "exponential"} if alpha == 1 else {"alpha": alpha}


def numpy_dirichlet(n, k, alpha):
    rng = np.random.default_rng(1)
    for start in range(0, n, CHUNK // k):
        rng.dirichlet(np.full(k, alpha), min(CHUNK // k, n - start))


def higham(matrix, fixed):
    """Alternating projections (2002), to 1e-10. With a fixed block, 300 steps are too few."""
    from threadpoolctl import threadpool_limits

    kept = np.eye(len(matrix), dtype=bool) | fixed
    result, correction = matrix, 0
    with threadpool_limits(1):  # As rvdask does for itself.
        for _ in range(300):
            shifted = result - correction
            values, vectors = np.linalg.eigh(shifted)
            definite = (vectors * values.clip(min=0)) @ vectors.T
            correction, result = definite - shifted, np.where(kept, matrix, definite)
            if np.abs(result - definite).max() < 1e-10:
                break
    return result


def iman_conover(x):
    from probabilit.correlation import ImanConover

    return ImanConover().set_target(equal_correlations(x.shape[1]))(x)
