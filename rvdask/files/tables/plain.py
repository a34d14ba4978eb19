"""The plain start of a long text file, parsed on several cores.

pandas has to parse a file from the top, on one core. Lines without quotes can be cut into blocks,
which Arrow parses side by side. It takes only full rows whose variables hold numbers or nothing. So
from the first block that has anything else, the rest is left to pandas, and to the checks on it.
"""

from __future__ import annotations

from codecs import BOM_UTF8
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
    parts: Iterator[str], separator: str, heading: Heading
) -> Generator[Any, None, tuple[int, Iterator[str]]]:
    """Yield DataFrames of cells by position, from text in ``parts`` that end with their lines.

    Return the number of those rows, and the parts that were taken beyond them. These include a
    last, short block, so a short file is left whole.
    """
    threads, rows = min(pa.cpu_count(), _MOST_THREADS), 0
    waiting: deque[tuple[list[bytes], Future[Any]]] = deque()
    block = [part.encode() for part in islice(parts, _PARTS)]
    with ThreadPoolExecutor(threads, "rvdask-parse") as pool:
        while True:
            while len(block) == _PARTS and len(waiting) < threads:
                waiting.append((block, pool.submit(_parsed, block, separator, heading)))
                block = [part.encode() for part in islice(parts, _PARTS)]
            if not waiting or (piece := waiting[0][1].result()) is None:
                left = [*(each for each, _ in waiting), block]
                return rows, (part.decode() for each in left for part in each)
            waiting.popleft()
            rows += len(piece)
            yield piece


def _parsed(block: list[bytes], separator: str, heading: Heading) -> Any:
    """Return a block's cells, or None if it is not plain."""
    if any(b'"' in part or b"\0" in part for part in block) or block[0].startswith(BOM_UTF8):
        return None
    text = pa.allocate_buffer(sum(map(len, block)))  # Arrow reuses its pages, as Python would not.
    pa.FixedSizeBufferWriter(text).writelines(block)
    types = {
        str(j): pa.float64() if j in heading.parsed else pa.string() for j in range(heading.width)
    }
    try:
        table = csv.read_csv(
            text,
            csv.ReadOptions(use_threads=False, block_size=2**22, column_names=list(types)),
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
