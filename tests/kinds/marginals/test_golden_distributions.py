"""A seed's marginals and probabilities, which no release or library version may change.

The values were recorded from rvdask itself: other tests show that they follow their laws.
Each is from the last row, which lies in the second block.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rvdask

#: Each family's parameters, its inexact value and its exact one.
MARGINALS = {
    "normal": ({"mean": 3, "sd": 1, "lower": 1}, 2.01344698407021, 2.00147852555291),
    "lognormal": ({"mean": 3, "sd": 2}, 2.80021088514253, 2.79465842666461),
    "uniform": ({"lower": 1, "upper": 2}, 1.53879154419318, 1.53105671152536),
    "triangular": ({"lower": 0, "mode": 1, "upper": 4}, 1.75800294254216, 1.73998965542283),
    "pert": ({"lower": 0, "mode": 1, "upper": 5}, 3.7780988172334, 3.75746294700847),
    "beta": ({"alpha": 0.9, "beta": 3.5}, 0.133135520985202, 0.127718860163913),
    "gamma": ({"mean": 3, "sd": 2}, 0.427279080510207, 0.433426104662976),
    "exponential": ({"mean": 2}, 2.49410279767958, 2.36270244408259),
    "weibull": ({"mean": 3, "sd": 1}, 3.40202135861352, 3.37638157403158),
    "gumbel": ({"mean": 3, "sd": 1}, 2.63300176526391, 2.59818755544711),
    "t": ({"df": 5, "mean": 0, "sd": 1}, 0.387244670331561, 0.362607947817449),
}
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


@pytest.mark.parametrize("exact", [False, True])
def test_marginals(exact):
    marginals = [{"distribution": family, **entry[0]} for family, entry in MARGINALS.items()]
    x = rvdask.generate(10_000, marginals=marginals, corr=0.3, exact=exact, seed=1).values
    expected = [entry[1 + exact] for entry in MARGINALS.values()]
    assert np.all(np.abs(x[-1] - expected) <= 1e-12 * x.std(axis=0))


def test_the_multivariate_t():
    x = rvdask.generate(70_000, k=2, df=5, seed=1)
    assert_allclose(x[-1], [-0.978564576830713, -0.329275289454663], rtol=0, atol=1e-12)


@pytest.mark.parametrize(("options", "expected"), VECTORS, ids=str)
def test_probability_vectors(options, expected):
    x = rvdask.probability_vectors(20_000, states=5, seed=1, **options)
    assert x[-1].values @ np.arange(5) == pytest.approx(expected, rel=0, abs=1e-13)


def test_matrices_with_an_exact_mean():
    around = [[0.9, 0.08, 0.02], [0.25, 0.75, 0], [0, 0, 1]]
    x = rvdask.transition_matrices(10_000, around=around, concentration=50, seed=1)
    assert_allclose(x[-1, :2, 0], [0.896349540410725, 0.351504228692341], rtol=0, atol=1e-12)
