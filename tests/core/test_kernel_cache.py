"""Compiled kernels are cached, but never stale, and never the cause of a failure."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rvdask

pytestmark = pytest.mark.slow

INNER = "from rvdask.core.jit import inline\n\n@inline\ndef inner():\n    return {}\n"
OUTER = (
    "from rvdask.core.jit import kernel\nfrom rvdask.inner import inner\n\n"
    "@kernel\ndef outer():\n    return inner()\n"
)
CALL = "from rvdask.outer import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with a kernel that inlines a function of another file."""
    copy = tmp_path / "rvdask"
    shutil.copytree(Path(rvdask.__file__).parent, copy, ignore=shutil.ignore_patterns("__pyc*"))
    (copy / "inner.py").write_text(INNER.format(1))
    (copy / "outer.py").write_text(OUTER)
    return copy


def value_and_hits(package, before=""):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment["PYTHONPATH"] = str(package.parent)
    command = [sys.executable, "-B", "-P", "-c", before + CALL]
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return tuple(map(int, printed.stdout.split()))


def test_a_change_to_an_inlined_function_is_compiled(package):
    assert value_and_hits(package) == (1, 0)
    (package / "jobfile.py").write_text((package / "jobfile.py").read_text() + "# Of no concern.\n")
    assert value_and_hits(package) == (1, 1)
    (package / "inner.py").write_text(INNER.format(2))
    assert value_and_hits(package) == (2, 0)
    assert len(list(package.rglob("outer*.nb?"))) == 2  # The old index and code are gone.


def test_a_full_quota_or_a_torn_cache_only_costs_compiling(package):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    assert value_and_hits(package, no_room) == (1, 0)
    assert value_and_hits(package) == (1, 0)
    for suffix in ("nbi", "nbc"):
        next(package.rglob(f"outer*.{suffix}")).write_bytes(b"")
        assert value_and_hits(package) == (1, 0)
    assert value_and_hits(package) == (1, 1)
