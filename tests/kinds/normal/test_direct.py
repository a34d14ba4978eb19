"""sampler="direct" is exact, and has the default's distribution, without a pass that measures."""

import copy
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from drawing import model_of
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, max_error, read
from scipy import stats

import rvdask
from rvdask import kinds
from rvdask.core import layout
from rvdask.core.layout import Pieces, Span
from rvdask.engine.executor import Engine
from rvdask.kinds.normal import direct
from rvdask.kinds.normal.wishart import draw_statistics
from rvdask.pipeline.blocks import LazyRows
from rvdask.sampling.streams import Purpose, Streams

MEAN, COV = [1.0, -2.0, 3.0], [[7.0, -3, 1], [-3, 7, 0], [1, 0, 1]]
JOB = {"mean": MEAN, "cov": COV, "seed": 1, "sampler": "direct"}
#: The rows in a block of three components.
BLOCK = 2**15


def low_rank(k, rank):
    root = np.random.default_rng(k).standard_normal((rank, k)) * np.logspace(-4, 4, k)
    return root.T @ root


@pytest.fixture
def small_blocks(monkeypatch):
    """Sets the rows in a block, so that a short sample has a deep tree."""
    monkeypatch.setattr(layout, "BLOCK_VALUES", 1)
    sizing = direct._sizing
    return lambda rows: monkeypatch.setattr(
        direct, "_sizing", lambda width: replace(sizing(width), block_rows=rows)
    )


@pytest.mark.parametrize("n", [4, 5, 37, 38, *(BLOCK + r for r in (0, 1, 2, 3, 40)), 8 * BLOCK + 1])
def test_it_is_exact_however_few_rows_the_last_block_has(n):
    assert_exact(rvdask.generate(n, **JOB), MEAN, COV)


@pytest.mark.parametrize(
    ("n", "k", "rank"),
    [(3, 40, 2), (9000, 40, 7), (400, 150, 150), (151, 150, 150), (2, 3, 0), (40_000, 3, 0)],
)
def test_singular_wide_and_badly_scaled_targets_are_exact(n, k, rank):
    cov = low_rank(k, rank)
    assert_exact(rvdask.generate(n, cov=cov, seed=1, sampler="direct"), np.zeros(k), cov)


@pytest.mark.parametrize(("n", "k", "block"), [(41, 40, 4), (300, 40, 4), (1050, 140, 512)])
def test_blocks_with_fewer_rows_than_the_rank_are_exact(n, k, block, small_blocks):
    small_blocks(block)
    cov = low_rank(k, k)
    assert_exact(rvdask.generate(n, cov=cov, seed=1, sampler="direct"), np.zeros(k), cov)


@pytest.mark.parametrize("job", [{"dtype": "float32"}, {"ddof": 0}, {"mean": [1e9, 0, -1e7]}])
def test_it_meets_the_tolerance_of_its_options(job):
    x = rvdask.generate(3 * BLOCK + 5, **JOB | job)
    assert_exact(x, job.get("mean", MEAN), COV, job.get("ddof", 1))


@pytest.mark.parametrize(("n", "batches"), [(4, 300), (100, 400), (BLOCK + 9, 3)])
def test_each_batch_is_exact_and_new(n, batches):
    x = rvdask.generate(n, batches=batches, exact=True, **JOB).values
    assert len(np.unique(x[:, -9:, 0].mean(axis=1) + x[:, 0, 0])) == batches
    for batch in x:
        assert_exact(batch, MEAN, COV)


def test_a_block_is_the_same_whatever_was_drawn_before_it():
    model = model_of("generate", JOB | {"n": 10**12, "batches": 2, "exact": True})
    rows = LazyRows.of(model, model.transform.fit(None))
    for batch, row in (0, 0), (0, BLOCK), (1, BLOCK), (1, 10**11), (0, 8 * BLOCK), (0, 0):
        span, fresh = Span(range(batch, batch + 1), range(row, row + 5)), copy.deepcopy(rows)
        assert_array_equal(rows.read(span, Pieces()), fresh.read(span, Pieces()))


