"""What every run is forked from: a process that has loaded all that a run needs."""

import gc
import io
import os
import sys
import tempfile
import threading
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path

import botocore.loaders
import botocore.session
import s3fs  # noqa: F401

from benchmarks.faults.jobs import FORMATS, Job, write_table
from benchmarks.faults.steps import Injector
from rvdask.cli.main import invoke, main
from rvdask.core import layout
from rvdask.io import destination
from rvdask.pipeline import to_store
from rvdask.store import encoding


def _ignorable_guard(document, **state):
    return document | {encoding.GUARD: {"must_understand": False, **state}}


#: Deliberate mistakes, each of which the checks must catch.
BREAKS = {
    "no-guard": (encoding, "guarded", _ignorable_guard),
    "in-place": (to_store, "_must_replace_in_place", lambda *_: True),
    "no-draft": (destination, "_renamed", lambda _, path, *__: path.open("wb")),
}


def run(words, environment, injection, broken, parent):
    """Run a command line under a fault, and tell the parent how it ended."""
    os.environ.update(environment)
    tempfile.tempdir = environment["TMPDIR"]
    if broken:
        setattr(*BREAKS[broken])
    injector = Injector(*injection, parent)
    injector.install()
    sys.argv[1:], sys.stdout, sys.stderr = words, io.StringIO(), io.StringIO()
    try:
        main()
    finally:
        parent.send(("ended", sys.stdout.getvalue(), sys.stderr.getvalue(), injector.seen))


def _warm_up():
    # Tasks of a few small chunks, so that a small sample has several, on several threads.
    layout.CHUNK_BYTES = 2**11
    # Each S3 client would parse the same megabytes of JSON.
    files = botocore.loaders.JSONFileLoader
    files.load_file = lambda _, path, load=cache(files().load_file): load(path)
    settings = {"aws_access_key_id": "none", "aws_secret_access_key": "none"}
    botocore.session.Session().create_client("s3", "us-east-1", **settings)  # It sends nothing.
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        write_table(Path(folder))
        jobs = [Job("generate", f"{folder}/0.zarr"), Job("correct", f"{folder}/1.zarr")]
        jobs += [Job("export", f"{folder}/a{suffix}") for suffix in FORMATS[:2]]
        with redirect_stderr(io.StringIO()) as errors:
            for job in jobs:
                assert not invoke(job.words(Path(folder), folder)), errors.getvalue()
    with suppress(ImportError):
        import pyarrow.parquet  # noqa: F401
    assert threading.active_count() == 1, "A process with threads cannot be forked safely."
    gc.freeze()


_warm_up()
