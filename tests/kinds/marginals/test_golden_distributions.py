"""A seed's marginals, which no release or library version may change.

The values were recorded from rvdask itself: other tests show that they follow their laws.
Each is from the last row, which lies in the second block.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rvdask

#: Each family's parameters, its inexact value and its exact one.
MARGINALS = {
    "normal": ({"mean": 3, "sd": 1, "lower": 1}, 2.01344698407021, 1.99881158341293),
    "lognormal": ({"mean": 3, "sd": 2}, 2.80021088514253, 2.80140257243592),
    "uniform": ({"lower": 1, "upper": 2}, 1.53879154419318, 1.53110972116358),
    "triangular": ({"lower": 0, "mode": 1, "upper": 4}, 1.75800294254216, 1.74105965709388),
    "pert": ({"lower": 0, "mode": 1, "upper": 5}, 3.7780988172334, 3.75761114223895),
    "beta": ({"alpha": 0.9, "beta": 3.5}, 0.133135520985202, 0.127562923459754),
    "gamma": ({"mean": 3, "sd": 2}, 0.427279080510207, 0.429756434100125),
    "exponential": ({"mean": 2}, 2.49410279767958, 2.37184248588808),
    "weibull": ({"mean": 3, "sd": 1}, 3.40202135861352, 3.37594257657046),
    "gumbel": ({"mean": 3, "sd": 1}, 2.63300176526391, 2.59544980381714),
    "t": ({"df": 5, "mean": 0, "sd": 1}, 0.387244670331561, 0.361934517387412),
}


@pytest.mark.parametrize("exact", [False, True])
def test_marginals(exact):
    marginals = [{"distribution": family, **entry[0]} for family, entry in MARGINALS.items()]
    x = rvdask.generate(10_000, marginals=marginals, corr=0.3, exact=exact, seed=1).values
    expected = [entry[1 + exact] for entry in MARGINALS.values()]
    assert np.all(np.abs(x[-1] - expected) <= 1e-12 * x.std(axis=0))


def test_the_multivariate_t():
    x = rvdask.generate(70_000, k=2, df=5, seed=1)
    assert_allclose(x[-1], [-0.973446194881696, -0.331905518128932], rtol=0, atol=1e-12)
