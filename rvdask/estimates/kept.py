"""A page holds its estimate's record, so that an estimate of other inputs cannot replace it."""

from __future__ import annotations

import html
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rvdask.core.errors import InputError
from rvdask.estimates.record import changes
from rvdask.files.file import File
from rvdask.reports.result import earlier_page

_RECORD = re.compile(r'<meta name="rvdask-record" content="([^"]*)">')


def check_kept_page(
    path: str | os.PathLike[str], record: Mapping[str, Any], overwrite: bool
) -> File:
    """Return the file for a page. One of another model, inputs or key is not replaced."""
    file, page = earlier_page(path)
    if page and not overwrite and (reason := _difference(page, record)):
        raise InputError(
            f"{file} is kept, since {reason}. Give another name, or overwrite=True (--overwrite)."
        )
    return file


def _difference(page: str, record: Mapping[str, Any]) -> str | None:
    if found := _RECORD.search(page):
        with suppress(ValueError, KeyError, TypeError):  # It was edited.
            differing = changes(json.loads(html.unescape(found[1])), record)
            return f"this estimate differs in its {' and '.join(differing)}" if differing else None
    return "it does not say what it was made from"
