"""Trials of an estimate's checkpoint: kills at random moments, and damage to the file."""

import json
import random
import signal
import time
from dataclasses import dataclass, field

from benchmarks.faults.runs import HangError
from benchmarks.faults.steps import Fault

#: A slow model of one row, which fails on about 1% of them. It writes a byte for each call.
_MODEL = """\
import math, os, time

def loss(row):
    time.sleep(0.002)
    with open(os.path.join(os.path.dirname(__file__), "calls"), "ab") as calls:
        calls.write(b".")
    return math.nan if row[1] > 2.33 else math.exp(row[0]) + row[1]
"""
CALLS = 512
#: The calls that a resumed run may repeat: those that were under way, and those that check it.
_REPEATED = 200
_FAULTS = {
    "kill": ["SIGKILL"],
    "stop": ["SIGTERM", "SIGINT"],
    "flipped byte": [""],
    "cut short": [""],
    "two runs": [""],
}


@dataclass(frozen=True)
class EstimateJob:
    folder: object
    variant: int = 0

    def words(self, sources):
        asked = f"-k 2 --seed 1 --quantiles 0.9 --max-calls {CALLS} --nan-policy omit"
        model = "--model", f"{self.folder}/model.py:loss", "--no-vectorized"
        flags = "--json", "--workers", "2"
        return ["estimate", *asked.split(), *model, "--checkpoint", str(self.checkpoint), *flags]

    @property
    def checkpoint(self):
        return self.folder / "work.checkpoint"

    @property
    def calls(self):
        return (self.folder / "calls").stat().st_size


@dataclass
class CheckpointOutcome:
    number: int
    fault: Fault
    place: str = "checkpoint"
    operation: str = "estimate"
    runs: list = field(default_factory=list)
    seen: dict = field(default_factory=dict)
    problems: list = field(default_factory=list)


class CheckpointStage:
    """A folder, with the figures of an undisturbed run."""

    def __init__(self, launcher):
        self._launcher = launcher
        job = self._job("undisturbed")
        run = launcher.start(job).end()
        if run.code:
            raise SystemExit(f"An undisturbed run failed:\n{run.err}")
        self._figures, self._calls = _figures(run), job.calls

    def run_trial(self, seed, number):
        chance = random.Random(f"{seed} {number}")
        name, ways = chance.choice(list(_FAULTS.items()))
        fault = Fault(name, chance.randrange(1, self._calls * 3 // 4), way=chance.choice(ways))
        outcome, job = CheckpointOutcome(number, fault), self._job(f"estimate-{number}")
        try:
            outcome.problems += self._disturb(job, outcome, chance)
            outcome.problems += self._finish(job, outcome)
        except HangError as error:
            outcome.problems.append(str(error))
        self._launcher.place.clear(str(job.folder))
        return outcome

    def _job(self, name):
        folder = self._launcher.scratch / name
        folder.mkdir()
        (folder / "model.py").write_text(_MODEL)
        (folder / "calls").touch()
        return EstimateJob(folder)

    def _disturb(self, job, outcome, chance):
        """Stop a run once the model has had the fault's number of calls, and do any damage."""
        fault, run = outcome.fault, self._launcher.start(job)
        outcome.runs.append(run)
        while job.calls < fault.step and run.is_running:
            time.sleep(chance.uniform(0, 0.004))
        if fault.name == "two runs":
            run.send(signal.SIGSTOP)
            before, rival = job.checkpoint.read_bytes(), self._launcher.start(job).end()
            is_refused = rival.code == 3 and job.checkpoint.read_bytes().startswith(before)
            if run.is_running and not is_refused:
                yield "a second run was let into the checkpoint"
        run.send(getattr(signal, fault.way or "SIGKILL"))
        if run.end().code:
            run.landed, run.had_begun = f"call {fault.step}", True
        if fault.name == "stop" and run.code and (run.code != 3 or "To resume" not in run.err):
            yield "the run did not stop with exit code 3 and the command that resumes it"
        content = bytearray(job.checkpoint.read_bytes())
        place = chance.randrange(len(content))
        if fault.name == "flipped byte":
            content[place] ^= 1 << chance.randrange(8)
        job.checkpoint.write_bytes(content[:place] if fault.name == "cut short" else content)

    def _finish(self, job, outcome):
        """Run the command again, and yield what is wrong with the result."""
        name, run = outcome.fault.name, self._launcher.start(job).end()
        outcome.runs.append(run)
        if name == "flipped byte" and "damaged" not in run.err:
            yield "the damage was not noticed"
        if name == "flipped byte" and run.code == 2:  # The signature or the record was hit.
            job.checkpoint.unlink()
            outcome.runs.append(run := self._launcher.start(job).end())
        elif name != "cut short" and job.calls > self._calls + _REPEATED:
            yield f"{job.calls - self._calls} calls were repeated"
        if run.code or _figures(run) != self._figures:
            yield "the same command did not then give the figures of an undisturbed run"


def _figures(run):
    printed = json.loads(run.out)
    return {name: printed[name] for name in ("mean", "sd", "quantiles", "calls")}
