"""The closing summary of a run."""

from __future__ import annotations

from typing import Any

from rvdask.cli.params import Printed
from rvdask.core.text import byte_size
from rvdask.pipeline.result import RunResult

#: The most variables for which the target and the measured covariance fit side by side.
_SHOWN_COMPONENTS = 4
#: How a figure of the fit is written, unless it is in sd.
_METRICS = {"corr_error": "{:.3g}", "effective_rows": "{:,.0f}", "relative_entropy": "{:.3g}"}
HEADINGS = {
    "written": "Wrote",
    "resumed": "Resumed",
    "unchanged": "Unchanged:",
    "planned": "Plan:",
}


def summarise_run(result: RunResult, seconds: float) -> Printed:
    """Say where a sample went, how big it is, its seed and its measured error."""
    layout, streams = result.model.layout, result.model.streams
    tolerance = result.model.guarantee.tolerance
    figures: dict[str, Any] = {
        "status": result.status,
        "out": result.out,
        "seed": streams.seed if streams else None,
        "key": streams.key if streams else None,
        "bytes": layout.nbytes,
        "chunks": len(layout.chunks),
        "tasks": len(layout.tasks),
        "chunks_written": result.chunks_written,
        "max_error": result.max_error,
        "tolerance": tolerance,
        "seconds": round(seconds, 3),
        "memory_per_worker": result.memory_per_worker,
        **result.metrics,
    }
    shape = " x ".join(f"{size:,}" for size in layout.shape)
    lines = {
        "size": f"{shape} {_kind_of_values(result)}, {byte_size(layout.nbytes)}",
        "chunks": f"{len(layout.chunks):,} of {byte_size(layout.chunk_bytes)}",
    }
    if result.status == "resumed":
        lines["chunks"] += f", {result.chunks_written:,} written now"
    if streams:
        lines["seed"] = str(streams.seed) + (f", key {streams.key}" if streams.key else "")
    if result.status == "planned":
        lines["tasks"] = f"{len(layout.tasks):,} to write"
        lines["memory"] = f"about {byte_size(result.memory_per_worker)} for each worker thread"
    else:
        lines["error"] = describe_error(result.max_error, tolerance)
        for name, value in result.metrics.items():
            lines[name] = _METRICS.get(name, "{:.3g} sd").format(value)
        lines["time"] = f"{seconds:.1f} s"
    heading = f"{HEADINGS[result.status]} {result.out or 'nothing is written'}"
    width = max(7, *map(len, lines))
    body = [f"  {name:<{width}} {text}" for name, text in lines.items()]
    return Printed(figures, "\n".join([heading, *body, *_covariances(result)]))


def _kind_of_values(result: RunResult) -> str:
    """Return the dtype, or what a table holds in its place."""
    model, dtype = result.model, result.model.layout.dtype
    whole = model.guarantee.whole_columns(tuple(model.axes))
    is_table = (result.out or "").lower().endswith((".csv", ".parquet", ".parquet/", ".xlsx"))
    if whole is None or not whole.any() or not is_table:
        return dtype
    if whole.all():
        return "whole numbers"
    return f"{dtype} and whole numbers"


def describe_error(max_error: float | None, tolerance: float | None) -> str:
    """Put a measured error beside its tolerance."""
    bound = "the job is not exact" if tolerance is None else f"tolerance {tolerance:.1e}"
    error = "not measured in this run" if max_error is None else f"{max_error:.1e}"
    return f"{error} ({bound})"


def _covariances(result: RunResult) -> list[str]:
    if result.store is None or result.model.layout.width > _SHOWN_COMPONENTS:
        return []
    target, measured = result.store.get("target_cov"), result.store.get("sample_cov")
    if target is None or measured is None:
        return []
    left, right = (
        ["".join(f"{value:>12.5g}" for value in row) for row in matrix]
        for matrix in (target, measured)
    )
    heading = f"  {'target covariance':>{len(left[0])}}  | {'measured':>{len(left[0])}}"
    return [heading, *(f"  {a}  | {b}" for a, b in zip(left, right, strict=True))]
