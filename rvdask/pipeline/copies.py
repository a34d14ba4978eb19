"""Verifying a copy that xarray made, which lacks a store's digests and some of its target."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, outer
from rvdask.core.errors import InputError
from rvdask.core.guarantee import Guarantee, MomentGuarantee, bounds_of_constants, tolerance_for
from rvdask.core.layout import Pieces, Tile
from rvdask.engine.executor import Engine
from rvdask.kinds import model_of
from rvdask.model import Model
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.fit import fit
from rvdask.pipeline.verify import Verification, VerifyTask
from rvdask.sample.copies import Copy

#: How far another machine's arithmetic may move a value, as a share of its column's size.
_ROUNDING = 1e-9


def _model(copy: Copy) -> Model | None:
    """Return the model of a copy's job, if that was drawn and the copy records all of it."""
    assert copy.recorded.job is not None
    if copy.recorded.job.is_drawn:
        with suppress(InputError):  # It had an object, or an array too large for an attribute.
            return model_of(job := copy.job()).from_job(job)
    return None


def with_hidden_targets(copy: Copy) -> Copy:
    """Return a copy with those arrays of its target that its writer left behind."""
    targets = model.guarantee.targets(tuple(model.axes)) if (model := _model(copy)) else {}
    return replace(copy, arrays=targets | copy.arrays)


def verify_copy(copy: Copy, engine: Engine) -> Verification:
    """Check that a copy has every value, and that those agree with what it records."""
    engine.check(copy.is_visible, str(copy))
    model, tolerance = _model(copy), copy.record.tolerance
    target = model.guarantee if model else _stated_target(copy)
    checked = VerifyTask(copy, target and _with_constants(target)).run(engine)
    problems, checks, error = checked.problems, ["values"], checked.error(target)
    if target and error is not None and tolerance is not None:
        checks.append("target")
        if not target.met_by(error):
            problems.append(f"The moments miss the target by {error:.1e}, past the tolerance.")
        problems += _changed_targets(copy, target)
    if problems:
        return Verification(False, error, tolerance, problems, checks=checks)

    written = _moments(copy, copy.get("sample_mean"), copy.get("sample_cov"), "float64")
    seen = tolerance if tolerance is not None and "target" in checks else np.inf
    if model and tolerance is None:  # Rows that are not exact take no pass to fit.
        checks.append("drawn rows")
        problems += _moved_rows(copy, fit(model, engine)[0], engine)
    # With batches, the recorded moments are those of one batch, which is not named.
    elif written and copy.recorded.batches is None and not written.met_by(seen / 2):
        checks.append("recorded moments")
        moved = VerifyTask(copy, written).run(engine).error(written)
        if moved is None or not written.met_by(moved):
            problems.append("The moments are not those that were measured when it was written.")
    return Verification(not problems, error, tolerance, problems, checks=checks)


def _with_constants(guarantee: Guarantee[Any]) -> Guarantee[Any]:
    """Bound the variables that do not vary, since an error in units of sd leaves them out."""
    if not isinstance(guarantee, MomentGuarantee) or guarantee.bounds is not None:
        return guarantee
    mean, sd = guarantee.mean, np.sqrt(np.diag(guarantee.cov))
    if mean.shape != sd.shape:
        return guarantee
    return replace(guarantee, bounds=bounds_of_constants(mean, sd))


def _moved_rows(copy: Copy, drawn: LazyRows, engine: Engine) -> list[str]:
    layout = drawn.layout
    task = partial(_count_moved, copy, drawn)
    count = engine.reduce(task, layout.chunks, title="draw", size=layout.nbytes, merge=sum)
    return [f"Its job draws other values for {count:,} of its rows."] if count else []


def _count_moved(copy: Copy, drawn: LazyRows, chunk: Tile, pieces: Pieces) -> int:
    rows = drawn(chunk, pieces)
    share = _ROUNDING + 2 * np.finfo(rows.dtype).eps
    return int((np.abs(copy.rows(chunk) - rows) > share * np.abs(rows).max((0, 1))).any(-1).sum())


def _stated_target(copy: Copy) -> Guarantee[Any] | None:
    job, mean, cov = copy.job(), copy.get("target_mean"), copy.get("target_cov")
    if recorded := model_of(job).recorded_guarantee(job):
        return recorded
    if cov is None and not job.get("partial"):  # The samples were copied alone.
        mean, cov, sd, corr = (_numbers(job.get(name)) for name in ("mean", "cov", "sd", "corr"))
        cov = cov if sd is None or corr is None else corr * outer(sd)
    # A wider tolerance belongs to another kind of guarantee, of which these arrays are only part.
    stated, tolerance = _moments(copy, mean, cov, str(job["dtype"])), copy.record.tolerance
    if stated and stated.tolerance and tolerance and tolerance <= 2 * stated.tolerance:
        return replace(stated, tolerance=tolerance)
    return None


def _numbers(option: object) -> Array | None:
    return np.asarray(option, float) if isinstance(option, list | np.ndarray) else None


def _moments(
    copy: Copy, mean: Array | None, cov: Array | None, dtype: str
) -> MomentGuarantee | None:
    """Return the guarantee that a table has these moments exactly, if they are known."""
    if mean is None or cov is None or mean.shape != copy.record.layout.row_shape or mean.ndim > 1:
        return None
    tolerance = tolerance_for(mean, np.sqrt(np.diag(cov)), dtype)
    return MomentGuarantee(mean=mean, cov=cov, tolerance=tolerance, ddof=copy.record.ddof)


def _changed_targets(copy: Copy, guarantee: Guarantee[Any]) -> list[str]:
    """Name the arrays that misstate the job's target, by more than another machine's rounding."""
    problems = []
    for name, (dims, values) in guarantee.targets(tuple(copy.axes())).items():
        found_dims, found = copy.arrays.get(name, (dims, values))
        near = _ROUNDING * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(initial=0)
        if found_dims == dims and not np.allclose(found, values, _ROUNDING, near, equal_nan=True):
            problems.append(f"{name} is not the target of the job.")
    return problems
