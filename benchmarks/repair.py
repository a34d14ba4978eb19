"""The nearest correlation matrix, against Higham's alternating projections.

Both run to a result that is valid to rounding, or nearly, and their distances are shown.
"""

import argparse
from functools import partial

import numpy as np

import rvdask
from benchmarks.harness import show, time_calls


def projections(matrix, fixed):
    """Higham (2002), with Dykstra's correction, until the two projections agree to 1e-10."""
    kept = np.eye(len(matrix), dtype=bool) | fixed
    result, correction = matrix, 0
    while True:
        shifted = result - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * values.clip(min=0)) @ vectors.T
        correction, result = definite - shifted, np.where(kept, matrix, definite)
        if np.abs(result - definite).max() < 1e-10:
            return result


def cases(k):
    """Return each case's matrix, and the mask of the entries that stay."""
    rng = np.random.default_rng(1)
    returns = rng.normal(size=(2 * k, 5)) @ rng.normal(size=(5, k)) + rng.normal(size=(2 * k, k))
    history = np.corrcoef(returns.T)
    none, block = np.zeros((2, k, k), bool)
    block[: k // 10, : k // 10] = True
    stressed = np.where(block, 0.9, history)
    np.fill_diagonal(stressed, 1)
    noise = np.triu(rng.uniform(-1, 1, (k, k)), 1)
    return {
        "rounded to one decimal": (history.round(1), none),
        "a tenth stressed to 0.9, and fixed": (stressed, block),
        "uniform noise": (noise + noise.T + np.eye(k), none),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", type=int, default=500, help="the size of the matrix")
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    for title, (matrix, fixed) in cases(arguments.k).items():
        distances = {}

        def run(name, repair, matrix=matrix, fixed=fixed, distances=distances):
            distances[name] = np.linalg.norm(repair(matrix, fixed) - matrix)

        repairs = {"rvdask": rvdask.nearest_correlation, "projections": projections}
        calls = {name: partial(run, name, repair) for name, repair in repairs.items()}
        show(f"{arguments.k} x {arguments.k}, {title}", time_calls(calls, arguments.rounds))
        print("  distances      ", ", ".join(f"{value:.9f}" for value in distances.values()))


if __name__ == "__main__":
    main()
