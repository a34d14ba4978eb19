"""The errors of a survey of whole numbers, and of reordering beside probabilit's Iman-Conover.

probabilit takes part if it can be imported. It is no dependency.
"""

from importlib.util import find_spec

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row
from benchmarks.harness import scratch_folder
from benchmarks.inputs import SURVEY, six_columns
from benchmarks.peers import CORR, iman_conover

ROWS = 50, 500, 10**4, 10**5, 10**6, 10**7


def largest_error(x, target="corr"):
    x = stats.rankdata(x, axis=0) if target == "rank_corr" else x
    return f"{np.abs(np.corrcoef(x.T) - CORR)[np.triu_indices(x.shape[1], 1)].max():.1e}"


def survey(rows):
    job = {"marginals": SURVEY, "corr": CORR, "seed": 1}
    means, sds = (np.array([c.get(of, np.nan) for c in SURVEY.values()]) for of in ("mean", "sd"))
    print_header("n", "Mean", "sd", "Correlation", "Tolerance", "Correlation of plain draws")
    for n in rows or ROWS:
        with scratch_folder() as folder:
            x = rvdask.generate(n, **job, out=folder / "x.zarr").values
            tolerance = rvdask.verify(folder / "x.zarr").tolerance
        errors = np.nanmax(np.abs([x.mean(axis=0) - means, x.std(axis=0, ddof=1) - sds]), 1)
        plain = rvdask.generate(n, **job, exact=False).values
        cells = *(f"{error:.1e}" for error in errors), largest_error(x), f"{tolerance:.1e}"
        print_row(f"{n:,}", *cells, largest_error(plain))


def reorder(rows):
    print_header("Rows", "Target", "rvdask", "Iman-Conover")
    for n in rows or (1000, 100_000):
        x = six_columns(n)
        for target in "corr", "rank_corr":
            ours = largest_error(rvdask.correct(x, method="reorder", **{target: CORR}), target)
            theirs = largest_error(iman_conover(x), target) if find_spec("probabilit") else ""
            print_row(f"{n:,}", target, ours, theirs)
