"""The first pass over a sample that the user has: its moments, its digest and its first gap."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.buffers import scratch
from rvdask.core.cancellation import checkpoint
from rvdask.core.errors import InputError
from rvdask.core.layout import Block, Layout, Pieces, Tile
from rvdask.core.moments import Moments, MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.core.target import LARGEST_SD, SMALLEST_SD, check_size
from rvdask.engine.executor import Engine
from rvdask.engine.graphs import Feed
from rvdask.io.labels import row_name
from rvdask.options import Options
from rvdask.options.parsing import check_storage_options
from rvdask.samplers.streams import Streams
from rvdask.samplers.supplied import Supplied
from rvdask.samples.cleaning import cleaned
from rvdask.samples.opening import open_table
from rvdask.samples.table import Request, Table
from rvdask.store.encoding import checksum
from rvdask.store.extra_columns import ExtraColumns

_DIGEST_BYTES = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """A user's sample, measured and ready for further passes. ``moments`` is a stack of one."""

    names: tuple[str, ...]
    layout: Layout
    moments: MomentSummary
    digest: bytes
    source: Supplied
    feed: Feed
    beside: ExtraColumns
    restore: Callable[[Any], Any]

    @property
    def n(self) -> int:
        return self.layout.n


@dataclass(frozen=True, eq=False)
class _Seen:
    """What some rows hold. ``gap`` is the row, column and value of the first that is not finite.

    ``varies`` tells the columns that are not constant, which their variances cannot if the
    squares underflow.
    """

    moments: MomentSummary
    digest: bytes
    gap: tuple[int, int, float] | None
    varies: Mask


@dataclass(frozen=True, eq=False)
class _Surveyor:
    layout: Layout
    source: Supplied
    ddof: int

    def look(self, leaf: Tile, pieces: Pieces) -> _Seen:
        source = self.source.fed(pieces)
        with np.errstate(all="ignore"):  # What is not finite is refused by name, later.
            return self.merge([self._block(source, b) for b in self.layout.blocks.over(leaf)])

    def merge(self, parts: Sequence[_Seen]) -> _Seen:
        digest = b"".join(part.digest for part in parts)
        gap = next((part.gap for part in parts if part.gap), None)
        with np.errstate(all="ignore"):
            means = np.array([part.moments.mean[0] for part in parts if part.moments.weight])
            varies = np.any([part.varies for part in parts], axis=0) | (means != means[:1]).any(0)
            return _Seen(merge_all(part.moments for part in parts), digest, gap, varies)

    def _block(self, source: Supplied, block: Tile) -> _Seen:
        checkpoint()
        content = scratch("raw", 8 * block.size * self.layout.width)
        read = source.read(content.view(np.float64).reshape(*block.shape, -1), Streams(0), block)
        rows, weights = read.values, None if read.weights is None else read.weights[0]
        moments, gap = (
            summarise(rows, self.ddof, read.weights, near=rows[0, :64].mean(axis=0)),
            None,
        )
        if not np.isfinite(moments.mean).all():
            cells = rows[0] if weights is None else np.column_stack([rows[0], weights])
            for i, j in np.argwhere(~np.isfinite(cells))[:1]:
                gap = block.rows[i], int(j), float(cells[i, j])
        varies = np.diag(moments.comoment[0]) > 0
        if not varies.all():
            flat = (rows[0] if weights is None else rows[0, weights > 0])[:, ~varies]
            varies[~varies] = (flat != flat[:1]).any(axis=0)
        return _Seen(moments, _digest(rows, weights), gap, varies)


def _digest(rows: Array, weights: Array | None) -> bytes:
    digest = checksum(rows.reshape(-1).view(np.uint8))
    if weights is not None:
        digest = checksum(weights.view(np.uint8), digest)
    return digest.to_bytes(_DIGEST_BYTES, "little")


