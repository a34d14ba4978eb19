"""What the writers of stores, files and recipes need to know of a request."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from rvdask.options import Options
from rvdask.options.execution import Execution
from rvdask.pipeline.same_job import JobMatcher


@dataclass(frozen=True)
class Delivery:
    """Where a result goes, and what to do about one that is there already."""

    out: str
    overwrite: bool
    storage_options: Mapping[str, object] | None
    execution: Execution
    matcher: JobMatcher

    @classmethod
    def of(cls, out: str, options: Options) -> Delivery:
        matcher = JobMatcher(options)
        return cls(out, options.overwrite, options.storage_options, options.execution, matcher)