def test_no_pass_comes_before_the_first_row(monkeypatch):
    monkeypatch.delattr(Engine, "reduce")
    assert np.isfinite(rvdask.generate(10**9, **JOB)[-5:]).all()


def test_a_store_has_the_lazy_bits_and_is_repaired_to_them(cli, out):
    lazy = rvdask.generate(9 * BLOCK + 7, **JOB).values
    rvdask.generate(9 * BLOCK + 7, **JOB, out=out, chunk_rows=70_001, workers=2)
    assert cli("run", out, "--json").json["status"] == "unchanged"
    (out / "samples/c/2/0").unlink()
    assert cli("run", out, "--set", "overwrite=true", "--json").json["chunks_written"] == 1
    assert_array_equal(read(out), lazy)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).to_dict()["ok"]


@pytest.mark.parametrize("n", [10**15, 2**53 - 1])
def test_errors_do_not_accumulate_down_the_tree(n):
    """A deep node and the siblings of all its ancestors are the whole sample, by their moments."""
    cov = low_rank(16, 16)
    model = model_of("generate", {"n": n, "cov": cov, "seed": 1, "sampler": "direct"})
    tree, step = model.transform, model.layout.blocks.row_step
    parameters, index = tree.fit(None), 7 * n // 10 // step
    span = Span(range(1), range(index * step, (index + 1) * step))
    rows = LazyRows.of(model, parameters).read(span, Pieces())[0].astype(np.longdouble)
    total, squares = rows.sum(axis=0), rows.T @ rows
    while step < n:
        height = round(math.log(step // model.layout.blocks.row_step, 8))
        for sibling in range(index // 8 * 8, index // 8 * 8 + 8):
            if sibling != index and sibling * step < n:
                share = tree.share(parameters["root"], 0, height, sibling)
                shift, root = share.shift.astype(np.longdouble), share.root.astype(np.longdouble)
                total += share.count * shift
                squares += root.T @ root + share.count * np.outer(shift, shift)
        index, step = index // 8, step * 8
    sd = np.sqrt(np.diag(cov))
    assert np.abs(total / n / sd).max() < 1e-15
    assert np.abs((squares / (n - 1) - cov) / np.outer(sd, sd)).max() < 1e-14
    # The block is as far from the target as a plain sample of its size is.
    assert 1 < max_error(rows, np.zeros(16), cov) * math.sqrt(len(rows)) < 6


@pytest.mark.parametrize("df", [1, 2, 7, 2**52])
def test_bartlett_factors_have_chi_squared_diagonals_at_any_size(df):
    states = Streams(1).states(Purpose.SPLIT, range(1))
    squares = draw_statistics([df + 1] * 100_000, 1, states)[:100_000, 0] ** 2
    reference = stats.chi2(df) if df < 100 else stats.norm(df, math.sqrt(2 * df))
    assert stats.kstest(squares, reference.cdf).pvalue > 1e-3


def statistics(x, block):
    """Return statistics of each batch: of single rows, of slices, and of extremes."""
    centred = x - MEAN
    distances = np.einsum("bni,ij,bnj->bn", centred, np.linalg.inv(COV), centred)
    found = {
        "first row": x[:, 0, 0],
        "last row": x[:, -1, 2],
        "distance of a row": distances[:, block],
        "product of two rows": centred[:, 0, 1] * centred[:, -1, 1],
        "largest value": x[..., 1].max(axis=1),
        "least value": x[..., 2].min(axis=1),
        "largest distance": distances.max(axis=1),
        "kurtosis": (distances**2).mean(axis=1),
    }
    slices = {
        "within a leaf": slice(1, block // 2 + 1),
        "a leaf": slice(block, 2 * block),
        "across leaves": slice(block // 2, 2 * block + 1),
        "a node": slice(8 * block),
        "across nodes": slice(7 * block, None),
        "the short leaf": slice(-3, None),
    }
    for name, rows in slices.items():
        part = centred[:, rows] - centred[:, rows].mean(axis=1, keepdims=True)
        found[f"mean, {name}"] = x[:, rows, 0].mean(axis=1)
        found[f"variance, {name}"] = (part[..., 2] ** 2).mean(axis=1)
        found[f"covariance, {name}"] = (part[..., 0] * part[..., 1]).mean(axis=1)
    return found


@pytest.mark.parametrize("block", [4, 64], ids=["by QR", "by Cholesky"])
def test_it_has_the_distribution_of_the_two_pass_method(block, small_blocks):
    n, batches = 9 * block + 3, 600
    default = rvdask.generate(n, mean=MEAN, cov=COV, seed=2, batches=4 * batches, exact=True)
    theirs = statistics(default.values, block)
    small_blocks(block)
    ours = statistics(rvdask.generate(n, **JOB, batches=batches, exact=True).values, block)
    found = {
        name: stats.ks_2samp(values, theirs[name], method="asymp").pvalue
        for name, values in ours.items()
    }
    assert {name: p for name, p in found.items() if p < 0.01 / len(found)} == {}
    # In theory too: a row's share of the scatter has a beta distribution.
    shares = ours["distance of a row"] * n / (n - 1) ** 2
    assert stats.kstest(shares, stats.beta(3 / 2, (n - 4) / 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"exact": False}, "always exact"),
        ({"df": 9}, "only for normal rows"),
        ({"marginals": "uniform"}, "sampler='direct'.* normal rows"),
        ({"tail": 0.99, "loss": [1, 1, 1]}, "does not apply to sampler='direct'"),
        ({"antithetic": True}, "cannot come in pairs"),
        ({"method": "pca"}, "every method's distribution"),
        ({"flip": 0}, "flip does not apply to sampler='direct'"),
        ({"forced": 1}, "forced does not apply to sampler='direct'"),
        ({"batches": 2}, "exact must be given"),
        ({"n": 3}, "nearest that works is n=4"),
        ({"n": 2000, "k": 1001}, "takes at most 1,000"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(job, message):
    with pytest.raises(rvdask.InputError, match=message):
        rvdask.generate(**{"n": 100, "k": 3, "sampler": "direct"} | job)


@pytest.mark.parametrize(
    ("n", "row", "values"),
    [
        (5, 4, [2.0437643415868, -1.8108645953324, 4.7510885333178]),
        (1000, 0, [0.4978832453623, -4.6791083077071, 3.4247928263595]),
        (BLOCK + 2, BLOCK, [0.2181154803531, -2.6999634737614, 2.673412171181]),
        (10**15, 7 * 10**14, [4.5567255135745, -5.2917561280449, 3.7582539310932]),
    ],
)
def test_a_seed_gives_the_values_that_it_always_gave(n, row, values):
    model = model_of("generate", JOB | {"n": n})
    rows = LazyRows.of(model, model.transform.fit(None))
    found = rows.read(Span(range(1), range(row, row + 1)), Pieces())
    assert_allclose(found[0, 0], values, rtol=0, atol=2e-12)


def test_a_wide_target_keeps_its_values_too():
    x = rvdask.generate(9000, k=100, corr=0.3, seed=1, sampler="direct")
    assert_allclose(x[-1, :2], [0.6442549420616, 0.9553104400525], rtol=0, atol=2e-12)


def test_a_generator_gives_one_seed_which_is_recorded():
    generator = np.random.default_rng(5)
    first, second = (rvdask.generate(9, k=2, seed=generator) for _ in range(2))
    assert first.attrs["seed"] != second.attrs["seed"]
    assert_array_equal(rvdask.generate(9, k=2, seed=np.random.default_rng(5)), first)
    assert_array_equal(rvdask.generate(9, k=2, seed=second.attrs["seed"]), second)


def test_a_recorded_job_names_the_model_that_made_it():
    job = json.loads(rvdask.generate(100, k=2, sampler="direct").attrs["rvdask_job"])
    assert kinds.model_of(job) is direct.DirectGaussian