@dataclass(frozen=True, eq=False)
class _Surveyed(Supplied):
    """Blocks that must still be what the survey saw, since the map was fitted to those."""

    digests: bytes = b""

    def read(self, out: Array, streams: Streams, block: Tile) -> Block:
        read = super().read(out, streams, block)
        digest = _digest(out, None if read.weights is None else read.weights[0])
        if not self.digests.startswith(digest, _DIGEST_BYTES * block.index):
            raise InputError(
                f"The input has changed since it was measured, in rows {block.rows[0]:,} to "
                f"{block.rows[-1]:,}. It must give the same values each time that it is read."
            )
        return read


def opened(options: Options, engine: Engine) -> Table:
    """Open the option ``input``, and refuse it if the workers cannot read it."""
    if not options.has("input"):
        raise InputError(
            'input is missing. Give it, as in input = "sample.csv". A store names its input only '
            "if that was a path, and any weights were one of its columns."
        )
    table = open_table(options.input, Request(options, engine))
    check_size(len(table.names))
    if table.folder is not None:
        engine.check(partial(os.path.exists, table.folder), table.folder)
    return table


def survey(options: Options, engine: Engine, table: Table | None = None) -> Sample:
    """Measure the option ``input``, which must be finite and have a covariance."""
    table, ddof = table or opened(options, engine), options.ddof
    rows = cleaned(table, Request(options, engine))
    layout = Layout(rows.count, (len(table.names),))
    if layout.n <= ddof:
        raise InputError(
            f"{table.source} has {layout.n} complete row{'s' * (layout.n != 1)}, too few for a "
            f"covariance with ddof={ddof}. Give at least {ddof + 1}."
        )
    feed = rows.runs.feed(layout.blocks)
    surveyor = _Surveyor(layout, Supplied(rows.weight_scale), ddof)
    seen = engine.reduce(
        surveyor.look,
        layout.leaves,
        title=engine.next_pass("measure"),
        size=layout.nbytes,
        feed=feed,
        merge=surveyor.merge,
        result_values=layout.width**2 // 2,
    )
    _check(seen, table, (*table.names, rows.beside.weights or ""), rows.weight_scale is not None)

    source = _Surveyed(rows.weight_scale, digests=seen.digest)

    def restore(result: Any) -> Any:
        return table.restore(result, rows.kept)

    return Sample(
        table.names, layout, seen.moments, seen.digest, source, feed, rows.beside, restore
    )


def _check(seen: _Seen, table: Table, labels: Sequence[str], is_weighted: bool) -> None:
    if seen.gap:
        row, column, value = seen.gap
        found = "is NaN or text" if np.isnan(value) else f"holds {value}"
        raise InputError(
            f"{table.source}: {row_name(row)}, column {labels[column]!r}, {found}. Put a finite "
            "number there, or leave such rows out with dropna."
        )
    moments = seen.moments
    # Past ddof=1 the divisor is a difference, which must keep enough of its digits.
    least = 1e-2 * (moments.ddof - 1) * moments.weight_squares if is_weighted else 0.0
    if not moments.weight or moments.divisor * moments.weight <= max(least, SMALLEST_SD):
        raise InputError(
            f"The weights are all zero, or rest on too few rows for a covariance with "
            f"ddof={moments.ddof}. Spread them over more rows."
        )
    for j in np.flatnonzero(~(np.diag(moments.cov[0]) <= LARGEST_SD**2)).tolist():
        raise InputError(
            f"{table.source}: column {labels[j]!r} is too large to be squared. Change its units."
        )
    least = np.minimum(np.diag(moments.cov[0]), np.diag(moments.comoment[0]))
    for j in np.flatnonzero(seen.varies & (least < SMALLEST_SD**2)).tolist():
        raise InputError(
            f"{table.source}: column {labels[j]!r} has an sd below {SMALLEST_SD:g}, too small to "
            "be squared. Change its units."
        )


def moments(options: Options) -> Moments:
    """Return the moments of the option ``input``."""
    check_storage_options(options)
    with Engine(options) as engine:
        summary = survey(options, engine).moments
    return Moments(summary.count, summary.mean[0], summary.cov[0], summary.ddof)
