"""Moments, targets, layouts and errors: NumPy arrays, with no Dask and no Zarr."""
