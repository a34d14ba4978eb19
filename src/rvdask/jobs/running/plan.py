"""A recipe with its seed and its layout: the job's identity, its cost, and its fit."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rvdask.core.blas import one_blas_thread
from rvdask.core.layout import CHUNK_BYTES, Layout, Span
from rvdask.core.summary import Moments
from rvdask.engine.graphs import Reduction
from rvdask.engine.passes import Engine
from rvdask.jobs.options import Options
from rvdask.jobs.running.recipe import Recipe
from rvdask.jobs.running.work import Renderer, Work
from rvdask.maps.base import Parameters
from rvdask.samplers.streams import Streams
from rvdask.samplers.supplied import Pieces

#: A fresh seed stays below this, so that JSON and spreadsheets keep all its digits.
FRESH_SEEDS = 10**15
#: The k x k matrices that a task holds at once, at most.
_MATRICES_IN_TASK = 12


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted job. ``raw`` is the raw rows' moments, and ``passes`` how many it took."""

    work: Work
    raw: Moments | None = None
    passes: int = 0


@dataclass(frozen=True, eq=False)
class Plan:
    """All that decides a result's bits and its chunks. ``seed`` is None for `correct`."""

    command: str
    recipe: Recipe
    layout: Layout
    seed: int | None
    key: str | None

    @classmethod
    def of(cls, command: str, recipe: Recipe, options: Options) -> Plan:
        row_shape = tuple(len(labels) for labels in recipe.axes.values())
        dtype, chunk_rows = options.value("dtype"), options.get("chunk_rows")
        layout = Layout(recipe.n, row_shape, recipe.batches, dtype, chunk_rows)
        if recipe.feed is not None:
            return cls(command, recipe, layout, None, None)
        seed = options.get("seed", secrets.randbelow(FRESH_SEEDS))
        return cls(command, recipe, layout, seed, options.get("key"))

    @cached_property
    def job(self) -> dict[str, Any]:
        """The command and its resolved options, without those that say where or how."""
        layout, drawn = self.layout, self.recipe.feed is None
        common = {
            "command": self.command,
            "n": layout.n if drawn else None,
            "batches": layout.batches,
            "seed": self.seed,
            "key": self.key,
            "dtype": layout.dtype,
            "chunk_rows": layout.chunks.batch_step * layout.chunks.row_step,
        }
        return {
            name: value for name, value in common.items() if value is not None
        } | self.recipe.job

    @property
    def memory_per_worker(self) -> int:
        """An estimate of the bytes that one task holds, beside the libraries themselves."""
        layout = self.layout
        block = 8 * layout.blocks.tile(0, 0).size * layout.width
        matrices = 0 if self.recipe.promise.cov is None else _MATRICES_IN_TASK * 8 * layout.width**2
        fed = 0 if self.recipe.feed is None else 3 * layout.tasks.row_step * 8 * layout.width
        return 2 * layout.chunk_bytes + 4 * block + matrices + fed

    def work(self, parameters: Parameters | None) -> Work:
        """Return the job's work under some parameters."""
        streams = Streams(self.seed or 0, self.key)
        return Work(self.layout, self.recipe.source, streams, self.recipe.map, parameters)

    def remarks(self, work: Work) -> dict[str, float]:
        """Return the figures that follow from a fitted map, such as how far points move."""
        return self.recipe.remarks(work.parameters or {})

    def measuring(self, parameters: Parameters) -> Reduction[Work, Moments]:
        """Return the pass that summarises the raw rows under trial parameters."""
        layout, steps = self.layout, (Work.measure, Work.merge, Work.gather)
        return Reduction(
            self.work(parameters), layout.leaves, layout.width, *steps, self.recipe.feed
        )

    @one_blas_thread()
    def fit(self, engine: Engine) -> Fit:
        """Fit the map, in as many passes as it asks for."""
        recipe, layout = self.recipe, self.layout
        if recipe.map.exact and layout.fitted_in_task:
            work = self.work(None)
            # A job that cannot be fitted is refused now, before anything is written.
            if recipe.map.fallible:
                trial = Reduction(work, layout.tasks, layout.width, _try_fits, _total, _total)
                engine.reduce(trial, "pass 1, fit", layout.nbytes)
            elif layout.n * layout.row_bytes <= CHUNK_BYTES:
                _try_fits(work, layout.blocks.tile(0, 0), Pieces())
            return Fit(work, passes=int(recipe.map.fallible))
        fit = Fit(self.work(None), recipe.raw, int(recipe.raw is not None))

        def measure(parameters: Parameters) -> Moments:
            nonlocal fit
            if not parameters and fit.raw is not None:
                return fit.raw
            title = f"pass {fit.passes + 1}, measure"
            moments = engine.reduce(self.measuring(parameters), title, layout.nbytes)
            fit = Fit(fit.work, fit.raw if parameters else moments, fit.passes + 1)
            return moments

        parameters = recipe.map.fit(measure)
        return replace(fit, work=self.work(parameters))


def _try_fits(work: Work, span: Span, pieces: Pieces) -> int:
    """Fit the batches of a span, forget their maps, and return how many there were."""
    renderer = Renderer(work, pieces)
    for block in work.layout.blocks.over(span):
        renderer.parameters(block.batches)
    return len(span.batches)


def _total(work: Work, counts: Sequence[int]) -> int:
    return sum(counts)
