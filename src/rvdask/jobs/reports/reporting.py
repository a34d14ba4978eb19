"""The passes of a report: one to examine the rows, after one to measure them where that is needed.

That is where there is no target, and where an exact fit may have moved a law that is not normal.
Only a t without a target needs both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.layout import Tile
from rvdask.core.promise import Promise
from rvdask.core.summary import Moments, merge_all
from rvdask.diagnostics.findings import Report
from rvdask.diagnostics.judging import Judgement, Setting
from rvdask.diagnostics.scanning import Rows, Scanner, merge_measures, merge_scans, moments_of
from rvdask.engine.graphs import Part, Reduction
from rvdask.engine.passes import Engine
from rvdask.jobs.options import Options
from rvdask.jobs.reports.standards import Standard, defects_before, standard_for
from rvdask.jobs.reports.subjects import Subject, subject_of
from rvdask.jobs.running.places import check_storage_options, engine_for
from rvdask.samplers.supplied import Pieces

#: A scan's partial result is megabytes, like the moments of so many components.
_HEAVY = 1024


@dataclass(frozen=True, eq=False)
class _Task(Generic[Part]):
    read: Callable[[Tile, Pieces], Iterator[Rows]]
    examine: Callable[[Iterable[Rows]], Part]
    join: Callable[[Sequence[Part]], Part]

    def leaf(self, tile: Tile, pieces: Pieces) -> Part:
        return self.examine(self.read(tile, pieces))

    def merge(self, parts: Sequence[Part]) -> Part:
        return self.join(parts)


@dataclass(eq=False)
class _Passes:
    subject: Subject
    engine: Engine
    done: int = 0

    def run(
        self,
        title: str,
        examine: Callable[[Iterable[Rows]], Part],
        join: Callable[[Sequence[Part]], Part],
    ) -> Part:
        subject, self.done = self.subject, self.done + 1
        task, steps = _Task(subject.read, examine, join), (_Task.leaf, _Task.merge, _Task.merge)
        reduction: Reduction[_Task[Part], Part]
        reduction = Reduction(task, subject.tiles, _HEAVY, *steps, subject.feed)
        size = 8 * subject.count * len(subject.names)
        return self.engine.reduce(reduction, f"pass {self.done}, {title}", size)


def report(options: Options) -> Report:
    """Return the report on the option ``input``."""
    check_storage_options(options)
    with one_blas_thread(), engine_for(options) as engine:
        subject = subject_of(options, engine)
        ddof = options.get("ddof", subject.job.get("ddof", 1))
        if subject.count < (least := max(ddof + 1, 2)):
            raise InputError(
                f"A report needs at least {least} rows, and {subject.source} has {subject.count}."
            )
        passes = _Passes(subject, engine)

        def measure() -> Moments:
            examine = partial(moments_of, columns=subject.columns, ddof=ddof)
            return passes.run("measure", examine, merge_all)

        standard = standard_for(subject, options, measure)
        scanner = Scanner(standard.reference, ddof, subject.weighted, subject.columns)
        if scanner.can_refit and subject.job.get("exact", True):
            scanner = scanner.refitted(*passes.run("measure", scanner.measure, merge_measures))
        evidence, sketch = passes.run("examine", scanner.scan, merge_scans)
        return Report(Judgement(scanner, evidence, sketch, _setting(subject, standard, ddof)))


def _setting(subject: Subject, standard: Standard, ddof: int) -> Setting:
    job, reference = subject.job, standard.reference
    remarks = subject.remarks + standard.remarks
    if job.get("command") == "correct":
        remarks += ("A correction keeps its input's shape, which is what the tests of law judge.",)
    setting = Setting(
        subject.source,
        standard.origin,
        remarks,
        paired=job.get("antithetic", False),
        mean=standard.mean,
        sd=standard.sd,
    )
    if not standard.from_job or ddof != job.get("ddof", ddof):
        return setting
    if subject.tolerance is not None:
        cov = None if "states" in job else reference.cov
        mean = reference.mean if standard.mean is None else standard.mean
        setting = replace(setting, promise=Promise(mean, cov, ddof, subject.tolerance))
    if before := defects_before(subject, reference):
        setting = replace(setting, before=before[0], remarks=(before[1], *remarks))
    return setting
