"""Archives stores, recipes and checkpoints, which every later release must open.

    PYTHONPATH=tests:tests/helpers python tests/releases/make.py

Run it once for each release that adds a kind or a format, and never replace an archive.
"""

import json
import shutil
import tempfile
from operator import attrgetter
from pathlib import Path

import numpy as np
from catalog import gather

import rvdask

#: Estimates, as JSON. A model is one of NumPy's, which is the same job in every Python.
ESTIMATES = {
    "sample": {
        "model": "linalg.norm",
        "sample": [[i % 7, i * i % 11] for i in range(64)],
        "options": {"vectorized": False, "quantiles": [0.5]},
    },
    "distribution": {
        "model": "exp",
        "distribution": {"mean": [0, 1], "sd": [0.5, 0.25], "corr": 0.5},
        "options": {"max_calls": 512, "seed": 1},
    },
}


def write_samples(folder):
    for name, example in gather("EXAMPLES", "VARIANTS").items():
        for suffix in (".zarr", ".rvd") if example.is_drawn else (".zarr",):
            example.make(chunk_rows=40, out=folder / (name + suffix))


def estimate(job, checkpoint):
    """Run one of `ESTIMATES`, as an archive holds it."""
    model = attrgetter(job["model"])(np)
    rows = (
        np.array(job["sample"]) if "sample" in job else rvdask.Distribution(**job["distribution"])
    )
    return rvdask.estimate(model, rows, **job["options"], checkpoint=checkpoint)


def write_checkpoints(folder):
    jobs = {}
    for name, job in ESTIMATES.items():
        mean = estimate(job, folder / f"{name}.checkpoint").mean.value
        jobs[name] = job | {"mean": np.asarray(mean).tolist()}
    (folder / "estimates.json").write_text(json.dumps(jobs))


if __name__ == "__main__":
    for kind, write in ("samples", write_samples), ("checkpoints", write_checkpoints):
        archive = Path(__file__).parent / f"{kind}-{rvdask.__version__}.zip"
        if archive.exists():
            raise SystemExit(f"{archive.name} exists, and must stay as it is.")
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch))
            shutil.make_archive(str(archive.with_suffix("")), "zip", scratch)
