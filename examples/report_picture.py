"""Make the picture of a report's page. It needs Chromium on the path.

python examples/report_picture.py docs/images/report.png
"""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import rvdask

NAMES = ["stocks", "credit", "property", "oil", "gold", "bonds", "dollar"]
SD = [0.18, 0.08, 0.12, 0.30, 0.15, 0.06, 0.09]
#: Each component's loadings on two factors, growth and inflation.
LOADINGS = np.array(
    [[0.9, -0.1], [0.8, -0.3], [0.7, 0.1], [0.4, 0.7], [-0.1, 0.6], [-0.4, -0.6], [-0.5, -0.2]]
)


def main(picture):
    picture, corr = Path(picture).resolve(), LOADINGS @ LOADINGS.T
    np.fill_diagonal(corr, 1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rvdask.generate(5000, names=NAMES, sd=SD, corr=corr, seed=1, out="scenarios.zarr")
        rvdask.report("scenarios.zarr").to_html("report.html")
        flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1090,1331"]
        page = Path("report.html").resolve().as_uri()
        subprocess.run(["chromium", *flags, f"--screenshot={picture}", page], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
