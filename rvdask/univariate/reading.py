"""The ``marginals`` option as one entry for each variable: from Python, JSON or a table."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from rvdask.core.errors import InputError, suggestion
from rvdask.core.labels import Labels, check_unique
from rvdask.files.cells import CellGrid, RawCells, typed_grid
from rvdask.files.cells.sniff import read_text
from rvdask.files.file import File
from rvdask.files.formats import read_grid
from rvdask.files.formats.common import MAX_PARSED_BYTES
from rvdask.files.inputs import is_file_name
from rvdask.options.reading import DEFAULT_FILES, FileOptions
from rvdask.options.values import json_integer
from rvdask.univariate.families import FAMILIES, PARAMETERS, family_named
from rvdask.univariate.families.quoted import quoted_name
from rvdask.univariate.table import entries_of


@dataclass(frozen=True, eq=False)
class MarginalSpecs:
    """Distributions, families' names or mappings of parameters, not yet checked.

    If ``shared``, there is one entry, which serves every variable.
    """

    entries: tuple[Any, ...]
    names: Labels | None = None
    shared: bool = False


def read_marginals(value: Any, files: FileOptions = DEFAULT_FILES) -> MarginalSpecs:
    """Read a list, a mapping by name, one marginal for all, a table or a path.

    Text may also be JSON, or families' names with commas between them.

    >>> read_marginals('{"load": {"distribution": "gumbel"}, "span": "uniform"}').names
    ('load', 'span')
    """
    if isinstance(value, str) and re.match(r"\s*(\{\s*[\"}]|\[\s*[{\"\]])", value):
        return _of_object(_parsed("marginals", value))
    if isinstance(value, str) and _names_families(value):
        return _of_object(value.split(",") if "," in value else value)
    if isinstance(value, str | os.PathLike):
        file = File.at(value, *files)
        if file.suffix == ".json":
            return _of_object(_parsed(str(file), read_text(file, MAX_PARSED_BYTES)))
        return _of_table(read_grid(file))
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        return _of_table(typed_grid("marginals", RawCells.of_frame(value)).trimmed())
    return _of_object(dict(value.items()) if hasattr(value, "iloc") else value)


def _names_families(text: str) -> bool:
    """Tell families' names from a path, and refuse text that is neither."""
    unknown = [word.strip() for word in text.split(",") if not family_named(word)]
    if unknown and not is_file_name(text) and not re.search(r"[./\\]", text):
        raise InputError(
            f"marginals names {unknown[0]!r:.60}, which is no distribution and no file."
            f"{suggestion(unknown[0], FAMILIES)} The families are {', '.join(FAMILIES)}."
        )
    return not unknown


def _parsed(source: str, text: str) -> Any:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        check_unique([key for key, _ in pairs], source)
        return dict(pairs)

    try:
        return json.loads(text, object_pairs_hook=mapping, parse_int=partial(json_integer, source))
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON: {error!s:.150}. Correct it.") from None


def _of_object(value: Any) -> MarginalSpecs:
    if isinstance(value, Mapping) and not _is_one_marginal(value):
        return _checked("marginals", tuple(value.values()), tuple(map(str, value)))
    if isinstance(value, set | frozenset):
        raise InputError("marginals is a set, which has no order. Give a list or a mapping.")
    if isinstance(value, Mapping | str) or not isinstance(value, Iterable):
        return MarginalSpecs((value,), shared=True)
    return _of_entries("marginals", tuple(value))


def _is_one_marginal(mapping: Mapping[Any, Any]) -> bool:
    """Tell ``{"lower": 0}`` from a mapping by name, even one of a variable called lower."""
    return isinstance(mapping.get("distribution"), str) or any(
        (name in PARAMETERS or quoted_name(name)) and isinstance(entry, int | float)
        for name, entry in mapping.items()
    )


def _of_entries(source: str, entries: tuple[Any, ...]) -> MarginalSpecs:
    names = [entry.get("name") if isinstance(entry, Mapping) else None for entry in entries]
    if all(name is None for name in names):
        return _checked(source, entries, None)
    if None in names:
        raise InputError(
            f"{source}: marginal number {names.index(None) + 1} has no name, though others have. "
            "Name them all, or none."
        )
    return _checked(source, entries, tuple(map(str, names)))


def _checked(source: str, entries: tuple[Any, ...], names: Labels | None) -> MarginalSpecs:
    if not entries:
        raise InputError(f"{source} holds no marginals. Give one for each variable.")
    check_unique(names or (), source)
    return MarginalSpecs(entries, names)


def _of_table(grid: CellGrid) -> MarginalSpecs:
    return _of_entries(grid.source, entries_of(grid))
