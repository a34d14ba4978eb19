"""The nearest correlation matrix, against Higham's alternating projections.

The projections stop after STEPS steps, which with a fixed block is too soon: the least eigenvalue
of each result shows whether it is valid.
"""

import argparse
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import rvdask
from benchmarks.harness import show, time_calls

STEPS = 300


def projections(matrix, fixed):
    """Higham (2002), with Dykstra's correction, until the two projections agree to 1e-10."""
    kept = np.eye(len(matrix), dtype=bool) | fixed
    result, correction = matrix, 0
    for _ in range(STEPS):
        shifted = result - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * values.clip(min=0)) @ vectors.T
        correction, result = definite - shifted, np.where(kept, matrix, definite)
        if np.abs(result - definite).max() < 1e-10:
            break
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


def compare(title, matrix, fixed, rounds):
    results = {}

    def run(name, repair):
        results[name] = repair(matrix, fixed)

    repairs = {"rvdask": rvdask.nearest_correlation, "projections": projections}
    show(title, time_calls({name: partial(run, name, repairs[name]) for name in repairs}, rounds))
    for name, result in results.items():
        distance, least = np.linalg.norm(result - matrix), np.linalg.eigvalsh(result)[0]
        print(f"  {name:<16}distance {distance:.9f}, least eigenvalue {least:.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-k", type=int, default=500, help="the size of the matrix")
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    for title, (matrix, fixed) in cases(arguments.k).items():
        with threadpool_limits(1):  # As rvdask does for itself.
            compare(f"{arguments.k} x {arguments.k}, {title}", matrix, fixed, arguments.rounds)


if __name__ == "__main__":
    main()
