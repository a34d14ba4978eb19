"""From what a user calls a store to the backend that holds it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rvdask.core.errors import InputError
from rvdask.core.text import is_url
from rvdask.store.backend import Backend
from rvdask.store.local import Folder
from rvdask.store.remote import Bucket


def absolute(location: str) -> str:
    """Return a location that means the same in every working directory."""
    if is_url(location):
        return location.rstrip("/")
    return str(Path(location.removeprefix("file://")).expanduser().resolve())


def locate(location: str, storage_options: Mapping[str, Any] | None = None) -> Backend:
    """Return the backend of a path or a URL."""
    if is_url(location):
        return Bucket(location, storage_options or {})
    try:
        return Folder(location.removeprefix("file://"))
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot use the path {location}: {error}") from None
