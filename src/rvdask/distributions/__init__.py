"""Marginals, the copula that joins them, and the distributions of probability vectors."""
