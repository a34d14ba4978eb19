"""Saving the page of a report or an estimate, without replacing any other kind of file."""

from __future__ import annotations

import os
from pathlib import Path

from rvdask.core.errors import InputError
from rvdask.files.destination import check_destination, whole_file
from rvdask.files.file import File

#: How every page begins, and so how an earlier one is told from a file that must be kept.
_PROLOGUE = '<!DOCTYPE html>\n<html lang="en" data-generator="rvdask">\n'


def saved_page(content: str, file: File | None) -> str:
    """Return the whole page of a head and a body, and save it if there is a file."""
    page = _PROLOGUE + content
    if file:
        with whole_file(file, overwrite=True) as stream:
            stream.write(page.encode())
    return page


def earlier_page(path: str | os.PathLike[str]) -> tuple[File, str]:
    """Return the file for a page, and the page of ours that it holds, if any.

    A place that holds anything else, or that cannot be written, is refused.
    """
    file = File(os.fspath(path))
    if file.remote:
        raise InputError(f"A page is saved to a local file, not to {file}. Give a path.")
    check_destination(file, overwrite=True)
    if not Path(file.path).expanduser().exists():
        return file, ""
    with file.open() as stream:
        if (start := stream.read(len(_PROLOGUE))) not in (b"", _PROLOGUE.encode()):
            raise InputError(f"{file} exists, and is not an earlier report. Give another name.")
        return file, (start + stream.read()).decode(errors="replace")


def report_file(path: str | os.PathLike[str]) -> File:
    """Return the file for a report. An estimate's page may be all that is left of a long run."""
    file, page = earlier_page(path)
    if page and "<title>Report on " not in page:
        raise InputError(f"{file} is kept, since it is an estimate's page. Give another name.")
    return file
