"""Make the picture of a report's page. It needs Chromium on the path.

python examples/report_picture.py docs/images/report.png
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import rvdask

NAMES = ["stocks", "credit", "oil", "bonds"]
SD = [0.18, 0.08, 0.30, 0.06]
MEAN = [0.07, 0.04, 0.02, 0.03]
#: Each variable's loadings on two factors, growth and inflation.
LOADINGS = np.array([[0.9, -0.1], [0.8, -0.3], [0.4, 0.7], [-0.4, -0.6]])
FLAGS = [
    "--headless",
    "--hide-scrollbars",
    "--window-size=1090,1282",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def main(picture):
    picture, corr = Path(picture).resolve(), LOADINGS @ LOADINGS.T
    np.fill_diagonal(corr, 1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rvdask.generate(
            5000, names=NAMES, mean=MEAN, sd=SD, corr=corr, seed=1, out="scenarios.zarr"
        )
        rvdask.report("scenarios.zarr").to_html("report.html")
        flags = [*FLAGS, f"--user-data-dir={folder}/profile"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium does not start as root without it.
        page = Path("report.html").resolve().as_uri()
        subprocess.run(["chromium", *flags, f"--screenshot={picture}", page], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
