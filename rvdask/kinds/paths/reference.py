"""What a report holds paths to. It reads the times off the sample, which may have only some."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rvdask.core.arrays import Array, restricted
from rvdask.core.errors import InputError
from rvdask.core.job import Job, describe_job
from rvdask.core.layout import Axes
from rvdask.engine.executor import Engine
from rvdask.kinds.paths.guarantee import PathGuarantee
from rvdask.kinds.paths.process import process_at
from rvdask.kinds.paths.steps import PathReference
from rvdask.kinds.paths.times import as_recorded
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import Reference
from rvdask.options import Options
from rvdask.target.parts import complete
from rvdask.target.resolve import read_parts

#: The battery takes at most so many entries of a path, of at most so many variables and times.
_ENTRIES, _COMPONENTS, _TIMES = 64, 8, 32
_STEPS = "Every step is tested too, for its mean, its variance, jumps, and memory of the last."
_EXACT_IN_PART = (
    "The covariance was made exact at every time and in every step, and all of those were "
    "measured. The covariances between distant times are left to chance, and are tested."
)
_QUASI_RANDOM = (
    "A few pairs of late quasi-random columns correlate more than random ones would. The tests of "
    "correlations can show that, and a smaller value of the option forced avoids it."
)
_NOT_PATHS = (
    "These values come from paths, but lack the dims time and component, so they are judged as an "
    "ordinary table."
)


def are_paths(job: Job, axes: Axes) -> bool:
    """Tell whether rows have some of a job's variables, at increasing times."""
    names = job["names"]
    assert isinstance(names, list | tuple)
    if tuple(axes) != ("time", "component") or not set(axes["component"]) <= set(names):
        return False
    try:
        times = np.array(axes["time"], np.float64)
    except ValueError:
        return False
    is_after_start = "autocorr" in job or times[0] >= 0
    return bool(is_after_start and np.isfinite(times).all() and (np.diff(times) > 0).all())


def examined_entries(times: int, k: int) -> list[int]:
    """Return the entries of a flat path for the battery: pairs of neighbouring times, spread out.

    >>> examined_entries(1000, 1)[:4]
    [0, 1, 67, 68]
    """
    if times * k <= _ENTRIES:
        return list(range(times * k))
    components = np.linspace(0, k - 1, min(k, _COMPONENTS)).round().astype(int)
    pairs = min(_ENTRIES // len(components), _TIMES) // 2
    firsts = np.linspace(0, max(times - 2, 0), pairs).round().astype(int)
    chosen = np.union1d(firsts, firsts + (times > 1))
    return [int(entry) for entry in (chosen[:, None] * k + components).ravel()]


def job_reference(examined: Examined) -> Reference:
    """Return the job's own process or, where that is not known, the sample's own moments."""
    is_paths = are_paths(dict(examined.job), examined.axes)
    mean, cov = _unit_moments(examined) if is_paths else (None, None)
    if mean is None or cov is None:
        own = examined.with_job({}).elliptical()
        return replace(own, remarks=(ONLY_A_DIGEST if is_paths else _NOT_PATHS,))
    found = _reference(examined, mean, cov)
    seen, stated = as_recorded(found.process.times), examined.job["times"]
    has_every_time = describe_job({"times": seen}) == describe_job({"times": stated})
    if examined.tolerance is None or not has_every_time:
        return found
    guarantee = PathGuarantee.of(found.process, mean, cov, examined.ddof)
    return replace(
        found,
        guarantee=replace(guarantee, tolerance=examined.tolerance),
        exact_part="exact at each time and step",
        remarks=(*found.remarks, _EXACT_IN_PART),
    )


def given_reference(examined: Examined, options: Options, engine: Engine, given: str) -> Reference:
    """Return the job's process, with the target that the options ``given`` state."""
    options.refuse("marginals", "rank_corr", because="to paths, which are normal")
    if not are_paths(dict(examined.job), examined.axes):
        return examined.with_job({}).overridden(read_parts(options, engine, examined.names), given)
    parts = read_parts(options.without("columns"), engine, examined.axes["component"])
    mean, cov = _unit_moments(examined)
    if (mean is None and parts.mean is None) or (cov is None and parts.cov is None):
        raise InputError(f"{ONLY_A_DIGEST} For paths, give both mean and cov.")
    target = complete(parts, mean, cov)
    found = _reference(examined, target.mean, target.cov)
    return replace(found, origin=f"as given ({given}), and otherwise {examined.origin}")


def _unit_moments(examined: Examined) -> tuple[Array | None, Array | None]:
    """Return the job's mean and covariance, where known, for the variables of the sample."""
    place = {name: j for j, name in enumerate(examined.job["names"])}
    places = [place[name] for name in examined.axes["component"]]
    mean, cov = (examined.whole(name) for name in ("mean", "cov"))
    return (
        None if mean is None else restricted(mean, places),
        None if cov is None else restricted(cov, places),
    )


def _reference(examined: Examined, mean: Array, cov: Array) -> PathReference:
    job = examined.job
    process = process_at(np.array(examined.axes["time"], np.float64), job.get("autocorr"))
    times, components = np.divmod(np.array(examined.places), len(mean))
    entries = examined.reference(
        process.drift[times] * mean[components],
        process.covariances(times) * cov[np.ix_(components, components)],
    )
    names = tuple(
        f"{examined.axes['component'][j]}({time:.5g})"
        for j, time in zip(components, process.times[times], strict=True)
    )
    # Each time was corrected against two others, which leaves chance fewer directions to use.
    directions = np.count_nonzero(np.diag(cov)) if job["exact"] else 0
    return PathReference.on(
        entries,
        names=names if len(set(names)) == len(names) else examined.names,
        guarantee=None,
        remarks=(_STEPS, *[_QUASI_RANDOM] * (job.get("forced", 0) > _ENTRIES)),
        lost_degrees=2 * int(directions),
        process=process,
        components=examined.axes["component"],
        unit_mean=mean,
        unit_cov=cov,
    )
