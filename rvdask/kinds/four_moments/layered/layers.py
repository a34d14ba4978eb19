"""The map of a sample with four given moments, and what one pass measures of it.

A *layer* mixes the columns by an affine map, and then bends each by its curve. Most samples need
one. The parameters hold, after the axis of batches and that of layers, each layer's ``matrix``,
``offset``, ``curves`` and ``places``. ``depth`` counts the layers that each batch uses, and
``centre``, if it is there, is first taken from the raw rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.buffers import scratch
from rvdask.core.kernels import affine
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, sums_about
from rvdask.core.power_sums import power_sums
from rvdask.core.transform import Parameters
from rvdask.kinds.four_moments.curve import bend, derivatives
from rvdask.kinds.four_moments.equations import response_sums


class Layer(NamedTuple):
    """One layer of each batch."""

    matrix: Array
    offset: Array
    curves: Array
    places: Array


def stacked(layers: list[Layer], depth: Array) -> Parameters:
    """Return some layers as parameters."""
    arrays = (np.stack(each, axis=1) for each in zip(*layers, strict=True))
    return dict(zip(Layer._fields, arrays, strict=True)) | {"depth": depth}


def apply(parameters: Parameters, raw: Array, out: Array) -> None:
    """Write the image of some rows into ``out``."""
    _through(parameters, _centred(parameters, raw), out, parameters["matrix"].shape[1])


class Means(NamedTuple):
    """The means that a trial measures, of the values y that its last layer gives.

    Attributes
    ----------
    powers, products
        Those of y's powers 0 to 4, and of the products of two columns.
    with_raw
        That of y times its own raw column, if the rows have a ``centre``.
    responses, couplings, slopes
        Only if the trial has ``derivatives``: `response_sums`; each column times each curve's
        derivative in its tilt and in its flare; and the products of two curves' slopes.
    """

    powers: Array
    products: Array
    with_raw: Array
    responses: Array
    couplings: Array
    slopes: Array

    @classmethod
    def of(cls, means: Array, k: int) -> Means:
        """Take apart the long means that `summarise` gave. What it did not measure is 0."""
        ends = np.cumsum([math.prod(shape) for shape in _shapes(k)])
        parts = zip(np.split(means, ends[:-1], axis=1), _shapes(k), strict=True)
        return cls(*(part.reshape(-1, *shape) for part, shape in parts))


def summarise(trial: Parameters, raw: Block) -> MomentSummary:
    """Return a block's `Means` as one long mean. They are 0 for a batch that is not ``active``."""
    active = np.flatnonzero(trial["active"])
    rows, weights = raw.values, raw.weights
    if len(active) < len(rows):
        trial = {name: values[active] for name, values in trial.items()}
        rows, weights = rows[active], None if weights is None else weights[active]
    k = rows.shape[-1]
    totals = np.zeros((len(raw.values), sum(map(math.prod, _shapes(k)))))
    if len(active):
        sums = np.hstack([part.reshape(len(rows), -1) for part in _sums(trial, rows, weights)])
        totals[active, : sums.shape[1]] = sums
    return MomentSummary.of_sums(len(raw.span.rows), totals, raw.weights)


@np.errstate(all="ignore")  # A trial that goes astray gives NaN, and is taken back.
def _sums(trial: Parameters, raw: Array, weights: Array | None) -> list[Array]:
    """Return the sums that `Means` lists, as far as the trial asks for them."""
    batches, _, k = raw.shape
    inputs = centred = _centred(trial, raw)
    if earlier := trial["matrix"].shape[1] - 1:
        inputs = np.empty(raw.shape)
        _through(trial, centred, inputs, earlier)
    last = Layer(*(trial[name][:, -1] for name in Layer._fields))
    values = scratch("shaped", raw.nbytes).view(np.float64).reshape(raw.shape)
    affine(inputs, last.matrix, last.offset, values)
    changes = derivatives(values, last.curves) if "derivatives" in trial else None
    bend(values, last.curves, last.places)

    origin, with_raw = np.zeros(k), np.zeros((batches, k))
    weighted = values if weights is None else values * weights[..., None]
    if "centre" in trial:
        with_raw = np.einsum("bij,bij->bj", weighted, centred)
    powers = power_sums(values, origin, np.ones(k), weights)
    sums = [powers, sums_about(values, origin, weights)[1], with_raw]
    if changes is None:
        return sums
    couplings = np.stack([weighted.mT @ change for change in changes[:2]], axis=1)
    slopes = sums_about(changes[2], origin, weights)[1]
    return [*sums, response_sums(values, changes, weights), couplings, slopes]


def _shapes(k: int) -> list[tuple[int, ...]]:
    return [(k, 5), (k, k), (k,), (k, 2, 4), (2, k, k), (k, k)]


def _centred(parameters: Parameters, raw: Array) -> Array:
    return raw - parameters["centre"][:, None] if "centre" in parameters else raw


def _through(parameters: Parameters, rows: Array, out: Array, count: int) -> None:
    """Take rows through the first layers. A batch stops after those that it uses."""
    _apply(Layer(*(parameters[name][:, 0] for name in Layer._fields)), rows, out)
    for number in range(1, count):
        if len(deeper := np.flatnonzero(parameters["depth"] > number)):
            layer = Layer(*(parameters[name][deeper, number] for name in Layer._fields))
            image = np.empty((len(deeper), *out.shape[1:]))
            _apply(layer, out[deeper], image)
            out[deeper] = image


def _apply(layer: Layer, rows: Array, out: Array) -> None:
    affine(rows, layer.matrix, layer.offset, out)
    bend(out, layer.curves, layer.places)
