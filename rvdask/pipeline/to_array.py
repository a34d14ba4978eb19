"""Delivering a normal sample as a NumPy array."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.layout import Pieces, Span
from rvdask.core.spectrum import WIDE
from rvdask.core.text import byte_size
from rvdask.engine.executor import Engine
from rvdask.kinds import model_type
from rvdask.model import Model, streams_of
from rvdask.options import Options
from rvdask.pipeline.blocks import DrawnRows, LazyRows
from rvdask.pipeline.fit import fit

#: The last narrow model. Checking a small target takes as long as drawing from it, and a
#: simulation asks for the same one thousands of times.
_last_model: dict[Hashable, Model] = {}


@one_blas_thread()
def normal_array(options: Options) -> Array:
    """Return the rows that `generate` gives for a normal target. It needs local threads."""
    with Engine(options.execution) as engine:
        model, streams = _model(options, engine), streams_of(options)
        layout = model.layout
        try:
            out = np.empty((1, layout.n, layout.width))
        except (MemoryError, ValueError):
            raise InputError(
                f"{layout.n:,} rows of {layout.width:,} variables take {byte_size(layout.nbytes)}, "
                "which does not fit in memory. Use generate, which is lazy and can write a store."
            ) from None
        rows: LazyRows
        if len(layout.blocks) == 1:  # It is fitted where it is drawn, and so is drawn only once.
            rows = replace(DrawnRows.of(model, None), streams=streams)
        else:
            rows = fit(replace(model, streams=streams), engine)[0]
        title = engine.next_pass("draw")
        engine.reduce(partial(_fill, rows, out), layout.leaves, title=title, size=0, merge=sum)
    return out.reshape(layout.shape)


def _model(options: Options, engine: Engine) -> Model:
    """Return the model of everything but the seed."""
    if model := _last_model.get(_key(options, options.mean, options.cov)):
        return model
    try:
        model = model_type("generate", ()).from_options(options, engine)
    except InputError as error:
        if "=" in str(error):
            error.add_note("Here n is called size, and any other option named is generate's.")
        raise
    target = model.guarantee  # It refuses a target that float64 cannot hold.
    assert isinstance(target, MomentGuarantee)
    # It is kept under the checked values, so a matrix that draws a warning does so every time.
    if (key := _key(options, target.mean, target.cov)) is not None:
        _last_model.clear()
        _last_model[key] = model
    return model


def _key(options: Options, *target: object) -> Hashable:
    """Return what decides a model, or None unless its target is a small array of numbers."""
    if not all(type(part) in (np.ndarray, list, tuple) for part in target):
        return None
    try:
        arrays = [np.asarray(part) for part in target]
    except ValueError:  # Perhaps a triangle.
        return None
    if any(array.dtype.kind not in "fi" or array.size >= WIDE**2 for array in arrays):
        return None
    values = [(array.shape, array.astype(np.float64).tobytes()) for array in arrays]
    return options.n, options.ddof, options.method, *values


def _fill(rows: LazyRows, out: Array, span: Span, pieces: Pieces) -> int:
    """Draw a span into its place in the result, and return how many blocks that took."""
    place = out[span.within(rows.layout.whole)]
    return sum(1 for _ in rows.renderer(pieces).render(span, place))
