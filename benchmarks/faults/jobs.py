"""The commands that are disturbed. Each comes in variants that give different samples."""

from dataclasses import dataclass

import numpy as np

DATA_SET = ".parquet/"
#: What each command writes.
SUFFIXES = {
    "generate": (".zarr", DATA_SET),
    "correct": (".zarr", DATA_SET),
    "export": (".csv", ".npy", ".parquet", DATA_SET),
}
#: The variant of the disturbed run, of what it overwrites, and of a second writer.
NEW, OLD, RIVAL = range(3)
#: The correlation of each variant's two variables, whose variances are 1.
CORRELATIONS = 0.3, 0.5, 0.7
ROWS = 350


def table():
    """Return the input of `correct`, with a column of text that it keeps."""
    values = np.random.default_rng(0).standard_normal((ROWS, 2))
    lines = (f"row{number},{a},{b}\n" for number, (a, b) in enumerate(values))
    return "".join(["id,a,b\n", *lines]).encode()


@dataclass(frozen=True)
class Job:
    command: str
    out: str
    overwrite: bool = False
    variant: int = NEW
    workers: int = 2

    def words(self, sources):
        """``sources`` holds the table, and a store of each variant to export."""
        target = f"--corr {CORRELATIONS[self.variant]} --sd 1,1 -o".split()
        # The old store has more chunks than the new one, and none of them may stay.
        chunks = "--chunk-rows", "50" if self.variant == OLD else "64"
        words = {
            "generate": ["-n", str(ROWS), "--seed", "1", *chunks, *target],
            "correct": [f"{sources}/table.csv", "--columns", "a,b", *chunks, *target],
            "export": [f"{sources}/{self.variant}.zarr"],
        }[self.command]
        flags = ["--json", "--workers", str(self.workers)] + ["--overwrite"] * self.overwrite
        return [self.command, *words, self.out, *flags]
