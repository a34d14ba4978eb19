"""Parsing a user's options. Nothing heavy is imported here, so that ``--help`` is quick."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from rvdask.core.interchange import is_arrow
from rvdask.options import Options, parsing, values

if TYPE_CHECKING:
    from rvdask.files.file import File
    from rvdask.files.store.saved import SavedSample


def parse(given: Mapping[str, object]) -> Options:
    """Check a user's options, and attach the function that opens any recipe that they name.

    ``given`` may also hold ``job``, the location that they were read from.
    """
    # The input stays as it is, since the result comes back in its kind.
    given = {name: v if name == "input" else _from_arrow(v) for name, v in given.items()}
    options = parsing.parse({name: value for name, value in given.items() if name != "job"})
    if options.has("out", "checkpoint", "html"):
        from rvdask.pipeline.overlap import check_outputs

        check_outputs(options, values.PATH.parse("job", given["job"]) if "job" in given else None)
    return options.replaced(open_recipe=_open_recipe)


def _from_arrow(value: object) -> object:
    """Turn polars' and pyarrow's data into pandas' and NumPy's, also among a group's options."""
    if type(value) is dict:
        return {name: _from_arrow(entry) for name, entry in value.items()}
    if value is None or not is_arrow(value):
        return value
    from rvdask.files.arrow import to_pandas

    return to_pandas(value)


def _open_recipe(file: File) -> SavedSample:
    from rvdask.pipeline.recipes import open_recipe

    return open_recipe(file)
