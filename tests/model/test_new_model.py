"""A new model is one class and one line in a table. The pipeline and the store do the rest."""

import json
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from drawing import model_of
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask import kinds
from rvdask.core.guarantee import MeanGuarantee
from rvdask.core.layout import Sizing
from rvdask.core.moments import MomentSummary
from rvdask.core.transform import Transform
from rvdask.model import Model, layout_of, streams_of
from rvdask.sampling.normal import Normal


class Centre(Transform):
    exact = True

    def fit(self, measure):
        return {"mean": measure({}).mean}

    def summarise(self, parameters, raw):
        return MomentSummary.of_means(len(raw.span.rows), raw.values.mean(axis=1))

    def apply(self, parameters, raw, out):
        np.subtract(raw.values, parameters["mean"][:, None], out=out)


@dataclass(frozen=True, eq=False)
class Noise(Model):
    """Images of k x k pixels of noise, whose mean image is exactly zero."""

    title, reads, guarantee_type = "noise", ("k",), MeanGuarantee
    source, transform = Normal(), Centre()

    @classmethod
    def from_options(cls, options, engine):
        k = options.k
        return cls(layout_of(options, (k, k), Sizing.light(k * k)), streams_of(options))

    @property
    def axes(self):
        return dict.fromkeys("yx", tuple(map(float, range(self.layout.row_shape[0]))))

    @property
    def guarantee(self):
        return MeanGuarantee(mean=np.zeros(self.layout.row_shape), tolerance=1e-13)

    @property
    def settings(self):
        return {"k": self.layout.row_shape[0]}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(sys.modules, "rvdask.kinds.noise", sys.modules[__name__])
    monkeypatch.setitem(kinds.KINDS, "noise", [kinds.Entry("generate", ":Noise", ("k",))])


@pytest.mark.parametrize("size", [{"n": 50}, {"n": 3000}, {"n": 20, "batches": 7}])
def test_it_is_lazy_or_stored_and_verifies(size, out):
    lazy = rvdask.generate(**size, k=40, seed=1)
    stored = rvdask.generate(**size, k=40, seed=1, out=out, chunk_rows=45)
    assert lazy.dims[-3:] == ("sample", "y", "x")
    assert_allclose(lazy.mean("sample"), 0, rtol=0, atol=1e-13)
    assert_array_equal(xr.open_zarr(out)["samples"], lazy)
    assert_array_equal(stored.x, np.arange(40.0))
    assert rvdask.verify(out).ok
    assert_array_equal(rvdask.run(out, overwrite=True), lazy)


@pytest.mark.parametrize(("k", "examined"), [(3, 9), (40, 256)])
def test_a_report_holds_it_to_its_guarantee(k, examined, out):
    lazy = rvdask.generate(300, k=k, seed=1)
    rvdask.generate(300, k=k, seed=1, out=out)
    for found in rvdask.report(lazy), rvdask.report(out):
        figures = json.loads(json.dumps(found.to_dict(), allow_nan=False))
        assert (figures["ok"], figures["count"], len(figures["names"])) == (True, 300, examined)
        assert figures["target"].startswith("the recorded mean")
        assert figures["mean_norm"] < 1e-12
        assert "only the moments are judged" in str(found)
        if k == 3:
            assert "<dt>Mean</dt><dd>exact</dd>" in found.to_html()
    lazy.load().values[0, 0, 0] += 1e-6
    assert "not exact" in rvdask.report(lazy).verdict
    lazy.values[:, 0, 0] += 1
    assert "the mean of 0.0, 0.0 is too far off" in rvdask.report(lazy).verdict


def test_a_wide_row_makes_no_huge_block():
    assert model_of("generate", {"n": 10**6, "k": 1000}).layout.blocks.row_step == 1


@pytest.mark.slow
def test_it_runs_on_a_cluster(out):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp",
        "processes": False,
    }
    with LocalCluster(n_workers=2, **local) as cluster:
        where = {"scheduler": cluster.scheduler_address}
        stored = rvdask.generate(3000, k=40, seed=1, out=out, **where)
        assert rvdask.verify(out, **where).ok
    assert_array_equal(stored, rvdask.generate(3000, k=40, seed=1))


def test_an_option_that_it_does_not_read_is_refused():
    with pytest.raises(rvdask.InputError, match="corr does not apply to noise"):
        rvdask.generate(5, k=2, corr=0.5)
