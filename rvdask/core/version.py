"""The version of this package, and of what its results depend on."""

import re
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from rvdask.core.imports import imported

__version__ = "0.3.0"

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (rvdask[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def library_versions() -> dict[str, str]:
    """Return the versions of Python, of rvdask, and of the numerical libraries in use."""
    modules = filter(None, map(imported, ("numpy", "scipy", "numba", "dask")))
    versions = {module.__name__: module.__version__ for module in modules}
    return {"rvdask": __version__, "python": sys.version.split()[0], **versions}


def module_digest(module: str) -> str:
    """Return a digest of a module, of all that it imports from rvdask, and of their tables."""
    files: set[Path] = set()
    waiting = [module]
    while waiting:
        if (file := _file_of(waiting.pop())) and file not in files:
            files |= {file, *file.parent.glob("*.txt")}
            waiting += _imports_of(file)
    return _digest(files)


def build() -> str:
    """Return the version with a digest of the source, which tells two checkouts apart."""
    return f"{__version__} ({_package_digest()})"


@cache
def _package_digest() -> str:
    return _digest([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.txt")])


def _digest(files: Iterable[Path]) -> str:
    import hashlib

    digest = hashlib.sha256()
    for path in sorted(files, key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@cache
def _file_of(module: str) -> Path | None:
    stem = _PACKAGE.joinpath(*module.split(".")[1:])
    return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)


@cache
def _imports_of(file: Path) -> list[str]:
    """Return what a file imports from rvdask as it loads. A name that is no module is harmless."""
    found = _IMPORT.findall(file.read_text(encoding="utf-8"))
    modules = [module for module, _ in found]
    return modules + [f"{m}.{name}" for m, names in found for name in re.findall(r"\w+", names)]
