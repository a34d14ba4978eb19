"""Real processes for the tests: runs that can be stopped at a chosen step, and servers.

Everything listens on 127.0.0.1 alone.
"""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace

import psutil

from rvdask.cli.main import main

HOST = "127.0.0.1"
#: Only a broken test waits this long.
DEADLINE = 120

# A run forks from a process that has imported the libraries, which are most of a short run.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "rvdask.cli.main",
        "rvdask.cli.summary",
        "rvdask.pipeline.execute",
        "rvdask.pipeline.to_store",
        "rvdask.files.store.local",
        "rvdask.files.store.remote",
        "rvdask.core.jit_cache",
        "rvdask.engine.threads",
        "rvdask.kinds.normal",
        "rvdask.engine.cluster",
        "distributed.cli.dask_scheduler",
        "distributed.cli.dask_worker",
        "numba",
        "s3fs",
    ]
)


def wait_until(condition, what):
    deadline = time.monotonic() + DEADLINE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.02)
    return result


def free_ports(number):
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server((HOST, 0))) for _ in range(number)]
        return [server.getsockname()[1] for server in servers]


def at(step, send=signal.SIGKILL, call=1, naming="", after=False):
    """Return what makes a run signal itself at one call of ``step``, a ``module:name``.

    Only the calls count that have ``naming`` in an argument.
    """
    return _signal_at, step, send, call, naming, after


def _signal_at(step, send, call, naming, after):
    module, _, path = step.partition(":")
    owner, _, name = path.rpartition(".")
    owner = resolve_name(f"{module}:{owner}")
    original, calls = getattr(owner, name), count(1)

    def patched(*arguments, **options):
        texts = (str(value) for value in arguments if isinstance(value, str | Path))
        due = (not naming or any(naming in text for text in texts)) and next(calls) == call
        if due and not after:
            os.kill(os.getpid(), send)
        result = original(*arguments, **options)
        if due and after:
            os.kill(os.getpid(), send)
        return result

    setattr(owner, name, patched)


class Run:
    """A command line with ``--json``, in a process of its own.

    ``first`` is a function and its arguments, to be called in that process beforehand.
    """

    def __init__(self, *arguments, first=None):
        self._folder = tempfile.TemporaryDirectory()
        words = [*map(str, arguments), "--json"]
        settings = words, first, dict(os.environ), self._folder.name
        self._process = _CONTEXT.Process(target=_run, args=settings, daemon=True)
        self._process.start()

    def send(self, number):
        os.kill(self._process.pid, number)

    def paused(self):
        """Wait until the run has stopped itself with SIGSTOP."""
        process = psutil.Process(self._process.pid)
        wait_until(lambda: process.status() == psutil.STATUS_STOPPED, "the run to pause")
        return self

    def end(self):
        """Wait for the run, and give its code, out, err and json."""
        self._process.join(DEADLINE)
        hung = self._process.is_alive()
        self._process.kill()
        with self._folder as folder:
            out, err = (Path(folder, name).read_text() for name in ("out", "err"))
        assert not hung, f"The run hangs.\n{err}"
        parsed = json.loads(out) if out else None
        return SimpleNamespace(code=self._process.exitcode, out=out, err=err, json=parsed)


def _run(words, first, environment, folder):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), descriptor)
    if first:
        first[0](*first[1:])
    sys.argv[1:] = words
    main()


class Server:
    """A program that runs in a folder of its own, and logs there."""

    def __init__(self, command, folder, **environment):
        folder.mkdir(parents=True, exist_ok=True)
        self._log, self._command = folder / "log", command
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [*map(str, command)],
                cwd=folder,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def log(self):
        return self._log.read_text()

    @property
    def is_alive(self):
        return self.process.poll() is None

    def ready_when(self, condition):
        def ready():
            assert self.is_alive, self.log
            return condition()

        wait_until(ready, self._command)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()


class ForkedDask(Server):
    """A ``dask`` command that is forked, and so does not import its libraries again."""

    def __init__(self, words, folder):
        folder.mkdir(parents=True)
        self._log, self._command = folder / "log", [*map(str, words)]
        self._log.touch()
        settings = self._command, dict(os.environ), folder
        self.process = _CONTEXT.Process(target=_run_dask, args=settings, daemon=True)
        self.process.start()

    @property
    def is_alive(self):
        return self.process.is_alive()

    def kill(self):
        self.process.kill()
        self.process.join()


def _run_dask(words, environment, folder):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for descriptor in 1, 2:
        os.dup2(os.open("log", os.O_WRONLY | os.O_APPEND), descriptor)
    resolve_name(f"distributed.cli.dask_{words[0]}:main")(words[1:])


