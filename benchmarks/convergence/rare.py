"""The error of a rare failure's chance, from `estimate` with no hint, and from OpenTURNS.

OpenTURNS takes part if it can be imported, on the problems whose inputs are independent normals.
"""

from importlib.util import find_spec

import numpy as np

import rvdask
from benchmarks.convergence.failures import KNOWN, UNSEEN
from benchmarks.convergence.measuring import print_header, print_row

REPEATS = 100
CALLS = 30_000
#: Subset sampling takes about a step for each power of ten, and cross-entropy a few steps.
_SUBSET_STEP, _ENTROPY_STEPS = 0.1, 6


def ours(failure, seed):
    inputs = rvdask.Distribution(**failure.inputs)
    found = rvdask.estimate(failure.excess, inputs, above=0, max_calls=CALLS, seed=seed)
    return found.above[0].value, found.above[0].low, found.above[0].high, found.calls


def theirs(failure, seed, method):
    """Return the same from OpenTURNS, whose steps are sized from the true chance to suit CALLS."""
    import openturns as ot

    k, calls = failure.inputs["k"], []
    mean, sd = (np.array(failure.inputs.get(*each)) for each in (("mean", 0), ("sd", 1)))

    def excess(rows):
        calls.append(len(rows))
        return failure.excess(mean + sd * np.asarray(rows))[:, None]

    ot.Log.Show(ot.Log.ERROR)
    ot.RandomGenerator.SetSeed(seed)
    output = ot.CompositeRandomVector(
        ot.PythonFunction(k, 1, func_sample=excess), ot.RandomVector(ot.Normal(k))
    )
    event = ot.ThresholdEvent(output, ot.Greater(), 0.0)
    if method == "subset":
        solver = ot.SubsetSampling(event)
        steps = np.ceil(np.log(failure.chance) / np.log(_SUBSET_STEP))
        solver.setConditionalProbability(_SUBSET_STEP)
    else:
        solver, steps = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1), _ENTROPY_STEPS
    solver.setBlockSize(100)
    solver.setMaximumOuterSampling(int(CALLS / steps / 100))
    solver.setMaximumCoefficientOfVariation(0.0)
    try:
        solver.run()
    except (RuntimeError, TypeError):
        return (np.nan,) * 4
    found = solver.getResult()
    value, half = found.getProbabilityEstimate(), found.getConfidenceLength(0.95) / 2
    return value, value - half, value + half, sum(calls)


def cell(failure, runs):
    """Return the RMSE of some runs, how many of their intervals cover, and their mean calls."""
    has_stopped = np.isnan(runs).any(axis=1)
    value, low, high, calls = np.array(runs)[~has_stopped].T
    stopped = f" ({has_stopped.sum()} stopped)" if has_stopped.any() else ""
    rmse = np.sqrt(np.mean((value / failure.chance - 1) ** 2))
    covered = np.mean((low <= failure.chance) & (failure.chance <= high))
    return f"{rmse:.2%}, {covered:.0%}, {calls.mean():,.0f}{stopped}"


def run(repeats, only):
    methods = ("subset", "cross-entropy") if find_spec("openturns") else ()
    print_header("RMSE, cover, calls", "Chance", "rvdask", *(f"OpenTURNS {m}" for m in methods))
    for name, failure in (KNOWN | UNSEEN).items():
        if only and not any(word in name for word in only):
            continue
        cells = [cell(failure, [ours(failure, seed) for seed in range(repeats)])]
        for method in methods if name in KNOWN and "k" in failure.inputs else ():
            cells.append(cell(failure, [theirs(failure, seed, method) for seed in range(repeats)]))
        print_row(name, f"{failure.chance:.1e}", *cells)
