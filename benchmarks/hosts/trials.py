"""The trials. Each prints how it ended, and after how long."""

import json
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import xarray as xr
import zarr

from benchmarks.harness import RVDASK
from benchmarks.hosts.network import DISK, become_client, partition
from benchmarks.hosts.servers import WORKER_TTL, Cluster, Storage
from tests.helpers.processes import wait_until

#: RVDASK_TIMEOUT, and the seconds from a fault within which its job must end.
TIMEOUT, LIMIT = 10, 45
#: Eight tasks, of two chunks each.
JOB = "generate -n 8388608 -k 4 --corr 0.3 --dtype float32 --chunk-rows 524288 --seed 1 --json"
CHUNKS = 16


class FailedError(Exception):
    """A trial did not end as the manual says."""


def require(condition, failure):
    if not condition:
        raise FailedError(failure)


class Job:
    """The command, run on the client."""

    def __init__(self, *flags):
        command = [*RVDASK, *JOB.split(), *map(str, flags)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen(command, text=True, **pipes)

    def end(self, seconds=LIMIT):
        """Wait for the job, and return its JSON."""
        try:
            out, self.log = self.process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            self.process.kill()
            log = self.process.communicate()[1]
            raise FailedError(f"it did not end within {LIMIT} s:\n{log}") from None
        self.code = self.process.returncode
        require("Traceback" not in self.log, f"it printed a traceback:\n{self.log}")
        return json.loads(out)


class Site:
    """The hosts, and the sample that the job gives on threads."""

    def __init__(self):
        self.storage, self.cluster = Storage(), Cluster()
        self.victim = self.cluster.worker_hosts[0]
        Job("-o", DISK / "threads.zarr", "--scheduler", "threads").end(None)
        self.job("warm").end(None)  # The workers compile their kernels, which is no trial's time.
        self.expected = xr.open_zarr(DISK / "threads.zarr", chunks=None).load()

    def job(self, name):
        return Job(*self.storage.flags(name), "--scheduler", self.cluster.address)

    def chunks(self, name):
        return len(self.storage.files.find(f"{self.storage.url(name)}/samples/c"))

    def require_right_bits(self, name):
        options = {"storage_options": self.storage.options, "chunks": None}
        found = xr.open_zarr(self.storage.url(name), **options)
        # The root's attributes list the libraries that the client happened to import.
        require(found.load().equals(self.expected), "xarray reads other values than of threads")

    def require_refusal(self, name):
        for node in ("", "/samples"):
            with suppress(TypeError, ValueError):
                url = self.storage.url(name) + node
                zarr.open(url, mode="r", storage_options=self.storage.options)
                raise FailedError(f"Zarr opens the unfinished {url}")


def into_s3(site, name):
    ended = site.job(name).end()
    require(ended["status"] == "written", ended)
    site.require_right_bits(name)
    error = np.cov(site.expected["samples"], rowvar=False) - (0.3 + 0.7 * np.eye(4))
    require(np.abs(error).max() <= ended["tolerance"], "the covariance misses its target")
    return f"written in {ended['seconds']:.0f} s, with the bits of threads"


def unseen_folder(site, name):
    out, started = DISK / f"{name}.zarr", time.monotonic()
    job = Job("-o", out, "--scheduler", site.cluster.address)
    ended = job.end()
    require(job.code == 2 and "cannot see" in ended["message"], ended)
    require("pass 1" not in job.log and not out.exists(), "it began to work")
    return f"exit 2 after {time.monotonic() - started:.0f} s, before any work\n{ended['message']}"


def disturbed(fault, site, name):
    """Begin a fault once a chunk is written, and keep it up until the job has ended."""
    job = site.job(name)
    wait_until(lambda: site.chunks(name) or job.process.poll() is not None, "the first chunk")
    require(job.process.poll() is None, "the job ended before the fault")
    written, started = site.chunks(name), time.monotonic()
    with fault(site):
        ended = job.end(started + LIMIT - time.monotonic())
        seconds = time.monotonic() - started
    require(written < CHUNKS / 2, "the fault came too late")
    require(job.code in (0, 3), ended)
    (site.require_refusal if job.code else site.require_right_bits)(name)
    again = site.job(name).end()
    require(again["status"] == ("resumed" if job.code else "unchanged"), again)
    site.require_right_bits(name)
    summary = f"at chunk {written} of {CHUNKS}; exit {job.code} after {seconds:.0f} s; "
    summary += f"then {again['status']}, with the bits of threads"
    return "\n".join([summary, *ended.get("message", "").splitlines()[:1]])


@contextmanager
def cut_from_scheduler(site):
    try:
        with partition(site.victim, site.cluster.host):
            yield
    finally:
        site.cluster.start_worker(site.victim)  # One that was dropped closes itself.


def cut_from_storage(site):
    return partition(site.victim, site.storage.host)


@contextmanager
def frozen(site):
    worker = site.cluster.workers[site.victim].process
    worker.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        worker.send_signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):  # It wakes with a task in hand, and closes.
            worker.wait(TIMEOUT)
        site.cluster.start_worker(site.victim)


@contextmanager
def storage_restarted(site):
    site.storage.server.kill()
    with ThreadPoolExecutor(1) as pool:
        started = pool.submit(site.storage.start)
        yield
        started.result()


TRIALS = {
    "a job into S3": into_s3,
    "a folder that the workers cannot see": unseen_folder,
    "a worker cut off from the scheduler": partial(disturbed, cut_from_scheduler),
    "a worker cut off from S3": partial(disturbed, cut_from_storage),
    "a frozen worker": partial(disturbed, frozen),
    "SeaweedFS killed and restarted": partial(disturbed, storage_restarted),
}


def run_trials(only):
    """Build the hosts, run the trials whose names hold ``only``, and return the exit code."""
    if not (chosen := {title: trial for title, trial in TRIALS.items() if only in title}):
        raise SystemExit(f"No trial's name holds {only!r}.")
    become_client()
    # The keys are dummies, and no request may go to a proxy or to a cloud's metadata address.
    for name in [name for name in os.environ if re.search(r"(?i)^aws_|_proxy$", name)]:
        del os.environ[name]
    os.environ.update(
        AWS_EC2_METADATA_DISABLED="true", RVDASK_TIMEOUT=str(TIMEOUT), TMPDIR=str(DISK)
    )
    print(f"RVDASK_TIMEOUT is {TIMEOUT} s, and Dask's worker-ttl is {WORKER_TTL} s.")
    print(f"A job must end within {LIMIT} s of its fault.", flush=True)
    site, failed = Site(), 0
    for number, (title, trial) in enumerate(chosen.items()):
        try:
            outcome = trial(site, f"trial-{number}")
        except FailedError as error:
            outcome, failed = f"FAILED: {error}", failed + 1
        print(f"{title}: {outcome}".replace("\n", "\n    "), flush=True)
    print(f"{len(chosen) - failed} passed, {failed} failed")
    return int(failed > 0)
