"""Moments, targets, layouts and errors: plain arrays, with no Dask and no Zarr."""
