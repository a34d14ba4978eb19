"""A seed's probabilities, which no release or library version may change.

The values were recorded from rvdask itself: other tests show that they follow their laws.
Each is from the last row, which lies in the second block.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rvdask

#: Each law's options, and the mean state under its last vector.
VECTORS = [
    ({"alpha": 0.4}, 2.02921578620304),
    ({"alpha": [1, 2, 3, 4, 5]}, 2.66717049850462),
    ({"law": "exponential"}, 2.36497274523972),
    ({"law": "normal", "sigma": 0.08}, 1.74206263903965),
    ({"law": "triangular", "sigma": 0.1}, 2.50518688434904),
    ({"law": "piecewise"}, 3.42442178308687),
    ({"law": "two-state", "base": 0.05}, 2.21472860555929),
    ({"law": "marginal-exponential"}, 1.44972649604686),
    ({"law": "marginal-normal", "sigma": 0.06}, 2.47875955734908),
    ({"nonzeros": 2}, 0.551336136042247),
]


@pytest.mark.parametrize(("options", "expected"), VECTORS, ids=str)
def test_probability_vectors(options, expected):
    x = rvdask.probability_vectors(20_000, states=5, seed=1, **options)
    assert x[-1].values @ np.arange(5) == pytest.approx(expected, rel=0, abs=1e-13)


def test_matrices_with_an_exact_mean():
    around = [[0.9, 0.08, 0.02], [0.25, 0.75, 0], [0, 0, 1]]
    x = rvdask.transition_matrices(10_000, around=around, concentration=50, seed=1)
    assert_allclose(x[-1, :2, 0], [0.896349540410725, 0.351504228692341], rtol=0, atol=1e-12)
