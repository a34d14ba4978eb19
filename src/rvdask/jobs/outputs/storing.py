"""Running a job into a store: begin, resume, mend or leave alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import DamagedError, InputError, StoreError, note, warn
from rvdask.core.text import byte_size
from rvdask.engine.feeds import lazy_parts
from rvdask.engine.passes import Engine
from rvdask.jobs.options import Options
from rvdask.jobs.outputs.filling import Filling
from rvdask.jobs.outputs.labelled import figures, stored_array
from rvdask.jobs.outputs.verification import verify_store
from rvdask.jobs.running.outcome import Outcome, Status
from rvdask.jobs.running.plan import Fit, Plan
from rvdask.jobs.running.tally import BrokenPromiseError, judge
from rvdask.store.backend import STAGING, Backend, Claim, RefusedError
from rvdask.store.reader import RAW_COV, RAW_MEAN, Stored
from rvdask.store.record import Found, describe_job, inspect
from rvdask.store.replacement import Replacement, discard_staged, find_staged, move_into_place
from rvdask.store.staging import Staged
from rvdask.store.writer import Contents, Writer

#: What a file takes on a disk at the least, with its folder.
_BYTES_PER_FILE = 8192


class UnattainableError(InputError, StoreError):
    """A job's result misses its guarantee, and would do so again."""


def write_store(plan: Plan, backend: Backend, options: Options, engine: Engine) -> Outcome:
    """Bring a store to the finished state of a job, doing no more than that needs."""
    overwrite = options.value("overwrite")
    with ExitStack() as held:
        try:
            found = inspect(backend)
            matched = _match(plan, found, backend, options)
            if matched and found.finished and not (overwrite or found.moving):
                return _unchanged(matched, backend, found)
            if not (matched and found.moving) and (shortage := _shortage(plan, backend, found)):
                raise InputError(f"{shortage} Free some space, or write elsewhere.")
            claim = held.enter_context(backend.claim())
        except RefusedError as error:
            raise InputError(str(error)) from None
        found = inspect(backend)  # Another run may have moved it on before the claim was ours.
        matched = _match(plan, found, backend, options)
        if found.moving:
            store = move_into_place(claim)
            if matched and (not overwrite or verify_store(backend, engine).ok):
                return _outcome("resumed", matched, store)
            found = inspect(backend)
        if found.finished and not matched:
            return _replace(plan, found, options, claim, engine)
        reusable = matched is not None
        if matched and found.finished:
            if not overwrite:
                return _unchanged(matched, backend, found)
            discard_staged(claim)
            verified = verify_store(backend, engine)
            if verified.ok:
                return _unchanged(matched, backend, found)
            # Chunks that match their receipts and miss the target were wrong when written.
            reusable = verified.max_error is None or plan.recipe.promise.met_by(verified.max_error)
        earlier = Stored.of(claim.backend, found) if reusable else None
        engine.check(claim.holds, str(backend))
        return _write(matched or plan, found, earlier, partial(Writer, claim), claim, engine)


def plan_store(plan: Plan, backend: Backend, options: Options) -> Outcome:
    """Refuse what `write_store` would refuse of the location, and write nothing."""
    found = inspect(backend)
    plan = _match(plan, found, backend, options) or plan
    if shortage := _shortage(plan, backend, found):
        note(shortage)
    return Outcome("planned", plan, str(backend))


def _replace(plan: Plan, old: Found, options: Options, claim: Claim, engine: Engine) -> Outcome:
    """Write over another job's finished store, which stays whole meanwhile if there is room."""
    backend = claim.backend
    engine.check(claim.holds, str(backend))
    in_place = _must_replace_in_place(plan, backend, options)

    def writer_of(contents: Contents) -> Writer:
        writer = Writer(claim, contents) if in_place else Replacement(claim, contents, old)
        writer.check_replacing(old)
        return writer

    if in_place:
        return _write(plan, old, None, writer_of, claim, engine)
    staged = find_staged(claim)
    matched = _match(plan, staged, backend, options)
    earlier = Stored.of(Staged(backend), staged) if matched else None
    return _write(matched or plan, staged, earlier, writer_of, claim, engine)


def _must_replace_in_place(plan: Plan, backend: Backend, options: Options) -> bool:
    missing = backend.shortfall(_size(plan), [STAGING])
    if not missing:
        return False
    cause = f"The disk of {backend} has {byte_size(missing)} too little to hold both samples."
    if lazy_parts(options.get("input")) or lazy_parts(options.get("weights")):
        raise InputError(
            f"{cause} The old one cannot be removed first, since a lazy input may be read from "
            "it. Free some space, or remove the old store yourself."
        )
    warn(f"{cause} The old one is removed first, so it is lost even if this run fails.")
    return True


def _write(
    plan: Plan,
    found: Found,
    earlier: Stored | None,
    writer_of: Callable[[Contents], Writer],
    claim: Claim,
    engine: Engine,
) -> Outcome:
    """Fit, write and publish. ``earlier`` is what an earlier run of this job left to resume."""
    backend, recipe = claim.backend, plan.recipe
    recalled = _recall(plan, earlier) if earlier else None
    fit, raw = recalled or _fit(plan, engine)
    parameters = fit.work.parameters or {}
    with one_blas_thread():
        affine = recipe.map.as_affine(parameters) if _has_one_map(plan) else None
    contents = Contents(
        plan.job, plan.layout, recipe.axes, recipe.promise, parameters, affine, raw, recipe.beside
    )
    writer = writer_of(contents)
    store = writer.begin(found, resume=recalled is not None)
    try:
        reduction = Filling(fit.work, recipe.promise, store, claim).reduction(recipe.feed)
        filled = engine.reduce(reduction, f"pass {fit.passes + 1}, write", plan.layout.nbytes)
        error = judge(recipe.promise, filled.tally)
    except (BrokenPromiseError, InputError) as failure:
        writer.disown()
        # An input that changed may be steady next time. A miss would only be repeated.
        kind = UnattainableError if isinstance(failure, BrokenPromiseError) else StoreError
        raise kind(f"{failure} The new sample was not published at {backend}.") from None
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


def _size(plan: Plan) -> int:
    layout = plan.layout
    needed = len(layout.chunks) * (layout.chunk_bytes + _BYTES_PER_FILE)
    if plan.recipe.promise.cov is not None:  # The receipts' triangles, and the matrices.
        needed += (4 * len(layout.tasks) + 8 * 6) * layout.width**2
    return needed


def _shortage(plan: Plan, backend: Backend, found: Found) -> str | None:
    needed = _size(plan)
    missing = backend.shortfall(needed, [*found.members, STAGING])
    if not missing:
        return None
    return f"{backend} needs {byte_size(needed)}, and its disk has {byte_size(missing)} too little."


def _unchanged(plan: Plan, backend: Backend, found: Found) -> Outcome:
    return _outcome("unchanged", plan, Stored.of(backend, found))


def _outcome(status: Status, plan: Plan, store: Stored) -> Outcome:
    error = store.attributes["max_error"]
    return Outcome(status, plan, str(store.backend), partial(stored_array, store), 0, error, store)
