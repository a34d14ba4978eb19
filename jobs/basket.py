"""The payoff of basket.toml. Every share starts at 100, which is also the strike."""

import numpy as np


def call(log_returns: np.ndarray) -> np.ndarray:
    """Return a call on the shares' average price, for rows of one return for each share."""
    return 100 * (np.exp(log_returns).mean(axis=1) - 1).clip(min=0)
