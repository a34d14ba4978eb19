"""The model of cantilever.toml, whose columns are E, F, L and I. See docs/reference/estimate.md."""

import numpy as np


def deflection(rows: np.ndarray) -> np.ndarray:
    """Return how far the tip sinks, in metres."""
    stiffness, force, length, inertia = rows.T
    return force * length**3 / (3 * stiffness * inertia)
