"""Archives a store and a recipe of each kind's examples, which every later release must open.

    PYTHONPATH=tests:tests/helpers python tests/releases/make.py

Run it once for each release that adds a kind or a format, and never replace an archive.
"""

import shutil
import tempfile
from pathlib import Path

from catalog import gather

import rvdask


def write_samples(folder):
    for name, example in gather("EXAMPLES", "VARIANTS").items():
        for suffix in (".zarr", ".rvd") if example.is_drawn else (".zarr",):
            example.make(chunk_rows=40, out=folder / (name + suffix))


if __name__ == "__main__":
    archive = Path(__file__).parent / f"samples-{rvdask.__version__}.zip"
    if archive.exists():
        raise SystemExit(f"{archive.name} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as scratch:
        write_samples(Path(scratch))
        shutil.make_archive(str(archive.with_suffix("")), "zip", scratch)
