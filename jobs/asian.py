"""The payoffs of asian.toml. Every share starts at 100, which is also the strike."""

import numpy as np


def calls(log_returns: np.ndarray) -> dict[str, np.ndarray]:
    """Return two calls on the average price, for paths shaped (paths, days, shares)."""
    averages = {
        "arithmetic": np.exp(log_returns).mean(axis=(1, 2)),
        "geometric": np.exp(log_returns.mean(axis=(1, 2))),
    }
    return {name: 100 * (average - 1).clip(min=0) for name, average in averages.items()}
