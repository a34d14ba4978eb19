"""Folders on file systems that cannot be mounted here, as their manuals describe them."""

import errno
import fcntl
import multiprocessing
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from processes import DEADLINE, wait_until
from stores import SMALL, bits, command, undisturbed

import rvdask
from rvdask.files import disk
from rvdask.files.store import local
from rvdask.files.store.locate import locate


def failing_with(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_smb_lets_nobody_else_read_a_locked_file(out, monkeypatch):
    def opening(path, *arguments, **options):
        file = plain_open(path, *arguments, **options)
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise PermissionError(errno.EACCES, "Permission denied") from None
        return file

    expected, plain_open = undisturbed(SMALL), open
    monkeypatch.setattr(local, "open", opening, raising=False)
    with locate(str(out)).claim(), pytest.raises(PermissionError):
        local.open(out / "_rvdask/claim")
    rvdask.generate(**SMALL, out=out)
    assert bits(out) == expected


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(out, monkeypatch, number):
    expected = undisturbed(SMALL)
    monkeypatch.setattr(fcntl, "flock", failing_with(number))
    with pytest.warns(UserWarning, match="has no locks"):
        rvdask.generate(**SMALL, out=out)
    assert bits(out) == expected


@pytest.mark.filterwarnings("ignore:.*has no locks")
def test_without_locks_a_run_that_was_taken_over_leaves_its_successor_be(out, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing_with(524))
    first, second = locate(str(out)).claim(), locate(str(out)).claim()
    old = first.__enter__()
    with second as new:
        assert not old.holds()
        first.__exit__(None, None, None)
        assert new.holds()


def test_a_mount_with_no_flush_no_direct_writes_and_no_size(out, monkeypatch):
    job = SMALL | {"n": 50_000, "chunk_rows": 50_000}
    expected, control = undisturbed(job), fcntl.fcntl

    def without_direct(descriptor, operation, flags=0):
        is_direct = flags & getattr(os, "O_DIRECT", 0)
        return (failing_with(524) if is_direct else control)(descriptor, operation, flags)

    monkeypatch.setattr(os, "fsync", failing_with(524))
    monkeypatch.setattr(fcntl, "fcntl", without_direct)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, free=0))
    rvdask.generate(**job, out=out)
    rvdask.generate(**SMALL, out=out.with_suffix(".npy"))
    assert bits(out) == expected


def test_macos_is_asked_to_empty_the_drives_cache(out, monkeypatch):
    asked = []
    monkeypatch.setattr(disk, "sys", SimpleNamespace(platform="darwin", maxsize=sys.maxsize))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda fd, what: asked.append((os.fstat(fd).st_ino, what)))
    for place in out, out.with_suffix(".npy"):
        rvdask.generate(**SMALL, out=place)
    files = out / "samples/c/9/0", out / "zarr.json", out, out.with_suffix(".npy")
    assert {(path.stat().st_ino, 51) for path in files} <= set(asked)


def test_a_forked_child_does_not_keep_the_lock_of_a_killed_writer(out):
    context = multiprocessing.get_context("fork")
    started, ended = context.Event(), context.Event()

    def writer():
        with locate(str(out)).claim():
            if os.fork() == 0:
                started.set()
                ended.wait(DEADLINE)
            os._exit(0)

    process = context.Process(target=writer)
    process.start()
    try:
        started.wait(DEADLINE)
        wait_until(lambda: process.exitcode == 0, "the writer to die")
        rvdask.generate(**SMALL, out=out)
    finally:
        ended.set()
    assert bits(out) == undisturbed(SMALL)


def test_a_hung_mount_is_named_even_when_quiet(cli, out, monkeypatch, caplog):
    def hanging(draft, path):
        if Path(path).match("samples/c/3/0"):
            wait_until(lambda: "after 0.4 s" in caplog.text, "a second warning")
        replace(draft, path)

    replace = os.replace
    monkeypatch.setenv("RVDASK_TIMEOUT", "0.1")
    monkeypatch.setattr(os, "replace", hanging)
    ran = cli(*command(SMALL, out, quiet=True))
    assert ran.code == 0
    assert f"Still waiting, after 0.2 s, for the storage to write {out}/samples/c/3/0." in ran.err
