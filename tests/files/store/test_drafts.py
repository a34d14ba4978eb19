"""The hidden draft of a file goes with the next run once its writer is dead, and not before."""

import errno
import fcntl
import signal
import tempfile

import numpy as np
import pytest
from processes import Run, at

import rvdask
from rvdask.files.destination import whole_file
from rvdask.files.file import File


@pytest.mark.parametrize("name", ["s[1].csv", "s.rvd"])
def test_a_retry_removes_the_draft_of_a_killed_run(cli, tmp_path, name):
    words = "generate", "-n", 9, "-k", 2, "-o", tmp_path / name
    assert (
        Run(*words, first=at("rvdask.files.destination:flush_to_disk")).end().code
        == -signal.SIGKILL
    )
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    assert cli(*words).code == 0
    assert list(tmp_path.iterdir()) == [tmp_path / name]


def test_a_retry_removes_the_draft_of_a_killed_upload(tmp_path, monkeypatch):
    drafts = tmp_path / "temporary"
    drafts.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(drafts))
    url, kill = f"local://{tmp_path}/s.csv", at("rvdask.files.destination:_put_and_rename")
    Run("generate", "-n", 9, "-k", 2, "-o", url, first=(killed_in, str(drafts), *kill)).end()
    assert [draft.stat().st_mode & 0o777 for draft in drafts.glob(".*.partial")] == [0o600]
    rvdask.generate(9, k=2, out=url)
    assert not list(drafts.iterdir())


def killed_in(folder, arrange, *arguments):
    tempfile.tempdir = folder
    arrange(*arguments)


@pytest.mark.parametrize("has_locks", [True, False])
def test_the_draft_of_a_live_writer_stays(tmp_path, monkeypatch, has_locks):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", no_locks)
    path = tmp_path / "s.npy"
    with whole_file(File(str(path)), overwrite=True) as stream:
        np.save(stream, [1, 2])
        rvdask.generate(9, k=2, out=path)
    assert list(np.load(path)) == [1, 2]
    assert list(tmp_path.iterdir()) == [path]
