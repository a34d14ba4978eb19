"""A seed's values are kept from release to release.

A failure here means that users' results have changed: mend the code, never the figures.
A new sampler adds its own row, which the failure prints.
"""

import numpy as np
import pytest

import rvdask
from rvdask.sampling.registry import SAMPLERS

TARGET = {"mean": [1, 2, 3], "cov": [[7, -3, 1], [-3, 7, 0], [1, 0, 1]]}
RAW = {"k": 2, "exact": False}
#: Each job, and the rows of it that are pinned. Together they take every path of a sampler.
JOBS = (
    ({"n": 100, **RAW}, slice(None)),
    ({"n": 140_000, "key": "2030-01-31", **RAW}, slice(None)),
    ({"n": 2**33 + 12, **RAW}, slice(-100, None)),
    ({"n": 3000, "batches": 50, "antithetic": True, "flip": 1, **RAW}, slice(None)),
    ({"n": 1100, "k": 300, "exact": False}, slice(None)),
    ({"n": 40_000, **TARGET}, slice(None)),
    (
        {"n": 64, "batches": 3, "exact": True, "method": "pca", "basis": "lapack", **TARGET},
        slice(None),
    ),
)

GOLDEN = {
    "random": [
        -0.4900524170289, 0.8232648675490, -0.7284272172043, 0.8702571819978,
        -0.4575642542808, -6.2901229493839, 3.8721669252598,
    ],
    "sobol": [
        1.2025253492242, -0.2813390017052, -0.1807518780797, -0.2821572799051,
        0.1425053016290, -4.9161314640304, 1.6924484904567,
    ],
    "halton": [
        0.0758993673034, -0.0463907404272, -1.1558373267307, -0.6844274395718,
        -0.1649592113892, -4.4659335197182, 1.9467416591556,
    ],
    "systematic": [
        -0.3296192297103, -0.8530870363525, 1.1220809845069, -0.7141383104954,
        1.1794445249994, -4.1206180166342, 2.5000970834960,
    ],
    "systematic, first edition": [
        -0.4272302791013, -0.8527685074330, 1.1220810082567, -0.7136269436948,
        1.1684678138533, -4.1221463155536, 2.6217492560331,
    ],
    "circles": [
        1.0150488286304, -0.5936380093915, 0.4376516574606, 0.0489803261868,
        -0.6000596004755, -5.1540699898957, 2.4164562328070,
    ],
}  # fmt: skip


def fingerprint(x):
    """Return a number of about unit size that moves if any value moves or changes place."""
    values = x.values.ravel()
    return float(values @ np.cos(np.arange(values.size) ** 2 % 10_007) / np.sqrt(values.size))


def fingerprints(sampler, **options):
    own = {"circles": {"forced": 2}}.get(sampler, {}) | options
    return [
        fingerprint(rvdask.generate(**job, **own, sampler=sampler, seed=2026).isel(sample=rows))
        for job, rows in JOBS
    ]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.filterwarnings("ignore:.* can bias")
def test_a_seed_gives_the_values_that_it_always_gave(sampler):
    found = fingerprints(sampler)
    assert sampler in GOLDEN, f"pin it: {np.round(found, 13).tolist()}"
    assert found == pytest.approx(GOLDEN[sampler], rel=0, abs=2e-12)


def test_the_first_edition_keeps_systematic_points_at_their_cells_middles():
    found = fingerprints("systematic", edition="first")
    assert found == pytest.approx(GOLDEN["systematic, first edition"], rel=0, abs=2e-12)


def test_pca_keeps_its_axes():
    x = rvdask.generate(64, **TARGET, method="pca", seed=2026)
    assert fingerprint(x) == pytest.approx(3.8010526347101, rel=0, abs=2e-12)


def test_unscrambled_systematic_columns_keep_their_order():
    # The other unscrambled points follow published formulas, but these permutations are ours.
    job = RAW | {"sampler": "systematic", "scramble": False}
    found = [fingerprint(rvdask.generate(n, **job)) for n in (100, 5000)]
    assert found == pytest.approx([-0.6627807239708, 0.7853736056075], rel=0, abs=2e-12)
