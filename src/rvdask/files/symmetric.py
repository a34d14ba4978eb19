"""Covariance and correlation matrices: whole, as a triangle, or as a paper prints them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.target import ROUNDING, check_size
from rvdask.files import papers
from rvdask.files.blocks import Block
from rvdask.files.inputs import read_block
from rvdask.files.labels import Labels
from rvdask.files.paths import Settings
from rvdask.files.triangles import Kind, squared

_ONLY_ONE = "Give a correlation matrix with 1 there, or a covariance as cov (--cov)."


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
    block, statistics = papers.split_statistics(read_block(name, value, storage_options))
    from_paper = bool(statistics) or block.starred
    if from_paper and kind == "cov":
        raise InputError(
            f"{block.source} looks like a paper's table of correlations, with "
            f"{'means or SDs' if statistics else 'stars'}. Give it as corr (--corr), which reads "
            "its Mean and SD too; or keep only the covariances in it."
        )
    if not block.values.size:
        raise InputError(f"{block.source} holds no matrix. Give its statistics as mean or sd.")
    check_size(min(block.values.shape))
    block.refuse_text()
    block.require(np.isinf(block.values))
    kind = "corr" if from_paper else kind
    block = squared(block, kind)
    if kind == "either" and np.isnan(np.diag(block.values)).all():
        kind = "corr"
    triangle = _is_triangle(block.values)
    if kind == "corr":
        block = _with_unit_diagonal(block, from_paper, triangle)
    values = _mirrored(block, kind)
    lines = {key: papers.line_values(line, len(values)) for key, line in statistics.items()}
    sd = lines.get("sd", np.sqrt(lines["variance"]) if "variance" in lines else None)
    return Square(values, block.rows, lines.get("mean"), sd)


def _is_triangle(values: Array) -> bool:
    given = ~np.isnan(values)
    return len(values) > 1 and not (np.triu(given, 1).any() and np.tril(given, -1).any())


def _with_unit_diagonal(block: Block, from_paper: bool, triangle: bool) -> Block:
    """Put 1 on the diagonal, unless what is there shows that these are not correlations."""
    diagonal = np.diag(block.values)
    if np.all(diagonal == 1):
        return block
    other = np.abs(diagonal - 1) > ROUNDING
    if np.all(diagonal == 100) and np.nanmax(np.abs(block.values)) == 100:
        note(f"{block.source}: the diagonal is 100, so the correlations were read as percentages.")
        return replace(block, values=block.values / 100)
    if other.any():
        cells = [block.text(i, i) for i in np.flatnonzero(other)]
        # A covariance would have a variance everywhere, and no reason for brackets.
        marked = triangle and (np.isnan(diagonal).any() or all("(" in cell for cell in cells))
        bracketed = np.array(["(" in cell for cell in cells])
        sizes = np.where(bracketed, np.abs(diagonal[other]), diagonal[other])
        for at in np.flatnonzero((sizes > 1) | (sizes <= 0) | (not (from_paper or marked)))[:1]:
            i = int(np.flatnonzero(other)[at])
            raise InputError(f"{block.place(i, i)}: the diagonal holds {cells[at]}. {_ONLY_ONE}")
        note(f"{block.source}: took the diagonal for reliabilities, and read it as 1.")
    elif np.isnan(diagonal).all() and block.rows is None:
        note(
            f"{block.source}: read as a triangle without its diagonal, for {len(diagonal)} variables."
        )
    values = block.values.copy()
    np.fill_diagonal(values, 1.0)
    return replace(block, values=values)


def _mirrored(block: Block, kind: Kind) -> Array:
    """Fill one triangle from the other."""
    values = block.values
    if not np.isnan(values).any():
        return values
    given = ~np.isnan(values)
    block.require(~given & ~given.T & np.tri(len(values), dtype=bool))
    if not _is_triangle(values):
        # Half a triangle may be a slipped row, so only a matrix that agrees with itself passes.
        both = given & given.T
        if np.any(values[both] != values.T[both]):
            block.require()
        note(f"{block.source}: filled {np.sum(~given)} empty cells from across the diagonal.")
    return np.where(given, values, values.T)
