"""Archives a small store and recipe of each kind, which every later release must open and verify.

    python tests/releases/make.py

Run it once for each release that adds a kind or a format, and never replace an archive.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rvdask

TARGET = {"names": ["a", "b", "é"], "mean": [1, 2, 3], "cov": "7,-3,0;-3,7,0;0,0,1"}
MARGINALS = {
    "load": {"distribution": "lognormal", "mean": 3, "sd": 1},
    "gap": {"distribution": "uniform", "lower": 0, "upper": 1},
}
ITEM = {"distribution": "integer", "lower": 1, "upper": 5, "mean": 3.4, "sd": 1.1}
BATCHES = {"batches": 2, "exact": True, "ddof": 0}
TAIL = {"tail": 0.99, "loss": [1, 2, 3]}
ARMS = {"control": {}, "treated": {"n": 30}}
TABLE = pd.DataFrame(
    np.random.default_rng(7).gamma(4, size=(60, 3)),
    columns=["x", "y", "w"],
    index=pd.date_range("2024-01-01", periods=60, name="date"),
).assign(tag=["p", "q"] * 30)
NUMBERS = TABLE[["x", "y"]]

#: Each is a function, and its options besides ``n=64``.
DRAWN = {
    "plain": (rvdask.generate, TARGET | {"key": "k"}),
    "wide": (rvdask.generate, {"k": 33, "corr": 0.1, "exact": False, "dtype": "float32"}),
    "sobol": (rvdask.generate, {"k": 5, "corr": 0.5, "sampler": "sobol", "method": "pca"}),
    "direct": (rvdask.generate, TARGET | BATCHES | {"sampler": "direct"}),
    "given": (rvdask.generate, TARGET | {"given": {"a": 4}}),
    "partial": (rvdask.generate, {"n": 3, "sd": [4, 3, 2, 1], "partial": True}),
    "tail": (rvdask.generate, TARGET | TAIL),
    "t-tail": (rvdask.generate, TARGET | TAIL | BATCHES | {"df": 9}),
    "marginals": (rvdask.generate, {"marginals": MARGINALS, "corr": 0.3}),
    "t-copula": (rvdask.generate, {"marginals": MARGINALS, "rank_corr": 0.3, "df": 5}),
    "empirical": (rvdask.generate, {"like": NUMBERS, "marginals": "empirical"}),
    "discrete": (rvdask.generate, {"marginals": MARGINALS | {"item": ITEM}, "corr": 0.3}),
    "four-moments": (rvdask.generate, TARGET | {"skew": [1, 0, -0.5], "kurtosis": [2, -1, 1]}),
    "factors": (rvdask.generate, {"loadings": np.linspace(0.1, 0.6, 10).reshape(5, 2)}),
    "factor-tail": (rvdask.generate, TAIL | {"loadings": [0.3, 0.5, 0.7], "exact": False}),
    "brownian": (rvdask.paths, {"times": [0.5, 1, 3], "sd": [1, 2], "sampler": "sobol"}),
    "stationary": (rvdask.paths, {"times": 4, "autocorr": 0.8}),
    "simplex": (rvdask.probability_vectors, {"states": 3}),
    "markov": (rvdask.transition_matrices, {"around": ".9,.1;0,1", "concentration": 50}),
    "by": (rvdask.generate, {"like": TABLE, "by": "tag"}),
    "grouped-paths": (rvdask.paths, {"times": 2, "groups": ARMS}),
    "grouped-simplex": (rvdask.probability_vectors, {"states": 3, "groups": ARMS}),
    "grouped-markov": (rvdask.transition_matrices, {"states": 2, "groups": ARMS}),
}
CORRECTED = {
    "corrected": {"weights": "w"},
    "corrected-by": {"by": "tag"},
    "corrected-four-moments": {"match": 4},
    "kept": {"keep": ["x"]},
    "reordered": {"method": "reorder"},
}


def write_samples(folder):
    for seed, (name, (draw, options)) in enumerate(DRAWN.items()):
        for suffix in ".zarr", ".rvd":
            draw(**{"n": 64} | options, seed=seed, chunk_rows=40, out=folder / (name + suffix))
    for name, options in CORRECTED.items():
        rvdask.correct(TABLE, corr=0.5, **options, chunk_rows=40, out=folder / f"{name}.zarr")


if __name__ == "__main__":
    archive = Path(__file__).parent / f"samples-{rvdask.__version__}.zip"
    if archive.exists():
        raise SystemExit(f"{archive.name} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as scratch:
        write_samples(Path(scratch))
        shutil.make_archive(str(archive.with_suffix("")), "zip", scratch)
