"""Inside a run: numbering its steps of I/O, and making a fault at one of them.

A step is a call to the system that names a watched file, or a call of s3fs. Both are caught
below rvdask, so none of its code is left out.
"""

import asyncio
import errno
import os
import resource
import signal
import sys
import threading
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import count

import fsspec.asyn
from aiobotocore.httpsession import AIOHTTPSession

READ, WRITE, MOVE, GET, PUT, DELETE = "read", "write", "move", "get", "put", "delete"
LOCAL, REMOTE = {READ, WRITE, MOVE}, {GET, PUT, DELETE}
CHANGES = {WRITE, MOVE, PUT, DELETE}

_EVENTS = dict.fromkeys(["os.listdir", "os.scandir"], READ)
_EVENTS |= dict.fromkeys(["os.mkdir", "os.rmdir", "os.rename", "os.link", "os.remove"], MOVE)
_CALLS = dict.fromkeys(["_pipe_file", "_put_file", "_cp_file"], PUT) | {"_rm_file": DELETE}
#: How the next request of this call of s3fs fails, if it does.
_once = ContextVar("once", default=())


@dataclass(frozen=True)
class Fault:
    """What happens at step number ``step`` of those that are of the ``kinds``."""

    name: str
    step: int = 0
    kinds: frozenset = frozenset()
    way: str = ""


@dataclass
class Injector:
    """``bad_servers`` gives a URL for each way in which a request can fail."""

    fault: Fault
    watched: str
    bad_servers: dict
    parent: object
    seen: list = field(default_factory=list)
    _numbers: count = field(default_factory=count)
    _lasting: bool = False

    def install(self):
        sys.addaudithook(self._audit)
        self._fsync, os.fsync = os.fsync, self._flush
        self._sync, fsspec.asyn.sync = fsspec.asyn.sync, self._call
        self._submit, asyncio.run_coroutine_threadsafe = asyncio.run_coroutine_threadsafe, self._put
        send = AIOHTTPSession.send
        AIOHTTPSession.send = lambda session, request: self._send(send, session, request)

    def _audit(self, event, arguments):
        if event == "open":
            kind = WRITE if arguments[2] & (os.O_WRONLY | os.O_RDWR) else READ
        elif (kind := _EVENTS.get(event)) is None:
            return
        path = str(arguments[0])
        within_folder = kind == MOVE and not path.startswith("/")  # As `shutil.rmtree` names them.
        if within_folder or path.startswith(self.watched):
            self._local_step(kind, path)

    def _flush(self, descriptor):
        self._local_step(MOVE, "a flush")
        self._fsync(descriptor)

    def _local_step(self, kind, what):
        name, way = self.fault.name, self.fault.way
        is_due = self._is_due(kind, what)
        if is_due and way == "short write":  # The system itself cuts every later write short.
            resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
        elif is_due and name in ("full disk", "outage"):
            self._lasting = True
        elif is_due and name != "failed request":
            self._interrupt()
        if way == "ENOSPC" and self._lasting and kind == WRITE:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if way in ("EIO", "ESTALE") and (is_due or self._lasting):
            raise OSError(getattr(errno, way), os.strerror(getattr(errno, way)))

    def _call(self, loop, function, *arguments, **options):
        is_due = self._remote_step(getattr(function, "__name__", ""), arguments[:1])
        try:
            return self._sync(loop, function, *arguments, **options)
        finally:
            if is_due and self.fault.name == "frozen writer":
                self._interrupt()

    def _put(self, coroutine, loop):
        """Catch a put, which rvdask hands straight to the event loop."""
        if coroutine.__name__ == "_pipe_file":
            self._remote_step("_pipe_file", coroutine.cr_frame.f_locals["path"])
        return self._submit(coroutine, loop)

    def _remote_step(self, call, path):
        if "beat" in threading.current_thread().name:  # A lease's steps depend on the clock.
            return False
        name, is_due = self.fault.name, self._is_due(_CALLS.get(call, GET), f"{call} {path}")
        _once.set([self.fault.way] if is_due and name.endswith("request") else ())
        if is_due and name in ("full disk", "outage"):
            self._lasting = True
        elif is_due and name in ("kill", "stop", "two writers"):
            self._interrupt()
        return is_due

    async def _send(self, send, session, request):
        """Send a request that is to fail to a server that fails it."""
        way = _once.get().pop() if _once.get() else None
        if self._lasting and (self.fault.name == "outage" or request.method == "PUT"):
            way = self.fault.way
        if way == "answer lost":
            await (await send(session, request)).content
            request.body, way = None, "reset"
            request.headers["Content-Length"] = "0"
        if way in self.bad_servers:
            request.url = self.bad_servers[way]
        return await send(session, request)

    def _is_due(self, kind, what):
        self.seen.append(kind)
        if kind not in self.fault.kinds or next(self._numbers) != self.fault.step:
            return False
        self.parent.send(("landed", f"{kind} {what}", not CHANGES.isdisjoint(self.seen[:-1])))
        return True

    def _interrupt(self):
        if self.fault.name == "two writers":
            self.parent.recv()
        else:
            os.kill(os.getpid(), getattr(signal, self.fault.way))
