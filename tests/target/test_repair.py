"""The nearest correlation matrix, judged by Higham's alternating projections."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact

import rvdask
from rvdask import InputError, nearest_correlation, read_target
from rvdask.core.errors import RvdaskWarning

NAMES = ["a", "b", "c", "d"]
BAD = np.array([[1, 0.9, 0.7, 0.1], [0.9, 1, 0.3, 0.8], [0.7, 0.3, 1, -0.9], [0.1, 0.8, -0.9, 1]])
FRAME = pd.DataFrame(BAD, NAMES, NAMES)
AB = np.outer(*[[True, True, False, False]] * 2)


def projected(matrix, fixed=False):
    """Alternate the two projections, with Dykstra's correction, until they meet."""
    kept = np.eye(len(matrix), dtype=bool) | fixed
    result, correction = matrix, 0
    for _ in range(20_000):
        shifted = result - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * values.clip(min=0)) @ vectors.T
        correction, result = definite - shifted, np.where(kept, matrix, definite)
        if np.abs(result - definite).max() < 1e-13:
            return result
    raise AssertionError("The oracle did not converge.")


def noise(k, seed, size=1.0):
    upper = np.triu(np.random.default_rng(seed).uniform(-size, size, (k, k)), 1)
    return upper + upper.T + np.eye(k)


@pytest.mark.parametrize(("k", "size"), [(2, 5), (3, 2), (10, 1), (40, 0.2), (40, 1), (12, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_the_repair_is_the_nearest_and_is_a_valid_target(k, size, seed):
    matrix = noise(k, seed, size)
    repaired = nearest_correlation(matrix)
    assert_allclose(repaired, projected(matrix), rtol=0, atol=1e-10)
    assert_array_equal(read_target(corr=repaired).cov, repaired)
    assert_array_equal(nearest_correlation(repaired), repaired)


@pytest.mark.parametrize("seed", range(4))
def test_scattered_entries_can_be_fixed(seed):
    matrix = noise(15, seed, 0.6)
    fixed = noise(15, seed + 10) > 0.85
    repaired = nearest_correlation(matrix, fixed)
    assert_array_equal(repaired[fixed], matrix[fixed])
    assert_allclose(repaired, projected(matrix, fixed), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "fixed",
    ["a,b", "a..b", ["b", "a"], [0, 1], [["a", "b"], ["d"]], "a,b; c", [True, True, False, False],
     AB, AB.astype(int).tolist(), pd.DataFrame(AB, NAMES, NAMES).iloc[::-1, ::-1]],
    ids=lambda fixed: type(fixed).__name__,
)  # fmt: skip
def test_the_ways_to_say_what_is_fixed(fixed):
    assert_allclose(nearest_correlation(FRAME, fixed), projected(BAD, AB), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", [bool, int])
def test_a_mask_in_a_file(kind, tmp_path):
    pd.DataFrame(AB, NAMES, NAMES).astype(kind).to_csv(tmp_path / "mask.csv")
    repaired = nearest_correlation(FRAME, tmp_path / "mask.csv")
    assert_allclose(repaired, projected(BAD, AB), rtol=0, atol=1e-10)


def test_a_singular_block_can_be_fixed():
    matrix = BAD.copy()
    matrix[0, 1] = matrix[1, 0] = 1
    repaired = nearest_correlation(matrix, AB)
    # Twins must agree on every other variable, and their averages are valid here.
    assert_allclose(repaired[0], repaired[1], rtol=0, atol=1e-13)
    assert repaired[0, 1] == 1
    assert read_target(corr=repaired).rank <= 3


def test_a_covariance_keeps_its_variances_whatever_its_units():
    scale = np.outer(*[[1e-6, 1, 3, 1e8]] * 2)
    repaired = nearest_correlation(BAD * scale)
    assert_array_equal(np.diag(repaired), np.diag(scale))
    assert_allclose(repaired / scale, projected(BAD), rtol=0, atol=1e-10)


def test_the_result_is_of_the_kind_that_came_in():
    assert type(nearest_correlation(BAD.tolist())) is np.ndarray
    years = pd.Index([2, 5, 10, 30], name="tenor")
    frame = nearest_correlation(pd.DataFrame(BAD, years, years))
    pd.testing.assert_frame_equal(frame, pd.DataFrame(projected(BAD), years, years))
    array = xr.DataArray(BAD, {"i": NAMES, "j": NAMES}, ("i", "j"))
    xr.testing.assert_allclose(
        nearest_correlation(array), array.copy(data=projected(BAD)), rtol=0, atol=1e-10
    )


CYCLE = np.array([[1, 0.9, 0, -0.9], [0.9, 1, 0.9, 0], [0, 0.9, 1, 0.9], [-0.9, 0, 0.9, 1]])


@pytest.mark.parametrize(
    ("matrix", "fixed", "cause"),
    [
        (FRAME, "b,c,d", "block 'b', 'c', 'd' is itself invalid"),
        (CYCLE, CYCLE != 0, "contradict each other"),
        (FRAME, "a,z", "'z', which the matrix lacks"),
        (BAD, "a,b", "use x0 to x3"),
        (BAD, np.full((4, 4), 0.5), "only 0 and 1"),
        (BAD, np.ones((3, 3), bool), "has 3 variables"),
        (np.tril(BAD), None, "only zeros above"),
        ([[-1, 0], [0, 1]], None, "keeps the variances"),
        ([[1, 1e9], [1e9, 1]], None, "too far from valid"),
    ],
)
def test_what_cannot_be_repaired_is_refused(matrix, fixed, cause):
    with pytest.raises(InputError, match=cause):
        nearest_correlation(matrix, fixed)


def test_a_job_repairs_only_when_asked_and_says_so():
    with pytest.raises(InputError, match="repair=True"):
        rvdask.generate(50, corr=FRAME, sd=2)
    nearest = projected(BAD, AB)
    with pytest.warns(RvdaskWarning, match=f"distance of {np.linalg.norm(nearest - BAD):.9g}"):
        sample = rvdask.generate(50, corr=FRAME, sd=2, repair=True, fixed="a,b", seed=1)
    assert_exact(sample, 0, 4 * nearest_correlation(BAD, AB))


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".parquet", ".xlsx"])
@pytest.mark.parametrize("labelled", [True, False])
def test_the_command_writes_a_matrix_that_reads_back_the_same(suffix, labelled, cli):
    FRAME.to_csv("bad.csv", header=labelled, index=labelled)
    found = cli("repair", "bad.csv", "-o", f"good{suffix}", "--json").json
    target, change = read_target(corr=f"good{suffix}"), np.abs(projected(BAD) - BAD)
    assert_array_equal(target.cov, nearest_correlation(BAD))
    assert (target.names == tuple(NAMES)) == (labelled and suffix != ".npy")
    assert found["distance"] == pytest.approx(np.linalg.norm(change), abs=1e-10)
    assert found["largest_change"] == pytest.approx(change.max(), abs=1e-10)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_a_papers_table_keeps_its_means_and_sd(suffix, cli):
    Path("paper.csv").write_text(",M,SD,1,2\n1. a,5,2\n2. b,6,3,.9*\n3. c,7,4,.9,-.9\n")
    assert cli("repair", "paper.csv", "-o", f"good{suffix}").code == 0
    target = read_target(corr=f"good{suffix}")
    assert_array_equal(target.mean, [5, 6, 7])
    assert_allclose(target.cov, [[4, 3, 4], [3, 9, -6], [4, -6, 16]], rtol=1e-12)


def test_the_command_replaces_a_file_only_when_told(cli):
    FRAME.to_csv("bad.csv")
    before = Path("bad.csv").read_bytes()
    for out in ("bad.csv", "good.zarr"):
        assert cli("repair", "bad.csv", "-o", out).code == 2
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
    assert cli("repair", "bad.csv", "-o", "bad.csv", "--overwrite").code == 2
    Path("good.csv").write_text("An older matrix.")
    assert cli("repair", "bad.csv", "-o", "good.csv").code == 2
    assert cli("repair", "bad.csv", "-o", "good.csv", "--overwrite").code == 0
    assert "nothing was changed" in cli("repair", "good.csv", "-o", "same.csv").out


@pytest.mark.parametrize("floor", [1e-16, 1e-8, 0.2])
def test_a_floor_gives_the_next_tool_a_cholesky_factor(floor):
    for seed in range(20):
        upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (12, 12)), 1)
        repaired = nearest_correlation(upper + upper.T + np.eye(12), min_eigenvalue=floor)
        assert floor <= np.linalg.eigvalsh(repaired)[0] < floor + 1e-11
        assert np.all(np.diag(repaired) == 1)
        assert np.all(np.diag(np.linalg.cholesky(repaired)) > 0)


