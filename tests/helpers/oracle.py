"""Judges samples with none of rvdask's code: plain xarray, and extended precision."""

import hashlib

import numpy as np
import xarray as xr


def read(store, **options):
    """Return a store's samples as a reader without rvdask sees them."""
    with xr.open_zarr(store, chunks=None, **options) as dataset:
        return dataset["samples"].values


def _split(rows):
    """Return each column's unit, a power of two, and the whole units and the rest of its values.

    The whole numbers are so short that float64 holds any sum of their products.
    """
    bits = (53 - len(rows).bit_length()) // 2
    unit = np.ldexp(np.longdouble(1), np.frexp(np.abs(rows).max(axis=0))[1] - bits)
    scaled = rows / unit
    whole = scaled.astype(float).round()
    return unit, whole, (scaled - whole).astype(float)


def exact_products(left, right):
    """Return ``left.T @ right`` in extended precision, for which NumPy itself has no BLAS."""
    unit, whole, rest = parts = _split(left)
    other_unit, other_whole, other_rest = parts if right is left else _split(right)
    small = whole.T @ other_rest + rest.T @ (other_whole + other_rest)
    return (np.longdouble(whole.T @ other_whole) + small) * np.multiply.outer(unit, other_unit)


def exact_moments(x, ddof=1, weights=None):
    x = np.asarray(x).astype(np.longdouble)
    w = None if weights is None else np.asarray(weights, np.longdouble)
    centred = x - x[0]
    shift = np.average(centred, axis=0, weights=w)
    centred -= shift
    if w is None:
        return x[0] + shift, exact_products(centred, centred) / (len(x) - ddof)
    divisor = w.sum() - ddof * (w @ w) / w.sum()
    centred = (centred.T * np.sqrt(w)).T
    return x[0] + shift, exact_products(centred, centred) / divisor


def max_error(x, mean, cov, ddof=1, weights=None):
    """Return the largest error of a mean or a covariance, in units of the target's sd."""
    cov = np.asarray(cov, np.longdouble)
    found_mean, found_cov = exact_moments(x, ddof, weights)
    sd = np.sqrt(np.diag(cov))
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    errors = np.abs(found_mean - mean) * scale, np.abs(found_cov - cov) * np.outer(scale, scale)
    return float(np.max([part.max() for part in errors]))


def tolerance(mean, cov, dtype="float64"):
    """Return the promised bound on `max_error`."""
    sd = np.sqrt(np.diag(cov))
    offsets = np.abs(np.broadcast_to(mean, sd.shape))[sd > 0] / sd[sd > 0]
    return 1e-12 + 2 * float(np.finfo(dtype).eps) * (1 + offsets.max(initial=0))


def assert_exact(x, mean, cov, ddof=1, weights=None):
    x = np.asarray(x)
    assert max_error(x, mean, cov, ddof, weights) <= tolerance(mean, cov, x.dtype)


def exact_shape(x, weights=None):
    """Return the skewness and the excess kurtosis of each column."""
    x = np.asarray(x).astype(np.longdouble)
    w = np.ones(len(x), np.longdouble) if weights is None else np.asarray(weights, np.longdouble)
    centred = x - x[0]
    centred -= w @ centred / w.sum()
    squares = centred * centred
    second, third, fourth = (
        w @ p / w.sum() for p in (squares, squares * centred, squares * squares)
    )
    return third / second**1.5, fourth / second**2 - 3


def numpy_stream(seed, key, batch, block, purpose=0):
    """Return a random stream as docs/reference/store.md describes it."""
    digest = bytes(16) if key is None else hashlib.sha256(key.encode()).digest()[:16]
    words = [int.from_bytes(digest[i : i + 4], "little") for i in range(0, 16, 4)]
    spawn_key = (int(purpose), *words, batch % 2**32, batch >> 32, block % 2**32, block >> 32)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=spawn_key)))


def snapshot(folder):
    """Return every file under a folder with its content and its time, to show that none changed."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}
