"""What every run is forked from: a process that has loaded all that a run needs."""

import asyncio
import gc
import io
import os
import sys
import tempfile
import threading
from contextlib import nullcontext, redirect_stderr, redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import aiobotocore.session
import botocore.loaders
import s3fs  # noqa: F401

from benchmarks.faults.jobs import Job, table
from benchmarks.faults.steps import Injector
from rvdask.cli import main as cli
from rvdask.core import layout
from rvdask.estimates import checkpoint
from rvdask.files import destination
from rvdask.files.store import encoding
from rvdask.pipeline import to_store


def _ignorable_guard(document, **state):
    return document | {encoding.GUARD: {"must_understand": False, **state}}


def _in_place(model, old, options, claim, engine):
    return to_store._write(model, partial(to_store.Writer, claim, old), claim, engine)


def _no_draft(file, path, overwrite):
    path.parent.mkdir(exist_ok=True)
    return path.open("wb")


#: Deliberate mistakes, each of which the checks must catch.
BREAKS = {
    "no-guard": (encoding, "guarded", _ignorable_guard),
    "in-place": (to_store, "_replace", _in_place),
    "no-draft": (destination, "_renamed", _no_draft),
    "no-checksum": (checkpoint, "zlib", SimpleNamespace(crc32=lambda body: 0)),
}


def run(words, environment, injection, broken, parent):
    """Run a command line under a fault, and tell the parent how it ended."""
    os.environ.update(environment)
    tempfile.tempdir = environment["TMPDIR"]
    if broken:
        setattr(*BREAKS[broken])
    injector = Injector(*injection, parent)
    injector.install()
    sys.argv[1:], out, sys.stderr = words, io.StringIO(), io.StringIO()
    cli.claim_standard_output = lambda: nullcontext(out)  # A file could be cut short by a fault.
    try:
        cli.main()
    finally:
        parent.send(("ended", out.getvalue(), sys.stderr.getvalue(), injector.seen))


async def _load_s3():
    """Make one client, which sends nothing, and keep the megabytes of JSON that it parses."""
    load = cache(botocore.loaders.JSONFileLoader().load_file)
    botocore.loaders.JSONFileLoader.load_file = staticmethod(load)
    keys = {"aws_access_key_id": "none", "aws_secret_access_key": "none"}
    async with aiobotocore.session.get_session().create_client("s3", "us-east-1", **keys) as client:
        client.get_paginator("list_objects_v2")


def _warm_up():
    # Tasks of a few small chunks, so that a small sample has several, on several threads.
    layout.CHUNK_BYTES = 2**11
    asyncio.run(_load_s3())
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        Path(folder, "table.csv").write_bytes(table())
        jobs = [Job("generate", f"{folder}/0.zarr"), Job("correct", f"{folder}/1.zarr")]
        jobs += [Job("export", f"{folder}/a{suffix}") for suffix in (".csv", ".npy")]
        with redirect_stderr(io.StringIO()) as errors:
            for job in jobs:
                assert not cli.invoke(job.words(folder)), errors.getvalue()
            estimate = "estimate --model 1,1 -k 2 --quantiles 0.9 --max-calls 512"
            assert not cli.invoke(estimate.split()), errors.getvalue()
    with suppress(ImportError):
        import pyarrow.parquet  # noqa: F401
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join(5)
        assert not thread.is_alive(), f"A process cannot be forked safely while it has {thread}."
    gc.freeze()


_warm_up()
