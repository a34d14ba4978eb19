"""Archives one small store of each kind, which every later release must open and verify.

Run it once for each new format, and never replace an archive.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rvdask
from rvdask.store.record import FORMATS


def write_stores(folder):
    def into(name):
        return {"out": folder / f"{name}.zarr", "chunk_rows": 40}

    target = {"names": ["a", "b", "é"], "mean": [1, 2, 3], "cov": "7,-3,0;-3,7,0;0,0,1"}
    rvdask.generate(100, **target, seed=1, key="k", **into("plain"))
    rvdask.generate(20, k=33, corr=0.1, exact=False, dtype="float32", seed=2, **into("wide"))
    rvdask.generate(16, batches=5, exact=True, k=2, sampler="sobol", seed=3, **into("batches"))
    laws = {
        "load": {"distribution": "lognormal", "mean": 3, "sd": 1},
        "gap": {"distribution": "uniform", "lower": 0, "upper": 1},
    }
    rvdask.generate(100, marginals=laws, corr=0.3, seed=4, **into("marginals"))
    rvdask.probability_vectors(50, states=3, seed=5, **into("simplex"))
    rvdask.transition_matrices(50, around=".9,.1;0,1", concentration=50, seed=6, **into("markov"))
    frame = pd.DataFrame(np.random.default_rng(7).random((50, 3)), columns=["x", "y", "w"])
    frame = frame.assign(tag="t").set_index(pd.date_range("2024-01-01", periods=50, name="date"))
    rvdask.correct(frame, corr=0.5, weights="w", **into("corrected"))


if __name__ == "__main__":
    archive = Path(__file__).parent / f"format-{FORMATS[-1]}.zip"
    if archive.exists():
        raise SystemExit(f"{archive.name} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as scratch:
        write_stores(Path(scratch))
        shutil.make_archive(str(archive.with_suffix("")), "zip", scratch)
