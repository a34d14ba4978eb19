"""Times a case and its peers in turns, so that a busy spell falls on all of them."""

import shutil
import statistics
import sys
from contextlib import ExitStack
from importlib.util import find_spec

from benchmarks.cases import OPTIONAL_PEERS
from benchmarks.harness import ROOT, timer, workplace

ROUNDS = {"full": 5, "medium": 3, "quick": 1}


def contenders(case, peers, before):
    """Return each contender's job, and the checkout that it runs on. None means every peer."""
    found = {"rvdask": (case.job, ROOT)}
    if before:
        found["before"] = case.job, before
    for name, job in case.peers.items():
        if peers is not None and name not in peers:
            continue
        needed = OPTIONAL_PEERS.get(name)
        if needed and not (shutil.which(needed) or find_spec(needed)):
            print(f"  {name} is left out: {needed} is not installed", file=sys.stderr)
        else:
            found[name] = job, ROOT
    return found


def measure(case, settings, size, rounds=None, peers=None, before=None):
    """Return each contender's seconds and peak MB in each round."""
    jobs = contenders(case, peers, before)
    with ExitStack() as stack:
        places = {
            source: stack.enter_context(workplace(source, case.inputs, settings))
            for source in {source for _, source in jobs.values()}
        }
        timers = {
            name: stack.enter_context(timer(job, settings, places[source], case.timed, case.calls))
            for name, (job, source) in jobs.items()
        }
        for name, (job, _) in jobs.items():
            if size != "quick" and (case.timed != "process" or "rvdask" in job):
                timers[name]()  # Compiles the kernels, and warms a process up.
        runs = [[run() for run in timers.values()] for _ in range(rounds or ROUNDS[size])]
    return dict(zip(timers, zip(*runs, strict=True), strict=True))


def ratios(measured):
    """Return rvdask's time over each contender's: the median of the rounds' ratios."""
    ours = [seconds for seconds, _ in measured["rvdask"]]
    return {
        name: statistics.median(own / theirs for own, (theirs, _) in zip(ours, runs, strict=True))
        for name, runs in measured.items()
    }
