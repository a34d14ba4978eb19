"""Importance sampling among standard normal rows: a pilot finds a tail, and a mixture draws it."""