class DaskCluster:
    """``dask scheduler`` and ``dask worker``, each in another working directory."""

    def __init__(self, folder):
        self._folder, self._names, self.workers = folder, count(), []
        self.file = folder / "scheduler.json"
        port, dashboard = free_ports(2)
        self.address = f"tcp://{HOST}:{port}"
        flags = "--port", port, "--dashboard-address", f"{HOST}:{dashboard}"
        self.scheduler = self._start("scheduler", *flags, "--scheduler-file", self.file)
        self.scheduler.ready_when(self.file.exists)

    def add_workers(self, number=1, **environment):
        """Start single-thread workers, with no nanny to bring them back, and wait for them."""
        flags = "--no-nanny", "--nthreads", 1, "--dashboard-address", f"{HOST}:0"
        flags += "--local-directory", "."
        new = [self._start("worker", self.address, *flags, **environment) for _ in range(number)]
        self.workers += new
        return [worker.ready_when(lambda w=worker: "Registered to" in w.log) for worker in new]

    def remove(self, *workers):
        """Kill workers, and wait until the scheduler knows it."""
        living = [worker for worker in workers if worker.is_alive]
        expected = self.scheduler.log.count("Remove worker") + len(living)
        for worker in workers:
            worker.kill()
            self.workers.remove(worker)
        self.scheduler.ready_when(lambda: self.scheduler.log.count("Remove worker") >= expected)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for server in (*self.workers, self.scheduler):
            server.kill()

    def _start(self, role, *flags, **environment):
        words = role, *flags, "--host", HOST, "--no-dashboard"
        folder = self._folder / f"{role}-{next(self._names)}"
        if environment:  # It may decide what is imported.
            return Server((sys.executable, "-m", "dask", *words), folder, **environment)
        return ForkedDask(words, folder)


class S3Server:
    """SeaweedFS: its storage, and the S3 server in front, which can be killed and started."""

    KEY, SECRET, BUCKET = "DUMMYKEY7Q2", "dummy-secret-5XW9", "samples"

    def __init__(self, folder):
        self._folder, self._servers = folder, {}
        ports = iter(free_ports(8))
        parts = "master", "volume", "filer", "s3"
        self._ports = {part: (next(ports), next(ports)) for part in parts}  # HTTP and gRPC.
        self.endpoint = f"http://{HOST}:{self._ports['s3'][0]}"
        self.options = {"endpoint_url": self.endpoint, "key": self.KEY, "secret": self.SECRET}
        identity = {
            "name": "tests",
            "credentials": [{"accessKey": self.KEY, "secretKey": self.SECRET}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))

    @property
    def files(self):
        import s3fs

        return s3fs.S3FileSystem(use_listings_cache=False, max_concurrency=1, **self.options)

    def start_storage(self):
        flags = {
            "dir": ".",
            "ip": HOST,
            "master.telemetry": "false",
            "master.raftHashicorp": "true",
            "volume.minFreeSpace": 0,
            "filer": "true",
            "filer.localSocket": "filer.sock",
        }
        for part in ("master", "volume", "filer"):
            flags[f"{part}.port"], flags[f"{part}.port.grpc"] = self._ports[part]
        self._weed("server", flags, self._ports["filer"][1])

    def start(self):
        flags = {
            "filer": "{}:{}.{}".format(HOST, *self._ports["filer"]),
            "config": "s3.json",
            "localSocket": "s3.sock",
            "port.iceberg": 0,
        }
        flags["port"], flags["port.grpc"] = self._ports["s3"]
        self._weed("s3", flags, flags["port"]).ready_when(self._stores)

    def kill(self):
        self._servers["s3"].kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for server in self._servers.values():
            server.kill()
        for part, (_, port) in self._ports.items():  # No flag says where these sockets go.
            Path(f"/tmp/seaweedfs-{part}-grpc-{port}.sock").unlink(missing_ok=True)

    def _weed(self, role, flags, port):
        def listens():
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        words = (f"-{name}={value}" for name, value in flags.items())
        command = "weed", "-logdir=.", role, f"-ip.bind={HOST}", *words
        self._servers[role] = Server(command, self._folder, WEED_MASTER_VOLUME_GROWTH_COPY_1="1")
        return self._servers[role].ready_when(listens)

    def _stores(self):
        try:
            self.files.makedirs(self.BUCKET, exist_ok=True)
            for _ in range(2):  # A new master takes one object, then warms up for 15 s.
                self.files.pipe_file(f"{self.BUCKET}/ready", b"yes")
        except OSError:
            return False
        return True
