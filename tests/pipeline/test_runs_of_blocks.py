"""Work is done in runs of blocks, and tasks in bundles. Neither may change a bit."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask.core.layout import Layout, Span, Tiling
from rvdask.engine.executor import Engine
from rvdask.options.execution import Execution
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Purpose, Streams


def length_of(k, runs):
    """Return an n of some whole runs, a further block and a short one."""
    layout = Layout(10**9, (k,))
    return runs * layout.runs(Normal.run_values).row_step + layout.blocks.row_step + 5


@pytest.mark.parametrize("job", [{"k": 3}, {"k": 16}, {"k": 40, "df": 9, "dtype": "float32"}])
def test_a_row_is_the_same_in_a_run_and_in_a_slice(job, tmp_path):
    n = length_of(job["k"], 1)
    whole = rvdask.generate(n, **job, corr=0.3, seed=1, out=tmp_path / "x.zarr").values
    rvdask.generate(n, **job, corr=0.3, seed=1, out=tmp_path / "x.rvd")
    recipe = rvdask.open(tmp_path / "x.rvd", chunks=None)
    for start, stop in [(0, 7), (n // 3, n // 3 + 7), (n // 5, n - 9), (n - 7, n)]:
        assert_array_equal(recipe[start:stop].values, whole[start:stop])


@pytest.mark.parametrize("k", [3, 16, 40])
def test_the_sums_of_a_run_are_those_of_numpys_own_draws(k):
    blocks, streams = Layout(length_of(k, 1), (k,), batches=3).blocks, Streams(7)
    span = Span(range(2, 3), range(blocks.row_step, blocks.n))
    drawn = [
        streams.generator(Purpose.NORMAL, 2, block.index).standard_normal((len(block.rows), k))
        for block in blocks.over(span)
    ]
    rows = np.concatenate(drawn)
    sums, products = Normal().sums(streams, span, blocks, k)
    assert_allclose(sums[0], rows.sum(axis=0), rtol=0, atol=1e-14 * len(rows))
    assert_allclose(products[0], rows.T @ rows, rtol=0, atol=1e-14 * len(rows))


@dataclass(frozen=True)
class Tree:
    """Records the order in which it was merged."""

    shape: object

    def merge(self, other):
        return Tree((self.shape, other.shape))


@pytest.mark.parametrize("tiles", [Tiling(1, 203, 1, 1), Tiling(3, 67, 1, 1)])
def test_bundled_tasks_merge_the_same_pairs(tiles):
    def tree(workers):
        with Engine(Execution("threads", workers, False)) as engine:
            return engine.reduce(lambda tile, _: Tree(tiles.number(tile)), tiles, title="", size=0)

    assert tree(1) == tree(3) == tree(7) == tree(64)
