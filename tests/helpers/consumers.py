"""What each reader of samples makes of one, in figures that can be compared."""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

import rvdask
from rvdask import InputError, correct, estimate, moments, report


def model(rows):
    """Depends on the place of every entry, and has an even part, which pairs do not cancel."""
    places = 1 + np.indices(rows.shape[1:]).cumsum(axis=0).prod(axis=0)
    return ((rows + rows**2) * places).reshape(len(rows), -1).sum(axis=1) + 100 * rows.ndim


def estimated(x, **options):
    found = estimate(model, x, quantiles=[0.8], scheduler="synchronous", **options)
    return {"value": [found.mean.value, found.quantiles[0.8].value], "se": found.mean.se}


def measured(x, **options):
    found = moments(x, scheduler="synchronous", **options)
    return {"mean": found.mean, "cov": found.cov}


def imitated(x, **options):
    found = rvdask.read_target(like=x, **options)
    return {"mean": found.mean, "cov": found.cov}


def corrected(x, **options):
    found = correct(x, mean=0, sd=2, scheduler="synchronous", **options)
    found = found["samples"] if isinstance(found, xr.Dataset) else found
    return {"values": np.sort(np.asarray(found), axis=None)}


def reported(x, **options):
    found = report(x, scheduler="synchronous", **options).to_dict()
    parts = list(found["groups"].values()) if "groups" in found else [found]
    return {
        "ok": [part["ok"] for part in parts],
        "count": [part["count"] for part in parts],
        "pvalues": [test["pvalue"] for part in parts for test in part["tests"]],
    }


CONSUMERS = [estimated, measured, imitated, corrected, reported]


def answer(consumer, x, **options):
    """Return a consumer's figures, or its refusal."""
    try:
        return consumer(x, **options)
    except InputError as refusal:
        return refusal


def assert_same(found, expected, ignoring=()):
    if isinstance(expected, InputError):
        assert isinstance(found, InputError)
        return
    assert not isinstance(found, InputError), found
    for name in expected.keys() - set(ignoring):
        values = (np.array(each[name], float) for each in (found, expected))
        assert_allclose(*values, rtol=1e-6, atol=1e-9, err_msg=name)
