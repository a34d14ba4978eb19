"""A report sees dependence that is wrong in the bulk, though the covariance is exact.

Version 0.2.0 wrote the recipes of the folder ``distorted``. It reached exact moments by moving
every row, whatever the few extreme ones had done to them.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rvdask
from rvdask.reports import battery

DISTORTED = Path(__file__).parent / "distorted"


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("ranks-200", "x0 and x1 are more correlated"),  # Spearman's is 0.77, for 0.5.
        ("ranks-10000", "x0 and x1 are less correlated"),  # It is 0.45.
        ("prices", "x46 has more spread of its own"),  # That year's volatility is 0.27, for 0.2.
        ("t", "x0 has more spread of its own"),
    ],
)
def test_a_distorted_bulk_is_flagged(name, fault):
    found = rvdask.report(DISTORTED / f"{name}.rvd")
    assert not found.ok
    assert f"in the bulk of the rows, {fault}" in found.verdict


@pytest.mark.parametrize("job", [{"marginals": [stats.gamma(3)] * 3}, {"k": 3, "df": 12}])
def test_a_true_bulk_passes(job):
    for seed in range(15):
        found = rvdask.report(rvdask.generate(500, **job, corr=0.5, seed=seed))
        assert found.ok, found.verdict
        assert "bulk" in found.to_dict()["checks"]


@pytest.mark.parametrize("n", [10, 100])
def test_the_spread_of_uniform_values_is_flagged_at_most_at_the_stated_rate(n):
    squares = (3 * np.random.default_rng(n).random((50_000, n)) ** 2).mean(axis=1)
    assert 0 < np.mean(battery.uniform_variance_pvalue(squares, n) < 0.002) < 0.0025
