"""Paired benchmarks. `python -m benchmarks` runs them."""
