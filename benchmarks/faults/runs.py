"""Starting runs, each a real process that is forked from a warm one."""

import json
import multiprocessing
import os
import threading
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait

from benchmarks.faults.steps import Fault

#: A run that takes longer than this many seconds hangs. On a busy machine, one may take 100.
LIMIT = 300
NO_FAULT = Fault("none")

_CONTEXT = multiprocessing.get_context("forkserver")
#: Starting a process polls all the others, and an exit code that two threads read is lost.
_POLLING = threading.Lock()


class HangError(Exception):
    """A run neither ended nor reached its fault."""


@dataclass(frozen=True)
class Launcher:
    """What the runs in one place have in common."""

    place: object
    scratch: object
    bad_servers: dict
    broken: str | None

    def start(self, job, fault=NO_FAULT):
        words = job.words(f"{self.place.root}/sources")
        if self.place.options:
            words += ["--storage-options", json.dumps(self.place.options)]
        watched = self.scratch / "watched"
        environment = {"TMPDIR": str(watched / "drafts")}
        if fault is not NO_FAULT:
            environment["RVDASK_TIMEOUT"] = str(self.place.timeout)
        return Run(job, words, environment, (fault, str(watched), self.bad_servers), self.broken)


class Run:
    def __init__(self, job, *settings):
        self.job, self.out, self.err, self.steps = job, "", "", []
        #: The step at which the fault landed, and whether the run had changed anything by then.
        self.landed, self.had_begun = None, False
        self._link, theirs = _CONTEXT.Pipe()
        _CONTEXT.set_forkserver_preload(["benchmarks.faults.warm"])
        self._process = _CONTEXT.Process(target=_run, args=(*settings, theirs), daemon=True)
        with _POLLING:
            self._process.start()
        theirs.close()

    def reach_fault(self):
        """Wait until the fault has landed, or the run has ended."""
        while not self.landed and self._listen():
            pass
        return self

    def release(self):
        """Let a run go on that waits at its step for a second writer."""
        if self.landed:
            self._link.send(None)

    @property
    def is_running(self):
        return not (self._link.poll() or wait([self._process.sentinel], 0))

    def send(self, number):
        with suppress(ProcessLookupError):  # It has ended by itself.
            os.kill(self._process.pid, number)

    def end(self):
        while self._listen():
            pass
        wait([self._process.sentinel])
        with _POLLING:
            self.code = self._process.exitcode
        return self

    def _listen(self):
        if not self._link.poll(LIMIT):
            self._process.kill()
            raise HangError(f"a run did not end within {LIMIT} s")
        try:
            event, *details = self._link.recv()
        except (EOFError, ConnectionResetError):
            return False
        if event == "landed":
            self.landed, self.had_begun = details
        else:
            self.out, self.err, self.steps = details
        return True


def _run(*settings):
    from benchmarks.faults.warm import run

    run(*settings)
