"""What journals and statistics packages print around a correlation matrix."""

from __future__ import annotations

import re

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.io.labels import Labels, bare, find, is_numbering, listed
from rvdask.io.text.locate import Block
from rvdask.io.text.words import statistic_of

_NUMBERED = re.compile(r"\(?(\d+)(?:[.):]\s*|\s+)(\D.*)")


def without_numbers(labels: Labels) -> Labels | None:
    """Return labels such as ``1. Age`` without their numbers, if all count up from 1."""
    matches = [_NUMBERED.fullmatch(label) for label in labels]
    if all(match and int(match[1]) == i for i, match in enumerate(matches, start=1)):
        return tuple(match[2] for match in matches if match)
    return None


def is_numbered(block: Block) -> bool:
    """Tell whether a matrix has a paper's numbered labels, with only the numbers above."""
    rows, columns = plain_labels(block)
    return rows != block.rows and columns is not None and is_numbering(columns)


def split_statistics(block: Block) -> tuple[Block, dict[str, Block]]:
    """Take off the rows and columns, such as Mean and SD, that are no part of the matrix."""
    columns = _extras(block.columns, block.rows, len(block.values))
    rows = _extras(block.rows, block.columns, block.values.shape[1])
    if not rows and not columns:
        return block, {}
    kept_rows = [i for i in range(block.values.shape[0]) if i not in rows]
    kept_columns = [j for j in range(block.values.shape[1]) if j not in columns]
    lines = [(label, block.take(kept_rows, [j])) for j, label in columns.items()]
    lines += [(label, block.take([i], kept_columns)) for i, label in rows.items()]
    statistics: dict[str, Block] = {}
    for label, line in lines:
        if (statistic := statistic_of(label)) in statistics:
            raise InputError(f"{block.source} has two lines like {label!r}. Keep one.")
        if statistic in ("mean", "sd", "variance"):
            statistics[statistic] = line
    if others := [label for label, _ in lines if statistic_of(label) == "other"]:
        note(f"{block.source}: left out {listed(others)}.")
    return block.take(kept_rows, kept_columns), statistics


def _extras(labels: Labels | None, opposite: Labels | None, size: int) -> dict[int, str]:
    """Return the labels on one side that name statistics, and no variable of the other side."""
    if labels is None:
        return {}
    if opposite is None or is_numbering(opposite):
        if len(labels) == size and not any(label.isdigit() for label in labels):
            return {}
        opposite = ()
    variables = find(without_numbers(opposite) or opposite, labels) if opposite else None
    numbered = any(bare(label).isdigit() for label in labels)
    return {
        i: label
        for i, label in enumerate(labels)
        if statistic_of(label) and (variables is None or variables[i] is None or numbered)
    }


def line_values(line: Block, k: int) -> Array:
    """Return the numbers of one row or column of statistics."""
    line.require()
    if line.values.size != k or (line.values.min() < 0 and not _is_mean(line)):
        raise InputError(
            f"{line.source} needs a Mean, and an SD that is not negative, for each of its {k} "
            "variables. Give them, or leave the line out."
        )
    return line.values.ravel()


def _is_mean(line: Block) -> bool:
    return any(statistic_of(side[0]) == "mean" for side in (line.rows, line.columns) if side)


def plain_labels(block: Block) -> tuple[Labels | None, Labels | None]:
    """Return a matrix's labels without the numbers that tie a paper's rows to its columns."""
    rows, columns = block.rows, block.columns
    if columns and is_numbering(plain := tuple(bare(label) for label in columns)):
        columns = plain
    if rows and rows != columns:
        names = without_numbers(rows)
        if names and columns and is_numbering(("1", *map(bare, columns))):
            columns = names[1:]  # An upper triangle without its diagonal.
        rows = names or rows
    return rows, columns
