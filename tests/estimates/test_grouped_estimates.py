"""An estimate over groups pools them, and one over a single group is that of its own job."""

import numpy as np
import pytest

import rvdask
from rvdask import RvdaskWarning

GROUPS = {"a": {}, "b": {"n": 96, "mean": 2}}
JOB = {"n": 32, "k": 1, "groups": GROUPS, "seed": 1}


@pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")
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


def test_pooled_rows_have_no_standard_error():
    x = rvdask.generate(**JOB, exact=False)
    for rows in x, x[16:48], x.drop_vars("group"):
        found = rvdask.estimate([1], rows)
        assert np.isnan(found.mean.se)
        assert "different groups are not alike" in found.remarks[0]


def test_the_bias_of_small_exact_groups_is_warned_of():
    x = rvdask.generate(**JOB, batches=400, exact=True)
    with pytest.warns(RvdaskWarning, match="batches of 32 rows with ddof=1 .* sd, quantile 0.99"):
        rvdask.estimate([1], x, quantiles=[0.99])
