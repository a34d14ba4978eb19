"""What a run did."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from rvdask.files.store.reader import StoreReader
    from rvdask.model import Model

Status = Literal["written", "resumed", "unchanged", "planned", "lazy"]

#: The summaries that a task holds at once, at most, with the temporaries that make them.
SUMMARIES_IN_TASK = 24


@dataclass(frozen=True, eq=False)
class RunResult:
    """What a run wrote and measured. ``array`` builds its sample on demand."""

    status: Status
    model: Model
    out: str | None = None
    array: Callable[..., Any] | None = None
    chunks_written: int = 0
    max_error: float | None = None
    store: StoreReader | None = None
    metrics: dict[str, float] = field(default_factory=dict)

    def sample(self) -> Any:
        """Return the sample, in the kind that its input came in."""
        assert self.array is not None
        flat = self.array(is_flat=True)
        restored = self.model.restore(flat)
        return self.array() if restored is flat and self.model.cells else restored

    @property
    def memory_per_worker(self) -> int:
        """An estimate of the bytes that one task holds, beside the libraries themselves."""
        model, layout = self.model, self.model.layout
        block = layout.blocks.tile(0, 0).size * layout.width
        inputs = 0 if model.input_graph is None else 3 * layout.tasks.row_step * layout.width
        summaries = SUMMARIES_IN_TASK * model.guarantee.summary_size
        return 2 * layout.chunk_bytes + 8 * (4 * block + summaries + inputs)
