"""Marginal laws, the Gaussian copula that joins them, and the map that makes them exact."""
