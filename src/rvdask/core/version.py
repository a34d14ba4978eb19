"""The version of this package, and of what its results depend on."""

import sys
from functools import cache
from pathlib import Path

from rvdask.core.imports import imported

__version__ = "0.2.0"


def library_versions() -> dict[str, str]:
    """Return the versions of Python, of rvdask, and of the numerical libraries in use."""
    modules = filter(None, map(imported, ("numpy", "scipy", "numba", "dask")))
    versions = {module.__name__: module.__version__ for module in modules}
    return {"rvdask": __version__, "python": sys.version.split()[0], **versions}


@cache
def source_digest() -> str:
    """Return a digest of the package's code, and of the tables that its kernels hold."""
    import hashlib

    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.txt")], key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def build() -> str:
    """Return the version with a digest of the source, which tells two checkouts apart."""
    return f"{__version__} ({source_digest()})"
