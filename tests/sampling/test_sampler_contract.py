"""What every sampler promises. Registering one enrols it here."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from drawing import block_of, draw, resolved, rows_at
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read, snapshot
from scipy import stats

import rvdask
from rvdask.core.errors import InputError
from rvdask.core.layout import Layout, Tile
from rvdask.sampling.registry import POINT_SETS, SAMPLERS

MEAN, COV = [1.0, -2.0], [[4.0, 2.0], [2.0, 5.0]]
#: Two full blocks of two components, and a short one.
LONG = 2**17 + 1000

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)
every_point_set = pytest.mark.parametrize("sampler", POINT_SETS)
paired_or_not = pytest.mark.parametrize("antithetic", [False, True])


@every_sampler
@paired_or_not
def test_rows_are_distinct_and_jointly_normal(sampler, antithetic):
    x = draw(LONG, 2, sampler=sampler, antithetic=antithetic)
    assert len(np.unique(x[:, 0] + 1j * x[:, 1])) == LONG
    drawn = x[:: 1 + antithetic]
    assert stats.kstest((drawn**2).sum(axis=1), "chi2", (2,)).pvalue > 1e-3
    for axis in [1, 0], [0, 1], [0.6, 0.8], [0.6, -0.8]:
        assert stats.kstest(x @ axis, "norm").pvalue > 1e-3


@every_sampler
def test_a_block_depends_on_its_position_and_seed_alone(sampler):
    source, blocks = resolved(LONG, 2, sampler=sampler)[0], list(Layout(LONG, (2,)).blocks)
    first = block_of(source, 2, blocks[1])
    block_of(source, 2, blocks[2], seed=9)
    assert_array_equal(block_of(pickle.loads(pickle.dumps(source)), 2, blocks[1]), first)
    assert np.mean(block_of(source, 2, blocks[1], seed=2) == first) < 0.001


@every_point_set
@paired_or_not
def test_points_do_not_depend_on_where_blocks_are_cut(sampler, antithetic):
    options = {"sampler": sampler, "antithetic": antithetic}
    pieces = [rows_at(start, 50, 3000, 2, **options) for start in range(0, 3000, 50)]
    assert_array_equal(np.concatenate(pieces), draw(3000, 2, **options))


@every_sampler
@pytest.mark.parametrize("start", [2**30 - 4, 2**32 - 4, 2**53 - 8])
def test_late_rows_are_new_and_need_no_more_memory(sampler, start):
    early = rows_at(0, 8, 2**53, 2, sampler=sampler)
    tracemalloc.start()
    late = rows_at(start, 8, 2**53, 2, sampler=sampler)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(late).max() < 6
    assert len(np.unique(np.concatenate([early, late]), axis=0)) == 16
    assert peak < 100_000


@every_sampler
def test_a_batch_is_the_same_alone_and_in_a_stack(sampler):
    source, far = resolved(100, 2, sampler=sampler)[0], 2**32
    stack = block_of(source, 2, Tile(range(far - 2, far + 2), range(100), 0, 0))
    alone = block_of(source, 2, Tile(range(far, far + 1), range(100), 0, 0))
    assert_array_equal(stack[2], alone[0])
    assert not np.array_equal(alone, block_of(source, 2, Tile(range(1), range(100), 0, 0)))


@every_sampler
def test_batches_are_independent_and_no_row_is_special(sampler):
    x = draw(200, 2, sampler=sampler, batches=4000)
    for row in x[:, 0], x[:, -1]:
        assert np.abs(row.mean(axis=0)).max() < 4.5 / np.sqrt(4000)
        assert_allclose(np.cov(row.T), np.eye(2), rtol=0, atol=4.5 * np.sqrt(2 / 4000))
        assert np.abs(row[1:].T @ row[:-1] / 4000).max() < 4.5 / np.sqrt(4000)


@every_point_set
def test_unscrambled_points_ignore_the_seed(sampler):
    options = {"sampler": sampler, "scramble": False}
    assert_array_equal(draw(8, 2, seed=1, **options), draw(8, 2, seed=2, **options))
    assert np.abs(draw(8, 2, **options)).max() < 2.1


@every_point_set
def test_equal_batches_are_refused(sampler):
    with pytest.raises(InputError, match="all 3 batches would hold the same points"):
        resolved(100, 2, sampler=sampler, scramble=False, batches=3)


@every_point_set
def test_a_hybrid_is_the_points_beside_the_plain_draws(sampler):
    x = draw(40_000, 5, sampler=sampler, forced=2)
    assert_array_equal(x[:, :2], draw(40_000, 2, sampler=sampler))
    assert_array_equal(x[:, 2:], draw(40_000, 5)[:, 2:])


@every_sampler
def test_flip_negates_only_the_chosen_column(sampler):
    flipped = draw(100, 2, sampler=sampler, flip="x1")
    assert_array_equal(flipped, draw(100, 2, sampler=sampler) * [1, -1])


@every_sampler
def test_resolved_options_resolve_to_themselves(sampler):
    source, job = resolved(100, 2, sampler=sampler, flip=[1, "x0"], antithetic=True)
    assert job["sampler"] == sampler
    assert resolved(100, 2, **job) == (source, job)


@every_sampler
def test_a_task_carries_little(sampler):
    hybrid = {"forced": 2} if sampler == "circles" else {}
    source = resolved(10**9, 5000, sampler=sampler, **hybrid)[0]
    assert np.isfinite(block_of(source, 5000, Tile(range(1), range(4), 0, 0))).all()
    assert len(pickle.dumps(source)) < 500


@every_sampler
@paired_or_not
def test_the_corrected_sample_is_exact_whatever_the_chunks(sampler, antithetic):
    job = {"mean": MEAN, "cov": COV, "seed": 1, "sampler": sampler, "antithetic": antithetic}
    x = rvdask.generate(LONG, **job).values
    assert_exact(x, MEAN, COV)
    assert_array_equal(rvdask.generate(LONG, **job, chunk_rows=30_001).values, x)


@every_sampler
@pytest.mark.parametrize(("n", "batches"), [(LONG, None), (100, 1400), (LONG, 2)])
@pytest.mark.filterwarnings("ignore:.* can bias")
def test_the_bits_are_the_same_lazy_or_written_on_any_workers(sampler, n, batches, tmp_path):
    job = {"mean": MEAN, "cov": COV, "seed": 1, "sampler": sampler}
    job |= {"batches": batches, "exact": True}
    lazy = rvdask.generate(n, **job, scheduler="synchronous")
    for workers, chunk_rows in (1, None), (3, 30_001):
        out = tmp_path / str(workers)
        rvdask.generate(n, **job, workers=workers, chunk_rows=chunk_rows, out=out)
        assert_array_equal(read(out), lazy.values)


@every_sampler
@pytest.mark.parametrize("plain", [True, False])
def test_a_store_reruns_unchanged_and_mends_to_the_same_bits(sampler, plain, cli, out):
    own = {
        "random": "",
        "systematic": "--no-scramble --forced 1 --grid interior",
        "circles": "--no-scramble --per-circle 10",
    }.get(sampler, "--no-scramble --forced 1")
    flags = "--batches 3 --exact --key a --seed 1" if plain else f"--antithetic --flip 1 {own}"
    job = f"generate -n 200 -k 2 --corr 0.3 --chunk-rows 50 --sampler {sampler} {flags}"
    assert cli(*job.split(), "-o", out, "--json").json["status"] == "written"
    files, values = snapshot(out / "samples"), read(out)
    assert cli("run", out, "--json").json["status"] == "unchanged"
    assert snapshot(out / "samples") == files
    max(path for path in files if path.name == "0").unlink()
    assert cli("run", out, "--set", "overwrite=true", "--json").json["chunks_written"] == 1
    assert_array_equal(read(out), values)


@every_sampler
def test_without_the_correction_the_result_is_the_raw_rows(sampler):
    x = rvdask.generate(1000, k=2, seed=1, sampler=sampler, exact=False)
    assert_array_equal(x.values, draw(1000, 2, sampler=sampler))


@every_sampler
def test_antithetic_rows_have_no_odd_central_moments(sampler):
    x = rvdask.generate(200, mean=MEAN, cov=COV, seed=1, sampler=sampler, antithetic=True).values
    assert_allclose(x[0::2] - MEAN, MEAN - x[1::2], rtol=0, atol=1e-13)
    assert np.abs(np.einsum("ni,nj,nk->ijk", *[x - MEAN] * 3) / 200).max() < 1e-12


@every_sampler
@paired_or_not
@pytest.mark.filterwarnings("ignore:.* can bias")
def test_each_batch_is_exact(sampler, antithetic):
    job = {"mean": MEAN, "cov": COV, "seed": 1, "sampler": sampler, "antithetic": antithetic}
    x = rvdask.generate(100, batches=30, exact=True, **job).values
    assert len(np.unique(x[:, 0, 0])) == 30
    for batch in x:
        assert_exact(batch, MEAN, COV)


@pytest.mark.filterwarnings("ignore:Unscrambled Halton")
@pytest.mark.parametrize("k", [2, 6])
@paired_or_not
@pytest.mark.parametrize(
    ("sampler", "scramble"),
    [("random", None), *((name, scramble) for name in POINT_SETS for scramble in (True, False))],
)
@pytest.mark.filterwarnings("ignore:.* can bias")
def test_a_refusal_names_the_least_n_that_works(sampler, scramble, antithetic, k):
    job = {"sampler": sampler, "scramble": scramble, "antithetic": antithetic}
    job |= {"forced": 2} if sampler == "circles" else {}
    with pytest.raises(InputError, match="too few rows") as refusal:
        rvdask.generate(2, k=k, seed=1, **job)
    least = int(re.findall(r"n=(\d+)", str(refusal.value))[-1])
    assert_exact(rvdask.generate(least, k=k, seed=1, **job).values, np.zeros(k), np.eye(k))
    for n in range(1, least):
        with pytest.raises(InputError, match=rf"(is|Use) n={least}\.$"):
            resolved(n, k, exact=True, **job)
