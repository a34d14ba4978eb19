"""The loss of credit.toml."""

from statistics import NormalDist

import numpy as np

#: An obligor defaults if its asset value falls below this, which has a chance of 1%.
THRESHOLD = NormalDist().inv_cdf(0.01)


def defaults(assets: np.ndarray) -> np.ndarray:
    """Return how many obligors default in each scenario."""
    return (assets < THRESHOLD).sum(axis=1)
