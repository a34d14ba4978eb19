"""The recipe of `correct`: a sample that the user has, and the map that moves it onto a target."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, note, warn
from rvdask.core.promise import promise_of
from rvdask.core.spectrum import Spectrum, sample_spectrum
from rvdask.core.summary import Moments
from rvdask.core.target import Target, make_target, spectrum_of
from rvdask.core.text import redacted
from rvdask.engine.passes import Engine
from rvdask.jobs import targets
from rvdask.jobs.inputs.overlap import check_out
from rvdask.jobs.options import Options
from rvdask.jobs.running.recipe import Recipe
from rvdask.jobs.survey import Sample, opened, survey
from rvdask.maps.affine import Affine, Rescale
from rvdask.maps.base import Map, Parameters
from rvdask.store.encoding import encode
from rvdask.store.locate import absolute


@one_blas_thread()
def recipe(options: Options, engine: Engine) -> Recipe:
    """Resolve the options of `correct`. That takes the first pass, which the fit then reuses."""
    check_out(options)
    table = opened(options, engine)
    parts = targets.read_parts(options, table.names)
    if parts.corr is not None:
        targets.complete(parts)  # An invalid matrix is refused before the sample is read.
    sample = survey(options, engine, table)

    ddof, method = options.value("ddof"), options.get("method", "nearest")
    asked = targets.complete(parts, sample.moments.mean[0], sample.moments.cov[0])
    raw = sample_spectrum(sample.moments.cov[0])
    mapping: Map
    if parts.corr is None and method == "nearest" and not np.diag(asked.cov)[raw.sd == 0].any():
        target, mapping = asked, Rescale(asked, ddof)
    else:
        target = _reachable(asked, raw, sample.n, options.value("partial"))
        mapping = Affine(target, method, ddof)
    renamed = dict(zip(sample.names, target.names, strict=True))
    beside = replace(sample.beside, order=tuple(renamed.get(n, n) for n in sample.beside.order))

    def restore(result: Any) -> Any:
        note(f"The points moved by {result.attrs['moved']:.3g} sd (root mean square).")
        return sample.restore(result)

    return Recipe(
        _job(options, parts, replace(sample, beside=beside)) | {"ddof": ddof, "method": method},
        sample.n,
        {"component": target.names},
        sample.source,
        mapping,
        promise_of(target, ddof=ddof, dtype=options.value("dtype"), exact=True),
        feed=sample.feed,
        raw=sample.moments,
        beside=beside,
        restore=restore,
        remarks=partial(_remarks, mapping, sample.moments, raw, asked, target),
    )


def _reachable(target: Target, raw: Spectrum, n: int, allow_less: bool) -> Target:
    """Return the target, or with ``partial`` as many principal axes as the sample has."""
    rank = len(raw.values)
    if rank >= target.rank:
        return target
    if not allow_less:
        why = f"{n} rows allow at most {n - 1}" if n <= target.rank else "its columns are collinear"
        if n > target.rank and not raw.sd.all():
            why = f"{target.names[int(raw.sd.argmin())]!r} is constant"
        raise InputError(
            f"The sample has rank {rank} ({why}) and the target has rank {target.rank}, and no "
            "linear map raises rank. Give more rows or a target of lower rank, or reach the "
            f"nearest covariance of rank {rank} with partial=True (--partial)."
        )
    root = spectrum_of(target).root()
    kept = np.linalg.svd(root, full_matrices=False)[0][:, :rank].T @ root
    reached = make_target(target.mean, kept.T @ kept, target.names)
    warn(
        f"The sample has rank {rank} and the target has rank {target.rank}. The covariance that "
        f"is reached keeps the target's {rank} largest eigenvalues, and "
        f"{np.trace(reached.cov) / np.trace(target.cov):.1%} of its variance: it is a store's "
        "target_cov, and rvdask.moments gives it."
    )
    return reached


def _job(options: Options, parts: targets.Parts, sample: Sample) -> dict[str, Any]:
    """Record only the parts of the target that were given: the rest follow from the input."""
    given, weights = options["input"], options.get("weights")
    is_column = isinstance(weights, str) and weights == sample.beside.weights
    # A job can be run again from its record only if that names all that it read.
    can_rerun = isinstance(given, str) and (weights is None or is_column)
    job = {
        "input": redacted(absolute(given)) if can_rerun else None,
        "input_digest": _digest(sample) if "out" in options else None,
        "columns": list(sample.names) if "columns" in options else None,
        "weights": weights if is_column else None,
        "dropna": options.value("dropna"),
        "names": list(parts.names),
        "mean": parts.mean,
        **({"sd": parts.sd, "corr": parts.corr} if parts.cov is None else {"cov": parts.cov}),
        "partial": options.value("partial"),
    }
    return {name: value for name, value in job.items() if value is not None}


def _digest(sample: Sample) -> str:
    """Return the fingerprint of the values, and of the columns that are kept beside them."""
    columns = sample.beside.columns
    digest = hashlib.sha256(sample.digest + repr(sample.beside.order).encode())
    for leaf in sample.layout.leaves if columns else ():
        for column in columns.values():
            digest.update(encode(column.as_stored(leaf.rows))[1].to_bytes(4, "little"))
    return digest.hexdigest()


@one_blas_thread()
def _remarks(
    mapping: Map,
    moments: Moments,
    raw: Spectrum,
    asked: Target,
    target: Target,
    parameters: Parameters,
) -> dict[str, float]:
    """Return how far the points move, and by how much a partial result misses its target.

    Both are in the target's sd. The first is the root mean square over rows and components.
    """
    affine = mapping.as_affine(parameters)
    assert affine is not None
    sd: Array = np.sqrt(np.diag(asked.cov))
    spread = moments._divisor / moments._weight
    root = raw.root()
    squares = spread * ((root @ affine[0] - root) ** 2).sum(axis=0)
    squares += (target.mean - moments.mean[0]) ** 2
    scale = reciprocal(np.where(sd > 0, sd, raw.sd))
    remarks = {"moved": float(np.sqrt(np.mean(squares * scale**2)))}
    if target is not asked:
        remarks["shortfall"] = float(np.abs((asked.cov - target.cov) * outer(scale)).max())
    return remarks
