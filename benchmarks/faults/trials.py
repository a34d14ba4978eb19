"""One trial: a seeded fault, a look at what it left, and the same command again."""

import random
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from benchmarks.faults import checks
from benchmarks.faults.jobs import DATA_SET, NEW, OLD, RIVAL, SUFFIXES, Job, table
from benchmarks.faults.runs import HangError
from benchmarks.faults.steps import CHANGES, GET, LOCAL, PUT, REMOTE, WRITE, Fault

OPERATIONS = "generate", "correct", "overwrite", "export"
_ANY = LOCAL | REMOTE
#: The faults of each place, with the steps at which they can land and the ways that they go.
FAULTS = {
    "folder": {
        "kill": (_ANY, ["SIGKILL"]),
        "stop": (_ANY, ["SIGTERM", "SIGINT"]),
        "full disk": ({WRITE}, ["ENOSPC", "short write"]),
        "failed request": (_ANY, ["EIO", "ESTALE"]),
        "outage": (_ANY, ["EIO"]),
        "two writers": (_ANY, ["in turn", "together"]),
    },
    "S3": {
        "kill": (_ANY, ["SIGKILL"]),
        "stop": (_ANY, ["SIGTERM", "SIGINT"]),
        "full disk": ({PUT}, ["507"]),
        "failed request": (REMOTE, ["500", "503", "reset", "answer lost"]),
        "stalled request": (REMOTE, ["silence"]),
        "outage": (REMOTE, ["503", "reset", "silence"]),
        "two writers": (_ANY, ["in turn", "together"]),
        "frozen writer": ({GET}, ["SIGSTOP"]),
    },
}
#: The share of the trials that are on S3, where one costs several times as much.
_S3_SHARE = 0.2


class Stage:
    """A place, with the results and the steps of each job's undisturbed run there."""

    def __init__(self, launcher):
        self.launcher, self.place = launcher, launcher.place
        self.references, self.steps = {}, {}
        self.place.lay(f"{self.place.root}/sources", {"table.csv": table()})
        source = f"{self.place.root}/sources/{{}}.zarr".format
        sources = [Job("generate", source(v), variant=v) for v in (NEW, OLD, RIVAL)]
        kinds = [(command, suffix) for command, suffixes in SUFFIXES.items() for suffix in suffixes]
        with ThreadPoolExecutor(len(kinds)) as pool:
            list(pool.map(self._undisturbed, sources))
            list(pool.map(lambda kind: self._rehearse(*kind), kinds))

    def _rehearse(self, command, suffix):
        stem = f"{self.place.root}/undisturbed/{command}-{SUFFIXES[command].index(suffix)}-"
        jobs = [Job(command, f"{stem}{v}{suffix}", variant=v) for v in (NEW, OLD, RIVAL)]
        steps = [self._undisturbed(job) for job in jobs]
        files = [self.place.fetch(job.out) for job in jobs]
        kind = checks.DataSetReference if suffix == DATA_SET else checks.Reference
        self.references[command, suffix] = kind(suffix[1:], files)
        self.steps[command, suffix, False] = steps[NEW]
        self.steps[command, suffix, True] = self._undisturbed(Job(command, jobs[OLD].out, True))

    def _undisturbed(self, job):
        run = self.launcher.start(job).end()
        if run.code:
            raise SystemExit(f"An undisturbed run failed:\n{run.err}")
        return run.steps


@dataclass
class Outcome:
    number: int
    place: str
    operation: str
    fault: Fault
    runs: list = field(default_factory=list)
    seen: dict = field(default_factory=dict)
    problems: list = field(default_factory=list)


def run_trial(stages, seed, number):
    chance = random.Random(f"{seed} {number}")
    is_remote = chance.random() < _S3_SHARE
    stage = stages.get("S3" if is_remote else "folder") or next(iter(stages.values()))
    operation = OPERATIONS[number % len(OPERATIONS)]
    command = chance.choice(OPERATIONS[:2]) if operation == "overwrite" else operation
    suffix = chance.choice(SUFFIXES[command])
    overwrite = operation == "overwrite" or (command == "export" and chance.random() < 0.5)
    name, (kinds, ways) = chance.choice(list(FAULTS[stage.place.name].items()))
    if chance.random() < 0.5:  # Most steps only read, and the others matter more.
        kinds = kinds & CHANGES or kinds
    steps = sum(kind in kinds for kind in stage.steps[command, suffix, overwrite])
    fault = Fault(name, chance.randrange(steps), frozenset(kinds), chance.choice(ways))
    second = replace(fault, step=chance.randrange(steps))

    folder = f"{stage.place.root}/trial-{number}"
    # A second thread of a frozen writer could hold a write, which no lease can take back.
    job = Job(command, f"{folder}/sample{suffix}", overwrite, workers=2 - (name == "frozen writer"))
    rival = replace(job, variant=chance.choice([NEW, RIVAL, RIVAL]))
    reference = stage.references[command, suffix]
    outcome = Outcome(number, stage.place.name, operation, fault)
    if overwrite:
        stage.place.lay(job.out, reference.files[OLD])
    try:
        outcome.runs = _disturb(stage.launcher, job, fault, rival, second)
        outcome.seen = reference.readings(stage.place, job.out)
        outcome.problems += checks.faults_of_sample(outcome.seen, outcome.runs)
        for run in outcome.runs if outcome.runs[0].landed else ():
            outcome.problems += checks.faults_of_ending(run, fault)
        outcome.problems += _finish(stage, reference, outcome)
    except HangError as error:
        outcome.problems.append(str(error))
    stage.place.clear(folder)
    return outcome


def _disturb(launcher, job, fault, rival, second):
    """Return the runs, ended. A rival begins when the first run has reached its step."""
    first = launcher.start(job, fault).reach_fault()
    if fault.name not in ("two writers", "frozen writer") or not first.landed:
        return [first.end()]
    try:
        if fault.way == "together":  # Each waits at a step of its own, and then both go on.
            other = launcher.start(rival, second).reach_fault()
            other.release()
        else:
            other = launcher.start(rival).end()
    finally:
        if fault.name == "frozen writer":
            first.send(signal.SIGCONT)
        else:
            first.release()
    return [first.end(), other.end()]


def _finish(stage, reference, outcome):
    """Run the command again, and yield what is wrong with the result."""
    jobs = [run.job for run in outcome.runs]
    if jobs[0].overwrite:
        jobs = jobs[:1]
    for job in jobs:  # Without overwrite, the location belongs to whichever job came first.
        run = stage.launcher.start(job).end()
        outcome.runs.append(run)
        if run.code != 2 or job.overwrite:
            break
    found = reference.variant_of(stage.place.fetch(job.out))
    if job.command == "export" and not job.overwrite and checks.held(outcome.seen) is not None:
        is_right = found == checks.held(outcome.seen)  # A file that exists stays.
    else:
        is_right = run.code == 0 and found == job.variant
    if not is_right:
        yield "the same command did not then give the files of an undisturbed run"
