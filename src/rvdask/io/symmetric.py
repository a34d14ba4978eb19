"""Covariance and correlation matrices: whole, as a triangle, or as a paper prints them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.target import ROUNDING, check_size
from rvdask.io.inputs import read_block
from rvdask.io.labels import Labels
from rvdask.io.paths import Settings
from rvdask.io.text import published_tables
from rvdask.io.text.locate import Block, without_totals
from rvdask.io.triangles import Kind, squared


@dataclass(frozen=True, eq=False)
class Square:
    """A full, finite matrix, and the means and sd that a paper's table gave with it.

    Whether it is symmetric and semidefinite is still to be judged.
    """

    values: Array
    labels: Labels | None = None
    mean: Array | None = None
    sd: Array | None = None

    def take(self, at: list[int]) -> Square:
        """Return some of the variables."""
        mean, sd = (None if line is None else line[at] for line in (self.mean, self.sd))
        labels = tuple(self.labels[i] if self.labels else f"x{i}" for i in at)
        return Square(self.values[np.ix_(at, at)], labels, mean, sd)


def read_symmetric(name: str, value: Any, kind: Kind, storage_options: Settings = None) -> Square:
    """Read the option ``name`` as a covariance, as correlations, or as whichever it is.

    >>> read_symmetric("corr", "0.1; 0.2, 0.3", "corr").values
    array([[1. , 0.1, 0.2],
           [0.1, 1. , 0.3],
           [0.2, 0.3, 1. ]])
    """
    block, statistics = published_tables.split_statistics(
        without_totals(read_block(name, value, storage_options))
    )
    if (statistics or block.starred) and kind == "cov":
        raise InputError(
            f"{block.source} looks like a paper's table of correlations, with "
            f"{'means or SDs' if statistics else 'stars'}. Give it as corr (--corr), which reads "
            "its Mean and SD too; or keep only the covariances in it."
        )
    if not block.values.size:
        raise InputError(f"{block.source} holds no matrix. Give its statistics as mean or sd.")
    if block.rows and block.values.shape[1] == 1 and len(block.values) > 1 + (kind != "cov"):
        raise InputError(
            f"{block.source} has one column of {len(block.values):,} numbers, not a matrix. If it "
            "lists pairs, pivot it into a square. If it lists variances, give their roots as sd."
        )
    check_size(min(block.values.shape))
    block.refuse_text()
    block.require(np.isinf(block.values))
    from_paper = (
        bool(statistics)
        or block.starred
        or (kind == "corr" and published_tables.is_numbered(block))
    )
    block = squared(block, "corr" if from_paper else kind)
    lines = {
        key: published_tables.line_values(line, len(block.values))
        for key, line in statistics.items()
    }
    sd = lines.get("sd", np.sqrt(lines["variance"]) if "variance" in lines else None)
    if from_paper or kind == "corr" or (kind == "either" and _shows_correlations(block)):
        block = _with_unit_diagonal(block, from_paper, sd)
    return Square(_mirrored(block), block.rows, lines.get("mean"), sd)


def _shows_correlations(block: Block) -> bool:
    diagonal = [block.text(i, i) for i in range(len(block.values))]
    return bool(np.isnan(np.diag(block.values)).all()) or all("(" in cell for cell in diagonal)


def _is_triangle(block: Block) -> bool:
    """Tell whether one side of the diagonal is empty. In a 2 x 2 array, that is just a NaN."""
    given = ~np.isnan(block.values)
    one_sided = not (np.triu(given, 1).any() and np.tril(given, -1).any())
    return one_sided and len(given) > 1 + (block.grid is None and block.rows is None)


def _with_unit_diagonal(block: Block, from_paper: bool, sd: Array | None) -> Block:
    """Put 1 on the diagonal, unless what is there shows that these are not correlations."""
    diagonal = np.diag(block.values)
    if np.all(diagonal == 1):
        return block
    if np.all(diagonal == 100) and np.nanmax(np.abs(block.values)) == 100:
        note(f"{block.source}: the diagonal is 100, so the correlations were read as percentages.")
        return replace(block, values=block.values / 100)
    gaps, triangle = np.isnan(diagonal), _is_triangle(block)
    if not (from_paper or triangle or gaps.all()) or len(diagonal) == 1:
        block.require(np.eye(len(diagonal), dtype=bool))
    if other := np.flatnonzero(np.abs(diagonal - 1) > ROUNDING).tolist():
        bracketed = np.array(["(" in block.text(i, i) for i in other])
        sizes = np.where(bracketed, -diagonal[other], diagonal[other])
        variances = sd is not None and np.allclose(diagonal, sd**2, rtol=0.05, atol=0.006)
        expected = (from_paper or bracketed.all()) and not variances
        for at in np.flatnonzero((sizes > 1) | (sizes <= 0) | (not expected))[:1]:
            i = other[at]
            raise InputError(
                f"{block.place(i, i)}: the diagonal holds {block.text(i, i)}, but that of a "
                "correlation matrix is 1. Put 1 there, or give a covariance alone as cov (--cov)."
            )
        note(f"{block.source}: took the diagonal for reliabilities, and read it as 1.")
    elif gaps.all():
        note(f"{block.source}: read as correlations of {len(gaps)} variables, without a diagonal.")
    values = block.values.copy()
    np.fill_diagonal(values, 1.0)
    return replace(block, values=values)


def _mirrored(block: Block) -> Array:
    """Fill one triangle from the other."""
    given = ~np.isnan(block.values)
    if given.all():
        return block.values
    if not _is_triangle(block):
        # Blame a gap on the fuller side, since the other may be empty on purpose.
        lower = np.tri(len(given), dtype=bool)
        block.require(lower if np.sum(given & lower) >= np.sum(given & lower.T) else lower.T)
        block.require()
    upper = np.triu(given, 1).any()
    block.require(np.tri(len(given), dtype=bool).T if upper else np.tri(len(given), dtype=bool))
    note(f"{block.source}: filled in the matrix from its {'upper' if upper else 'lower'} triangle.")
    return np.where(given, block.values, block.values.T)
