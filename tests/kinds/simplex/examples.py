"""Example jobs of probability vectors and transition matrices."""

import numpy as np
from cases import JOBS
from catalog import Example

CHAIN = np.array([[0.9, 0.08, 0.02], [0.25, 0.75, 0.0], [0.0, 0.0, 1.0]])
NAMES = ["up", "slow", "down"]
ABOUT_CHAIN = {"around": CHAIN, "concentration": 50, "seed": 1}


def assert_on_simplex(x, tolerance=1e-14):
    assert x.min() >= 0
    assert x.max() <= 1
    assert np.abs(x.astype(np.longdouble).sum(axis=-1) - 1).max() <= tolerance


def assert_exact(x, around):
    assert_on_simplex(x)
    assert np.abs(x.astype(np.longdouble).mean(axis=0) - around).max() <= 1e-12
    assert not x[:, np.asarray(around) == 0].any()
    assert (x[:, np.asarray(around) == 1] == 1).all()


def are_probabilities(x, job):
    assert_on_simplex(x.values, 1e-14 if x.dtype == "float64" else 2 * np.finfo("float32").eps)
    assert np.count_nonzero(x, axis=-1).max() <= job.get("nonzeros", x.shape[-1])
    if isinstance(job.get("around"), np.ndarray):
        assert_exact(x.values, job["around"])
        assert x.tolerance == 1e-12


def vectors(options, **other):
    return Example("probability_vectors", options, are_probabilities, {"n": 96} | other)


def matrices(options):
    return Example("transition_matrices", options, are_probabilities)


EXAMPLES = {"vectors": vectors({"states": 3}), "matrices": matrices({"states": ["up", "down"]})}
VARIANTS = {
    "around a vector": vectors(
        {"around": np.array([0.2, 0.8]), "concentration": 20}, around=[0.5, 0.5]
    ),
    "groups around vectors": vectors(
        {"concentration": 20, "groups": {"a": {"around": [0.2, 0.8]}, "b": {"around": [0.5, 0.5]}}}
    ),
    "around a chain": matrices(ABOUT_CHAIN),
    "normal vectors": vectors({"states": "a,b,c", "law": "normal", "sigma": 0.1}),
    "rounded percentages": vectors(
        {"around": "33.3,33.3,33.3", "concentration": 9, "dtype": "float32"}
    ),
}
LARGE = {
    "many chains": matrices(ABOUT_CHAIN | {"n": 20_000}),
    "many states": matrices({"n": 3, "states": 400, "nonzeros": 3}),
    "many vectors": vectors({"n": 40_000, "states": 5, "law": "marginal-exponential"}),
    "sparse matrices": matrices({"n": 2000, "states": 6, "alpha": 0.5, "nonzeros": 2}),
    "ratings": matrices(
        {"n": 2000, "around": JOBS / "ratings.csv", "concentration": "9,8,7,6,5,4,3,2"}
    ),
}
