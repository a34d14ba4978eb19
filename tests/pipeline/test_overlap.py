"""While one task waits for the storage, another computes, and never on more cores than allowed."""

import threading

import pytest
from numpy.testing import assert_array_equal

import rvdask
from rvdask.core.guarantee import MomentGuarantee
from rvdask.store import encoding
from rvdask.store.local import Folder

#: Three tasks of one chunk each, which is the same for both samplers.
JOB = {"n": 9_000_000, "k": 1, "seed": 1, "dtype": "float32", "chunk_rows": 3_000_000, "workers": 1}


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("rvdask_")]


@pytest.mark.parametrize("sampler", ["random", "direct"])
def test_a_chunk_is_computed_while_another_is_written(out, monkeypatch, sampler):
    write, both, arrivals = Folder.write, threading.Barrier(2, timeout=60), iter(range(99))

    def held(self, key, content):
        if key.startswith("samples/c/") and next(arrivals) < 2:
            both.wait()  # Only a second chunk, computed meanwhile, lets the first go on.
        write(self, key, content)

    monkeypatch.setattr(Folder, "write", held)
    stored = rvdask.generate(**JOB, sampler=sampler, out=out)
    assert next(arrivals) == 3
    assert_array_equal(stored[-9:], rvdask.generate(**JOB, sampler=sampler)[-9:])
    assert rvdask.verify(out).ok


def test_one_worker_computes_one_chunk_at_a_time(out, monkeypatch):
    summarise, seal, computing, most = MomentGuarantee.summarise, encoding.seal, set(), []

    def begun(self, block):
        computing.add(threading.get_ident())
        most.append(len(computing))
        return summarise(self, block)

    def ended(content):
        computing.discard(threading.get_ident())
        return seal(content)

    monkeypatch.setattr(MomentGuarantee, "summarise", begun)
    monkeypatch.setattr(encoding, "seal", ended)
    rvdask.generate(**JOB, out=out)
    assert set(most) == {1}


def test_a_task_that_fails_while_computing_stops_those_that_wait_for_its_core(out, monkeypatch):
    monkeypatch.setattr(MomentGuarantee, "violation", lambda *_: "a value is wrong")
    before = our_threads()
    with pytest.raises(rvdask.StoreError, match="a value is wrong"):
        rvdask.generate(**JOB, out=out)
    assert our_threads() == before
