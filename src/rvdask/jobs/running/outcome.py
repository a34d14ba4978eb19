"""What a run did."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from rvdask.jobs.running.plan import Plan
from rvdask.store.reader import Stored

if TYPE_CHECKING:
    import xarray

Status = Literal["written", "resumed", "unchanged", "planned", "lazy"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run's figures. ``array`` builds its result, which the command line never needs."""

    status: Status
    plan: Plan
    out: str | None = None
    array: Callable[[], xarray.DataArray] | None = None
    chunks_written: int = 0
    max_error: float | None = None
    store: Stored | None = None
    remarks: dict[str, float] = field(default_factory=dict)

    def result(self) -> Any:
        """Return the sample, in the kind that its input came in."""
        assert self.array is not None
        return self.plan.recipe.restore(self.array())
