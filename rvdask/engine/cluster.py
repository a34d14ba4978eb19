"""Running graphs on ``dask.distributed``, where each wait ends, or says what it is for."""

from __future__ import annotations

import logging
import multiprocessing
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Literal, TypeVar

import distributed
from dask.task_spec import DataNode
from distributed.comm import CommClosedError
from distributed.core import Status
from distributed.scheduler import KilledWorker, NoWorkerError

from rvdask.core.cancellation import timeout
from rvdask.core.errors import ClusterError, InputError, RvdaskError, ignored_warnings, note
from rvdask.core.version import build
from rvdask.core.watchdog import Wait, waiting_for
from rvdask.engine.graphs import Graph, call_shared, mismatch
from rvdask.engine.schedulers import is_address, is_cluster
from rvdask.engine.surroundings import is_in_task

Result = TypeVar("Result")
#: Pairs of a worker's address and the key of a task that it has been given.
_Running = set[tuple[str, Hashable]]

_POLL_SECONDS = 0.25
_CLOSING_SECONDS = 5.0
_LEAVES_WATCHED = 200
#: Tries again a task that failed to read a user's array. Our own I/O has its own retries.
_INPUT_RETRIES = 2


class Cluster:
    """A client, with a watch on its scheduler and its workers."""

    is_remote: Literal[True] = True

    def __init__(self, where: Any, workers: int) -> None:
        self._timeout = timeout()
        self._closing = ExitStack()
        # The tasks of a job that runs in a task go first, so that fewer such jobs are open at once.
        self._priority = int(is_in_task())
        self._name = where if isinstance(where, str) else "the client's scheduler"
        try:
            if is_in_task():
                self._closing.enter_context(_seceded())
            is_client = not (isinstance(where, str) or is_cluster(where))
            self._client = where if is_client else self._connect(where, workers)
            if self._client.status != "running":
                raise InputError(f"The Client is {self._client.status}. Give one that is running.")
            if self._client.asynchronous:
                raise InputError("The Client is asynchronous. Give one that blocks.")
            self._name = self._client.scheduler.address
            self._check_builds()
        except BaseException:
            self.close()
            raise

    @property
    def parallelism(self) -> int:
        return max(sum(self._ask(self._client.nthreads).values()), 1)

    def run(self, graph: Graph, keys: list[Hashable], report: Callable[[int], None]) -> list[Any]:
        """Compute some keys, telling ``report`` how many leaves are done."""
        retries = _INPUT_RETRIES if graph.has_input_graph else 0
        submit = partial(self._client.get, sync=False, retries=retries, priority=self._priority)
        with ignored_warnings("Sending large graph"):  # It is one shared node.
            futures = self._ask(partial(submit, graph.tasks, keys))
        try:
            with self._naming_failures():
                result = _in_thread(lambda: self._client.gather(futures))
                self._watch(result, graph, keys[0], report)
                return list(result.result())
        finally:
            self._cancel(futures)

    def pool(self, function: Callable[[Any], Any]) -> _ClusterPool:
        """Return a pool that runs a function on the workers."""
        return _ClusterPool(self, function)

    def check(self, probe: Callable[[], bool], what: str) -> None:
        """Refuse to start unless every worker can see something that the client has made."""
        with self._some_worker():
            seen = self._ask(lambda: self._client.run(probe, on_error="return"), timeouts=2)
        for worker, answer in seen.items():
            # An OSError is the link to a worker that has just died. The probe raises none.
            if answer is not True and not isinstance(answer, OSError):
                cause = f" ({answer})" if isinstance(answer, RvdaskError) else ""
                raise InputError(
                    f"The worker at {worker} cannot see {what}{cause}. Use a folder that every "
                    "host mounts at the same path, or an object store that all may write."
                )

    def close(self) -> None:
        self._closing.close()

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (KilledWorker, NoWorkerError) as error:
            raise ClusterError(
                "The workers kept dying, or are all gone. Look in their logs for the cause, which "
                "is often too little memory."
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise self._gone() from error

    def _cancel(self, futures: list[Any]) -> None:
        if not all(future.done() for future in futures):
            with suppress(Exception):
                _in_thread(lambda: self._client.cancel(futures)).result(_CLOSING_SECONDS)

    def _connect(self, where: Any, workers: int) -> Any:
        settings: dict[str, Any] = {"set_as_default": False, "timeout": self._timeout}
        if where == "local":
            settings["address"] = self._ask(lambda: _local_cluster(workers), timeouts=2)
            self._closing.callback(_close, settings["address"])
        elif is_cluster(where):  # It is the user's, and stays open.
            if getattr(where, "status", None) in (Status.closing, Status.closed):
                raise InputError("The cluster is closed. Give one that is running.")
            settings["address"] = where
        elif is_address(where):
            settings["address"] = where
        else:  # A batch system may start the scheduler at the same time as this job.
            path = Path(where).expanduser()
            file = f"scheduler file {path}"
            self._wait_until(path.is_file, f"the {file}", f"The {file} did not appear")
            settings["scheduler_file"] = str(path)
        client = self._ask(lambda: distributed.Client(**settings))
        self._closing.callback(_close, client)
        if where == "local":  # Ctrl-C reaches the workers too, and it is for us to stop them.
            self._ask(lambda: client.run(_ignore_interrupts))
        return client

    def _wait_until(self, condition: Callable[[], bool], what: str, failure: str) -> None:
        deadline = time.monotonic() + self._timeout
        if not condition():
            note(f"Waiting up to {self._timeout:g} s for {what}.")
        while not condition():
            if time.monotonic() > deadline:
                raise self._gave_up(failure)
            time.sleep(_POLL_SECONDS)

    @contextmanager
    def _some_worker(self) -> Iterator[None]:
        """Wait for a worker, and keep it. An adaptive cluster starts one only for a task."""
        with ExitStack() as demand:
            if not self._has_workers():
                demand.callback(self._ask(lambda: self._client.submit(int, pure=False)).release)
                self._wait_until(self._has_workers, f"a worker at {self._name}", self._no_workers)
            yield

    def _check_builds(self) -> None:
        def their_build() -> str | None:  # Nested, so that it is sent by value.
            try:
                from rvdask.core.version import build
            except ImportError:
                return None
            return build()

        with self._some_worker():
            answers = self._ask(lambda: self._client.run(their_build, on_error="ignore"))
        builds = {f"The worker at {worker}": theirs for worker, theirs in answers.items()}
        builds["The scheduler"] = self._ask(lambda: self._client.run_on_scheduler(their_build))
        for who, theirs in builds.items():
            if theirs != build():
                raise mismatch(who, theirs, build())

    def _watch(
        self, result: Future[Any], graph: Graph, root: Hashable, report: Callable[[int], None]
    ) -> None:
        """Wait for a result, while there are workers and the scheduler answers."""
        # A sample of the leaves shows the progress, at no cost to the scheduler or its log.
        step = max(graph.leaves // _LEAVES_WATCHED, 1)
        watched = [(graph.leaf_name, number) for number in range(0, graph.leaves, step)]
        last_had_workers, running = time.monotonic(), None
        with waiting_for(f"the scheduler at {self._name}") as stall:
            while not wait([result], _POLL_SECONDS).done:
                if self._has_workers():
                    last_had_workers = time.monotonic()
                elif time.monotonic() - last_had_workers > self._timeout:
                    raise self._gave_up(self._no_workers)
                states = self._ask(partial(self._states, [root, *watched]))
                if states[root] not in (None, "released"):  # Else the graph is still on its way.
                    done = sum(states[key] in (None, "memory", "released") for key in watched)
                    report(graph.leaves * done // len(watched))
                if stall.seconds > self._timeout / 4:
                    running = self._look_for_progress(graph, running, stall)

    def _look_for_progress(self, graph: Graph, before: _Running | None, stall: Wait) -> _Running:
        """Return the tasks that the workers have, and restart the wait if those have changed."""
        assigned = self._ask(self._client.processing).items()
        running = {(worker, key) for worker, keys in assigned for key in keys if key in graph.tasks}
        if running != before:
            stall.restart()
        if workers := sorted({worker for worker, _ in running}):
            others = f" and {len(workers) - 1:,} more" if len(workers) > 1 else ""
            stall.what = f"tasks that were given to the worker at {workers[0]}{others}"
        else:
            stall.what = f"a worker of {self._name} to be free, or to send its result"
        return running

    def _has_workers(self) -> bool:
        return bool(self._ask(self._client.nthreads))

    def _states(self, keys: list[Hashable]) -> Any:
        return self._client.sync(self._client.scheduler.get_task_status, keys=keys)

    def _ask(self, question: Callable[[], Result], timeouts: int = 1) -> Result:
        """Call the cluster. A silent peer can hold such a call past any timeout of Dask's."""
        try:
            return _in_thread(question).result(self._timeout * timeouts)
        except TimeoutError:
            silent = f"The scheduler at {self._name}, or one of its workers, did not answer"
            raise self._gave_up(silent) from None
        except CommClosedError as error:
            raise self._gone() from error
        except RvdaskError:
            raise
        except Exception as error:  # A client that has lost its scheduler fails in many ways.
            raise ClusterError(f"Cannot use the scheduler at {self._name}: {error}") from error

    def _gone(self) -> ClusterError:
        return ClusterError(f"The scheduler at {self._name} went away or cancelled the job.")

    @property
    def _no_workers(self) -> str:
        return f"The scheduler at {self._name} had no workers"

    def _gave_up(self, what: str) -> ClusterError:
        return ClusterError(f"{what} within {self._timeout:g} s. RVDASK_TIMEOUT sets that time.")


class _ClusterPool:
    """Sends each worker the function once, and each item to the worker that has the least to do.

    Left to itself, the scheduler would queue the items on the worker that holds the function.
    """

    def __init__(self, cluster: Cluster, function: Callable[[Any], Any]) -> None:
        self._cluster, self._client = cluster, cluster._client
        graph = Graph(function, None)
        share = partial(self._client.get, graph.tasks, [graph.shared], sync=False)
        with ignored_warnings("Sending large graph"):
            self._function = cluster._ask(share)[0]
        self._running: dict[int, tuple[str | None, Any]] = {}
        self._finished: SimpleQueue[tuple[int, Future[Any]]] = SimpleQueue()
        self._threads: dict[str, int] = {}
        self._last_had_workers = time.monotonic()
        self._look_at_workers()

    @property
    def size(self) -> int:
        return max(sum(self._threads.values()), 1)

    def submit(self, number: int, item: Any) -> None:
        given = Counter(worker for worker, _ in self._running.values())
        worker = min(self._threads, key=lambda w: given[w] / self._threads[w], default=None)
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        task = call_shared, build(), self._function, DataNode(None, item)
        priority = self._cluster._priority
        submit = partial(self._client.submit, *task, pure=False, priority=priority, **place)
        with ignored_warnings("Sending large graph"):
            future = self._cluster._ask(submit)
        self._running[number] = worker, future
        future.add_done_callback(partial(self._fetch, number))

    def next_finished(self) -> tuple[int, Any]:
        finished = None
        while finished is None:
            if time.monotonic() - self._last_looked > _POLL_SECONDS:
                self._look_at_workers()
            with suppress(Empty):
                finished = self._finished.get(timeout=_POLL_SECONDS)
        number, result = finished
        del self._running[number]
        with self._cluster._naming_failures():
            return number, result.result()

    def close(self) -> None:
        self._cluster._cancel([future for _, future in self._running.values()])
        self._running.clear()
        self._function = None

    def _fetch(self, number: int, future: Any) -> None:
        """Get a result in a thread of its own, so that many can be on their way at once."""
        _in_thread(future.result).add_done_callback(lambda got: self._finished.put((number, got)))

    def _look_at_workers(self) -> None:
        """Learn which workers have come or gone, and give up if there have long been none."""
        self._threads = self._cluster._ask(self._client.nthreads)
        self._last_looked = time.monotonic()
        if self._threads:
            self._last_had_workers = self._last_looked
        elif self._last_looked - self._last_had_workers > self._cluster._timeout:
            raise self._cluster._gave_up(self._cluster._no_workers)


@contextmanager
def _seceded() -> Iterator[None]:
    """Let this task's worker run other tasks meanwhile. Ours may need the very thread it has."""
    with ExitStack() as seceded:
        seceded.enter_context(distributed.worker_client())
        try:
            yield
        finally:
            with waiting_for("a thread of this task's worker to be free again"):
                seceded.close()


def _close(client_or_cluster: Any) -> None:
    # A client that is closed as it tries to reconnect logs a page of tracebacks.
    with suppress(Exception), _silenced("distributed.client"):
        _in_thread(client_or_cluster.close).result(_CLOSING_SECONDS)


def _local_cluster(workers: int) -> Any:
    if multiprocessing.current_process().daemon:
        raise InputError(
            "The scheduler 'local' starts processes, which a worker of a pool or of Dask may not "
            "do. Use 'threads'."
        )
    try:
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise ClusterError(
            "The local workers did not start. Each imports the main script, so a script must "
            'call rvdask under `if __name__ == "__main__":`.'
        ) from error


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    def drop(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger(name).addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger(name).removeFilter(drop)


def _in_thread(function: Callable[[], Result]) -> Future[Result]:
    """Start a call that can be abandoned: an executor would wait for it at exit."""
    future: Future[Result] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future