def test_a_floor_moves_a_matrix_no_further_than_it_must(cli):
    # Two correlations of r have the eigenvalues 1 + r and 1 - r.
    near = nearest_correlation([[4, 5.7], [5.7, 9]], min_eigenvalue=0.25)
    assert_allclose(near, [[4, 4.5], [4.5, 9]], rtol=1e-12)
    assert nearest_correlation([[1, 0.5], [0.5, 1]], min_eigenvalue=0.25)[0, 1] == 0.5
    assert cli("repair", "1,1;1,1", "--min-eigenvalue", 0.1, "-o", "r.npy").code == 0
    assert np.load("r.npy")[0, 1] == pytest.approx(0.9, abs=1e-12)


def test_a_floor_keeps_fixed_entries_or_says_that_it_cannot():
    matrix = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    repaired = nearest_correlation(matrix, [0, 1], min_eigenvalue=0.05)
    assert repaired[0, 1] == 0.9
    assert np.linalg.eigvalsh(repaired)[0] >= 0.05
    with pytest.raises(InputError, match="lower min_eigenvalue"):
        nearest_correlation(matrix, [0, 1], min_eigenvalue=0.2)
    with pytest.raises(InputError, match="has no variance"):
        nearest_correlation([[0, 0], [0, 1]], min_eigenvalue=0.2)
    with pytest.raises(InputError, match="a number from 0 to"):
        nearest_correlation(matrix, min_eigenvalue=1)


@pytest.mark.parametrize("variance", [0, -1e-22])
def test_a_repair_of_noise_says_nothing(variance):
    target = read_target(cov=[[variance, 1e-20], [1e-20, 1e-4]], repair=True)
    assert target.cov.tolist() == [[0, 0], [0, 1e-4]]


def test_a_repair_says_that_a_constant_lost_its_covariances():
    with pytest.warns(RvdaskWarning, match="^The covariances of 'x0' were set to 0"):
        read_target(cov=[[0, 1], [1, 4]], repair=True)
