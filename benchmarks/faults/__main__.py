"""Disturb real runs with seeded faults, read what they left, and run them again.

    python -m benchmarks.faults [--runs 1000] [--seed 1]

Each trial is `generate`, `correct`, an `overwrite` or `export`, into a folder or SeaweedFS, with
one fault at a seeded step of its I/O. Every reader must then refuse the result or give a whole
sample, an old sample may go only for a whole new one, and a run that reported success must have
its sample there. After the same command has run again, every file must be that of an undisturbed
run. Every tenth trial is an `estimate` with a checkpoint, which is stopped at a seeded call, and
may then be damaged. It must resume to the figures of an undisturbed run.

The exit code is 1 if a trial fails, or if over 1% of the faults never landed.
"""

import argparse
import os
import re
import shutil
import signal
import sys
import time
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from functools import partial

from benchmarks.faults.checkpoints import CheckpointStage
from benchmarks.faults.checks import held
from benchmarks.faults.jobs import OLD
from benchmarks.faults.places import BadServer, Bucket, Folder
from benchmarks.faults.runs import Launcher
from benchmarks.faults.trials import OPERATIONS, Stage, run_trial
from benchmarks.harness import scratch_folder
from tests.helpers.processes import S3Server

PLACES = "folder", "S3", "checkpoint"
COLUMNS = "faults", "landed", "begun", "exit 0", "nothing", "old", "new", "failed"


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", type=int, nargs="+", help="repeat the trials of these numbers")
    parser.add_argument("--places", nargs="+", choices=PLACES, default=PLACES)
    parser.add_argument("--at-once", type=int, default=12, help="most of a trial is waiting")
    breaks = "no-guard", "in-place", "no-draft", "no-checksum"
    parser.add_argument("--broken", choices=breaks, help="break rvdask, to see the checks fail")
    arguments = parser.parse_args()
    if "S3" in arguments.places and not shutil.which("weed"):
        parser.error("S3 needs SeaweedFS, and `weed` is not on PATH. Leave it out of --places.")
    return arguments


def set_up(arguments, stack):
    """Start the servers, and return each place's stage."""
    # The keys are dummies, and no request may go to a proxy or to a cloud's metadata address.
    for name in [name for name in os.environ if re.search(r"(?i)^(aws|rvdask)_|_proxy$", name)]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    scratch = stack.enter_context(scratch_folder()).resolve()
    (scratch / "watched/drafts").mkdir(parents=True)
    urls, stages = stack.enter_context(BadServer()).urls, {}
    for name in arguments.places:
        if name == "S3":
            place = Bucket(stack.enter_context(S3Server(scratch)), scratch)
        else:
            place = Folder(scratch / "watched")
        stage = CheckpointStage if name == "checkpoint" else Stage
        stages[name] = stage(Launcher(place, scratch, urls, arguments.broken))
    return stages


def run_any_trial(stages, seed, number):
    stores = {name: stage for name, stage in stages.items() if name != "checkpoint"}
    if "checkpoint" in stages and (number % 10 == 9 or not stores):
        return stages["checkpoint"].run_trial(seed, number)
    return run_trial(stores, seed, number)


def describe(outcome):
    fault = outcome.fault
    print(f"Trial {outcome.number}: {outcome.operation}, {outcome.place}, {fault.name}", end="")
    print(f" ({fault.way}) at step {fault.step}: {'; '.join(outcome.problems)}. {outcome.seen}")
    for run in outcome.runs:
        print(f"  variant {run.job.variant}, fault at {run.landed}, exit {run.code}")
        lines = (line for line in run.err.splitlines() if not re.match(r"\d{4}-|To resume", line))
        print("".join(f"    {line}\n" for line in lines), end="", flush=True)


def tally(outcome):
    """Return the columns in which a trial counts."""
    columns = ["faults", "failed"] if outcome.problems else ["faults"]
    for run in outcome.runs[:1]:
        facts = {"landed": run.landed, "begun": run.had_begun, "exit 0": run.code == 0}
        columns += [name for name, holds in facts.items() if holds]
        if outcome.place != "checkpoint":
            columns.append({None: "nothing", OLD: "old"}.get(held(outcome.seen), "new"))
    return columns


def report(outcomes):
    table = defaultdict(Counter)
    for outcome in outcomes:
        for row in (f"{outcome.place}, {outcome.fault.name}", outcome.operation, "all"):
            table[row].update(tally(outcome))
    print("'begun' counts the faults that landed after a run's first change of a file.")
    print(f"{'':60}{'then readable':^27}")
    print(f"{'':<24}", *(f"{column:>8}" for column in COLUMNS))
    for row in [*sorted(row for row in table if "," in row), *OPERATIONS, "estimate", "all"]:
        print(f"{row:<24}", *(f"{table[row][column]:>8}" for column in COLUMNS))
    return table["all"]


def main():
    arguments, outcomes, started = parse_arguments(), [], time.monotonic()
    warnings.simplefilter("ignore")  # Zarr warns of each stray file that a killed run left.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are ended.
    with ExitStack() as stack:
        trial = partial(run_any_trial, set_up(arguments, stack), arguments.seed)
        pool = ThreadPoolExecutor(arguments.at_once)
        stack.callback(pool.shutdown, cancel_futures=True)
        numbers = arguments.only or range(arguments.runs)
        with suppress(KeyboardInterrupt):  # The trials so far are still reported.
            for future in as_completed([pool.submit(trial, number) for number in numbers]):
                outcomes.append(outcome := future.result())
                if outcome.problems:
                    describe(outcome)
                if len(outcomes) % 50 == 0:
                    print(f"{len(outcomes)} done in {time.monotonic() - started:.0f} s", flush=True)
    total = report(outcomes)
    print(f"{total['landed']} of {total['faults']} faults landed in a run", end="")
    print(f", and {total['failed']} trials failed ({time.monotonic() - started:.0f} s)")
    return int(total["failed"] > 0 or total["landed"] < 0.99 * len(numbers))


if __name__ == "__main__":
    sys.exit(main())
