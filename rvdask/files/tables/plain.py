"""The plain lines of a text file, parsed on several cores.

pandas has to parse a file from the top, on one core. Lines without quotes can be cut into blocks,
which Arrow parses side by side. It takes only full rows whose variables hold numbers or nothing. So
from the first block that has anything else, the rest is left to pandas, and to the checks on it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from rvdask.files.formats.common import piece_rows
from rvdask.files.tables.header import Heading

#: Each thread holds a few times its block. More would outrun the one that reads the file.
_MOST_THREADS = 4
#: A block is read in this many parts, so that each stays in the cache.
_PARTS = 32
_MOST_BLOCK_CHARACTERS = 2**24


def part_characters(lines: Sequence[str], width: int) -> int:
    """Return the size of a part at which a block of such lines makes a piece of a table."""
    block = piece_rows(width) * sum(map(len, lines)) // len(lines)
    return min(block, _MOST_BLOCK_CHARACTERS) // _PARTS + 1


def plain_pieces(
    parts: Iterator[str], separator: str, heading: Heading, workers: int | None
) -> Generator[Any, None, tuple[int, list[str]]]:
    """Yield DataFrames of cells by position, from text in ``parts`` that end with their lines.

    Return the number of those rows, and the parts that were taken beyond them: none, if the whole
    text was plain.
    """
    threads, rows = min(workers or pa.cpu_count(), _MOST_THREADS), 0
    blocks = iter(lambda: list(islice(parts, _PARTS)), [])
    waiting: deque[tuple[list[str], Future[Any]]] = deque()
    with ThreadPoolExecutor(threads, "rvdask-parse") as pool:
        while True:
            # One block more than there are threads, so that none waits for the file.
            for block in islice(blocks, threads + 1 - len(waiting)):
                waiting.append((block, pool.submit(_parsed, block, separator, heading)))
            if not waiting or (piece := waiting[0][1].result()) is None:
                return rows, [part for block, _ in waiting for part in block]
            waiting.popleft()
            rows += len(piece)
            yield piece


def _parsed(block: list[str], separator: str, heading: Heading) -> Any:
    """Return a block's cells, or None if it is not plain."""
    if any('"' in part or "\0" in part for part in block) or block[0].startswith("\ufeff"):
        return None
    # Arrow reuses the pages of its own buffers, as Python would not.
    text = pa.allocate_buffer(sum(len(p if p.isascii() else p.encode()) for p in block))
    pa.FixedSizeBufferWriter(text).writelines(map(str.encode, block))
    types = {
        str(j): pa.float64() if j in heading.parsed else pa.string() for j in range(heading.width)
    }
    try:
        table = csv.read_csv(
            text,
            csv.ReadOptions(use_threads=False, block_size=2**20, column_names=list(types)),
            csv.ParseOptions(delimiter=separator),
            csv.ConvertOptions(
                column_types=types,
                null_values=[""],
                strings_can_be_null=True,
                decimal_point=heading.style.decimal,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if any(pc.any(pc.is_nan(table.column(j))).as_py() for j in heading.parsed):
        return None  # Arrow has taken a word for a number.
    piece = table.to_pandas(use_threads=False).set_axis(range(heading.width), axis=1)
    for j in set(piece.columns) - heading.parsed:
        piece[j] = piece[j].astype(object).fillna(np.nan)
    return piece
