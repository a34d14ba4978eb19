"""The time and the memory of a linear model over a recipe, beside only drawing its rows.

Run ``python -m benchmarks.estimate [ROWS [ROUNDS]]``. It fails if the estimate needs 400 MB, or
more than 1.5 times as long.
"""

import sys

from benchmarks.harness import RVDASK, run_process, scratch_folder, show, time_processes

K = 16
WORKERS = ["--workers", 2, "--quiet"]
FIGURES = ["--quantiles", "0.99,0.999", "--shortfall", 0.99, "--above", 20]
MOST_MEGABYTES, MOST_RATIO = 400, 1.5
#: Draws every block on two threads, in the cache, and does nothing with it.
DRAW = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from rvdask.core.blas import one_blas_thread
from rvdask.core.layout import Pieces
from rvdask.files.file import File
from rvdask.pipeline.blocks import Renderer
from rvdask.pipeline.recipes import open_recipe

rows = open_recipe(File(sys.argv[1])).drawn

@one_blas_thread()
def draw(task):
    renderer = Renderer(rows, Pieces())
    for block in rows.layout.blocks.over(task):
        list(renderer.render(block, np.empty((*block.shape, rows.layout.width))))

with ThreadPoolExecutor(2) as pool:
    list(pool.map(draw, rows.layout.tasks))
"""


def main(n=2e7, rounds=1):
    with scratch_folder() as folder:
        recipe = folder / "x.rvd"
        target = ["-k", K, "--corr", 0.3, "--seed", 1, "--sampler", "direct"]
        run_process([*RVDASK, "generate", "-n", int(n), *target, "-o", recipe, *WORKERS])
        commands = {
            "rvdask": lambda _: [*RVDASK, "estimate", recipe, "--model", 1, *FIGURES, *WORKERS],
            "only drawing": lambda _: [sys.executable, "-c", DRAW, recipe],
        }
        timings = time_processes(commands, int(rounds))
    show(f"A weighted sum over a recipe: n = {int(n):,}, k = {K}, two workers", timings)
    ours = timings["rvdask"]
    if ours.peak >= MOST_MEGABYTES:
        sys.exit(f"The peak of {ours.peak:.0f} MB is not under {MOST_MEGABYTES} MB.")
    # Below this size, starting the process is much of its time.
    if n >= 1e8 and (ratio := timings["only drawing"].speedup_over(ours)) > MOST_RATIO:
        sys.exit(f"The estimate took {ratio:.2f} times as long as drawing, past {MOST_RATIO}.")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
