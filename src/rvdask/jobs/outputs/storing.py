"""Running a job into a store: begin, resume, mend or leave alone."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import DamagedError, InputError, StoreError, note
from rvdask.core.text import byte_size
from rvdask.engine.passes import Engine
from rvdask.jobs.options import Options
from rvdask.jobs.outputs.filling import Filling
from rvdask.jobs.outputs.labelled import figures, stored_array
from rvdask.jobs.outputs.verification import verify_store
from rvdask.jobs.running.outcome import Outcome, Status
from rvdask.jobs.running.plan import Fit, Plan
from rvdask.jobs.running.tally import BrokenPromiseError, judge
from rvdask.store.backend import Backend, Claim, RefusedError
from rvdask.store.reader import RAW_COV, RAW_MEAN, Stored
from rvdask.store.record import Found, describe_job, inspect
from rvdask.store.writer import Contents, Writer

#: What a file takes on a disk at the least, with its folder.
_BYTES_PER_FILE = 8192


def write_store(plan: Plan, backend: Backend, options: Options, engine: Engine) -> Outcome:
    """Bring a store to the finished state of a job, doing no more than that needs."""
    overwrite = options.value("overwrite")
    with ExitStack() as held:
        try:
            found = inspect(backend)
            matched = _match(plan, found, backend, options)
            if matched and found.finished and not overwrite:
                return _unchanged(matched, backend, found)
            if shortage := _shortage(plan, backend, found):
                raise InputError(f"{shortage} Free some space, or write elsewhere.")
            claim = held.enter_context(backend.claim())
        except RefusedError as error:
            raise InputError(str(error)) from None
        found = inspect(backend)  # Another run may have moved it on before the claim was ours.
        matched = _match(plan, found, backend, options)
        reusable = matched is not None
        if matched and found.finished:
            verified = verify_store(backend, engine) if overwrite else None
            if verified is None or verified.ok:
                return _unchanged(matched, backend, found)
            # Chunks that match their receipts and miss the target were wrong when written.
            reusable = verified.max_error is None or plan.recipe.promise.met_by(verified.max_error)
        engine.check(claim.holds, str(backend))
        return _write(matched or plan, found, reusable, claim, engine)


def plan_store(plan: Plan, backend: Backend, options: Options) -> Outcome:
    """Refuse what `write_store` would refuse of the location, and write nothing."""
    found = inspect(backend)
    plan = _match(plan, found, backend, options) or plan
    if shortage := _shortage(plan, backend, found):
        note(shortage)
    return Outcome("planned", plan, str(backend))


def _write(plan: Plan, found: Found, reusable: bool, claim: Claim, engine: Engine) -> Outcome:
    backend, recipe = claim.backend, plan.recipe
    recalled = _recall(plan, Stored(backend, found.record)) if reusable and found.record else None
    fit, raw = recalled or _fit(plan, engine)
    parameters = fit.work.parameters or {}
    with one_blas_thread():
        affine = recipe.map.as_affine(parameters) if _has_one_map(plan) else None
    contents = Contents(
        plan.job, plan.layout, recipe.axes, recipe.promise, parameters, affine, raw, recipe.beside
    )
    writer = Writer(claim, contents)
    store = writer.begin(found, resume=recalled is not None)
    try:
        reduction = Filling(fit.work, recipe.promise, store, claim).reduction(recipe.feed)
        filled = engine.reduce(reduction, f"pass {fit.passes + 1}, write", plan.layout.nbytes)
        error = judge(recipe.promise, filled.tally)
    except (BrokenPromiseError, InputError) as failure:
        writer.disown()
        raise StoreError(f"{failure} {backend} was not published.") from None
    remarks = plan.remarks(fit.work)
    attributes = figures(plan.seed, error, recipe.promise.tolerance) | remarks
    store = writer.publish(filled.tally.moments, attributes)
    outcome = _outcome("resumed" if recalled else "written", plan, store)
    return replace(outcome, chunks_written=filled.written, remarks=remarks)


def _has_one_map(plan: Plan) -> bool:
    return plan.layout.batches is None or not plan.recipe.map.exact


def _fit(plan: Plan, engine: Engine) -> tuple[Fit, tuple[Array, Array] | None]:
    fit = plan.fit(engine)
    has_cov = fit.raw is not None and plan.recipe.promise.cov is not None
    return fit, (fit.raw.mean, fit.raw.cov) if fit.raw and has_cov else None


def _recall(plan: Plan, store: Stored) -> tuple[Fit, tuple[Array, Array] | None] | None:
    """Return the stored fit, since a new one could differ in its last bits, unless it is lost."""
    with suppress(DamagedError):
        mean, cov, parameters = store.get(RAW_MEAN), store.get(RAW_COV), store.parameters()
        in_task = plan.recipe.map.exact and plan.layout.fitted_in_task
        fit = Fit(plan.work(None if in_task else parameters), passes=int(mean is not None))
        return fit, None if mean is None or cov is None else (mean, cov)
    return None


def _match(plan: Plan, found: Found, backend: Backend, options: Options) -> Plan | None:
    """Return the plan, with the recorded seed, if a store holds its job.

    Return None if the store holds nothing that must be kept, and refuse otherwise.
    """
    if found.record is None:
        if found.finished and not options.value("overwrite"):
            raise InputError(f"{backend} is a store whose record is lost. overwrite replaces it.")
        return None
    recorded = found.record.options
    if plan.seed is not None and "seed" not in options and "seed" in recorded:
        plan = replace(plan, seed=recorded["seed"])
    differences = _differences(recorded, describe_job(plan.job))
    if not differences:
        return plan
    if options.value("overwrite"):
        return None
    state = "a finished" if found.finished else "an unfinished"
    raise InputError(
        f"{backend} holds {state} store of a different job: {'; '.join(differences)}. "
        "Use another out, or overwrite=True (--overwrite) to replace it."
    )


def _differences(recorded: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    def describe(name: str) -> str:
        values = recorded.get(name), asked.get(name)
        if name == "input_digest":
            return "the input has changed"
        if any(isinstance(value, list | dict) for value in values):
            return f"{name} differs"
        there, here = ("not given" if value is None else repr(value) for value in values)
        return f"{name} is {there} there and {here} here"

    # An input is known by its content, so it may move.
    names = [name for name in recorded | asked if name != "input"]
    if recorded["command"] != asked["command"]:
        names = ["command"]
    return [describe(name) for name in names if recorded.get(name) != asked.get(name)]


def _shortage(plan: Plan, backend: Backend, found: Found) -> str | None:
    layout = plan.layout
    needed = len(layout.chunks) * (layout.chunk_bytes + _BYTES_PER_FILE)
    if plan.recipe.promise.cov is not None:  # The receipts' triangles, and the matrices.
        needed += (4 * len(layout.tasks) + 8 * 6) * layout.width**2
    missing = backend.shortfall(needed, found.members)
    if not missing:
        return None
    return f"{backend} needs {byte_size(needed)}, and its disk has {byte_size(missing)} too little."


def _unchanged(plan: Plan, backend: Backend, found: Found) -> Outcome:
    assert found.record is not None
    return _outcome("unchanged", plan, Stored(backend, found.record))


def _outcome(status: Status, plan: Plan, store: Stored) -> Outcome:
    error = store.attributes["max_error"]
    return Outcome(status, plan, str(store.backend), partial(stored_array, store), 0, error, store)
