"""The random streams: NumPy's, bit for bit, and the same in every release."""

import hashlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import numpy_stream

import rvdask
from rvdask.core.layout import Layout, Tile
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Purpose, Streams


def drawn(seed, key, batch, block, count):
    out = np.empty((1, count, 1))
    Normal().fill(out, Streams(seed, key), Tile(range(batch, batch + 1), range(count), 0, block))
    return out.ravel()


@pytest.mark.parametrize(
    "stream",
    [
        (0, None, 0, 0),
        (1, "2026-12-24", 3, 7),
        (2**128 - 1, "é", 2**32, 2**40),
        (2**32, None, 0, 1),
    ],
)
def test_the_kernel_draws_numpys_bits(stream):
    values = drawn(*stream, 10**6)
    assert_array_equal(values, numpy_stream(*stream).standard_normal(10**6))
    assert np.sum(np.abs(values) > 3.66) > 100  # The tail's own code has run.


def test_a_seeds_values_are_pinned():
    assert drawn(1, None, 0, 0, 3).tolist() == [
        -0.20463357368346247,
        -1.2014764051846127,
        0.8131045653580699,
    ]
    values = drawn(20261224, "key", 5, 2**33, 10**5)
    assert hashlib.sha256(values.round(9).astype("<f8")).hexdigest()[:16] == "b3928810d2ecd748"


@pytest.mark.parametrize(
    ("options", "last_row"),
    [
        ({}, [1.16526387075532, 1.03932370412489, 2.44067835854688]),
        ({"method": "cholesky"}, [1.06237188138929, 1.12580998568359, 2.39658747080214]),
        ({"method": "pca"}, [0.78039283067287, 1.47920406701440, 2.27541505023943]),
        (
            {"method": "pca", "basis": "lapack"},
            [0.77596135274804, 1.49583546809746, 2.27112500403792],
        ),
        ({"method": "nearest"}, [1.13380269938799, 1.04005880195682, 2.44140873839616]),
    ],
)
def test_a_seeds_exact_sample_is_pinned(options, last_row):
    cov = [[7, -3, 1], [-3, 6, 0], [1, 0, 2]]
    x = rvdask.generate(100_000, mean=[1, 2, 3], cov=cov, seed=1, **options)
    assert x[-1].values == pytest.approx(last_row, abs=1e-12, rel=0)


@pytest.mark.parametrize(("k", "rows"), [(1, 2**17), (3, 2**15), (16, 2**13), (200, 1024)])
def test_a_raw_sample_is_its_blocks_streams_in_order(k, rows):
    assert Layout(10**6, (k,)).blocks.row_step == rows
    x = rvdask.generate(rows + 5, k=k, seed=9, key="a", exact=False).values
    parts = [numpy_stream(9, "a", 0, i).standard_normal((n, k)) for i, n in enumerate((rows, 5))]
    assert_array_equal(x, np.concatenate(parts))


def test_streams_do_not_collide():
    streams, firsts = Streams(1), np.empty((200_000, 1, 1, 2))
    for block, out in enumerate(firsts):
        Normal().fill(out, streams, Tile(range(1), range(1), 0, block))
    assert len(np.unique(firsts.view(complex))) == len(firsts)


def test_words_of_the_spawn_key_cannot_run_together():
    places = [(0, 1), (1, 0), (0, 2**32), (2**32, 0), (0, 0)]
    states = {
        Streams(1).states(purpose, range(batch, batch + 1), block).tobytes()
        for batch, block in places
        for purpose in Purpose
    }
    assert len(states) == len(places) * len(Purpose)
