"""Dask: graphs, schedulers, clusters and progress."""
