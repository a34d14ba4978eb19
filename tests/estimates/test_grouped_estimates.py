"""An estimate over groups pools them, and one over a single group is that of its own job."""

import numpy as np
import pytest
from scipy import stats

import rvdask

GROUPS = {"a": {}, "b": {"n": 96, "mean": 2}}
JOB = {"n": 32, "k": 1, "groups": GROUPS, "seed": 1}


@pytest.mark.parametrize(
    ("shared", "own"),
    [
        ({}, {}),
        ({"exact": False}, {}),
        ({"exact": False}, {"antithetic": True}),
        ({"exact": False}, {"sampler": "sobol", "n": 64}),
        ({"exact": True, "batches": 8}, {}),
    ],
    ids=str,
)
def test_one_group_is_estimated_as_its_own_job_is(shared, own):
    own = GROUPS["b"] | own
    x = rvdask.generate(**JOB | shared | {"groups": {"a": {}, "b": own}})
    alone = rvdask.generate(k=1, seed=1, key="b", **shared, **own)
    found, wanted = (
        rvdask.estimate([1], rows, quantiles=[0.5]) for rows in (x[..., 32:, :], alone)
    )
    assert found.to_frame().equals(wanted.to_frame())
    assert found.remarks == wanted.remarks


@pytest.mark.parametrize("name", [None, "groups.zarr", "groups.rvd"])
def test_pooled_batches_give_the_figures_of_the_mixture(name, tmp_path):
    out = name and tmp_path / name
    x = rvdask.generate(**JOB, batches=8, exact=True, ddof=0, out=out)
    found = rvdask.estimate([1], out or x)
    assert found.mean.value == pytest.approx(1.5, rel=1e-12)
    assert found.sd.value == pytest.approx(np.sqrt(1 + 4 * 0.25 * 0.75), rel=1e-12)
    assert found.remarks[0].startswith("The groups of 'group' are pooled.")


def test_independent_groups_have_the_error_of_a_stratified_sample():
    x = rvdask.generate(**JOB, exact=False)
    a, b = np.split(x.values[:, 0], [32])
    se = np.sqrt(32 * a.var(ddof=1) + 96 * b.var(ddof=1)) / 128
    assert rvdask.estimate([1], x).mean.se == pytest.approx(se, rel=1e-10)


def test_a_part_of_several_groups_has_no_standard_error():
    found = rvdask.estimate([1], rvdask.generate(**JOB, exact=False)[16:48])
    assert np.isnan(found.mean.se)
    assert "different groups are not alike" in found.remarks[0]


def test_the_interval_allows_for_the_bias_of_small_exact_groups():
    x = rvdask.generate(**JOB, batches=4000, exact=True)
    found = rvdask.estimate([1], x, above=[5]).above[5]
    truth = 0.25 * stats.norm.sf(5) + 0.75 * stats.norm.sf(3)
    assert found.low < truth < found.high
    assert found.value + 3 * found.se < truth
