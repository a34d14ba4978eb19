"""The disk that holds a path, or would hold it."""

import shutil
from pathlib import Path


def nearest_existing(path: Path) -> Path:
    """Return the path, or else the first of its parents that exists."""
    return next(place for place in (path, *path.parents) if place.exists())


def free_bytes(path: Path) -> int:
    """Return the free space where a path is, or would be made."""
    return shutil.disk_usage(nearest_existing(path)).free
