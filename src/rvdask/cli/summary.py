"""The closing summary of a run."""

from __future__ import annotations

from typing import Any

from rvdask.cli.building import Printed
from rvdask.core.text import byte_size
from rvdask.jobs.running.outcome import Outcome

#: Up to so many components, the target and the measured covariance fit side by side.
_SHOWN_COMPONENTS = 4
_HEADINGS = {
    "written": "Wrote",
    "resumed": "Resumed",
    "unchanged": "Unchanged:",
    "planned": "Plan:",
}


def summarise_run(outcome: Outcome, seconds: float) -> Printed:
    """Say where a sample went, how big it is, its seed and its measured error."""
    plan, layout = outcome.plan, outcome.plan.layout
    tolerance = plan.recipe.promise.tolerance
    figures: dict[str, Any] = {
        "status": outcome.status,
        "out": outcome.out,
        "seed": plan.seed,
        "bytes": layout.nbytes,
        "chunks": len(layout.chunks),
        "tasks": len(layout.tasks),
        "chunks_written": outcome.chunks_written,
        "max_error": outcome.max_error,
        "tolerance": tolerance,
        "seconds": round(seconds, 3),
        "memory_per_worker": plan.memory_per_worker,
        **outcome.remarks,
    }
    shape = " x ".join(f"{size:,}" for size in layout.shape)
    lines = {
        "size": f"{shape} {layout.dtype}, {byte_size(layout.nbytes)}",
        "chunks": f"{len(layout.chunks):,} of {byte_size(layout.chunk_bytes)}",
    }
    if outcome.status == "resumed":
        lines["chunks"] += f", {outcome.chunks_written:,} written now"
    if plan.seed is not None:
        lines["seed"] = str(plan.seed) + (f", key {plan.key}" if plan.key else "")
    if outcome.status == "planned":
        lines["tasks"] = f"{len(layout.tasks):,} to write"
        lines["memory"] = f"about {byte_size(plan.memory_per_worker)} for each worker thread"
    else:
        lines["error"] = describe_error(outcome.max_error, tolerance)
        lines |= {name: f"{value:.3g} sd" for name, value in outcome.remarks.items()}
        lines["time"] = f"{seconds:.1f} s"
    heading = f"{_HEADINGS[outcome.status]} {outcome.out or 'nothing is written'}"
    body = [f"  {name:<7} {text}" for name, text in lines.items()]
    return Printed(figures, "\n".join([heading, *body, *_covariances(outcome)]))


def describe_error(max_error: float | None, tolerance: float | None) -> str:
    """Put a measured error beside its tolerance."""
    bound = "the job is not exact" if tolerance is None else f"tolerance {tolerance:.1e}"
    return f"{max_error:.1e} ({bound})"


def _covariances(outcome: Outcome) -> list[str]:
    target = outcome.plan.recipe.promise.cov
    if outcome.store is None or target is None or len(target) > _SHOWN_COMPONENTS:
        return []
    measured = outcome.store.get("sample_cov")
    if measured is None:
        return []
    left, right = (
        ["".join(f"{value:>12.5g}" for value in row) for row in matrix]
        for matrix in (target, measured)
    )
    heading = f"  {'target covariance':>{len(left[0])}}  | {'measured':>{len(left[0])}}"
    return [heading, *(f"  {a}  | {b}" for a, b in zip(left, right, strict=True))]
