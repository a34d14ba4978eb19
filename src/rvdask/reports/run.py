"""The passes of a report: one to examine the rows, after one to measure them where that is needed.

That is where there is no target, and where an exact fit may have moved a law that is not normal.
Only a t without a target needs both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.guarantee import MeanGuarantee, MomentGuarantee
from rvdask.core.layout import Pieces, Tile
from rvdask.core.moments import MomentSummary
from rvdask.core.summary import merge_all
from rvdask.engine.executor import Engine
from rvdask.options import Options
from rvdask.options.parsing import check_storage_options
from rvdask.reports.input import ReportSample, subject_of
from rvdask.reports.reference import Standard, defects_before, standard_for
from rvdask.reports.result import Report
from rvdask.reports.statistics import Rows, Scanner, merge_measures, merge_scans, moments_of
from rvdask.reports.verdict import Judgement, Setting

Part = TypeVar("Part")

#: A scan's partial result is megabytes.
_SCAN_VALUES = 2**20


def _run_pass(
    subject: ReportSample,
    engine: Engine,
    purpose: str,
    examine: Callable[[Iterable[Rows]], Part],
    join: Callable[[Sequence[Part]], Part],
) -> Part:
    return engine.reduce(
        partial(_examine_tile, subject.read, examine),
        subject.tiles,
        title=engine.next_pass(purpose),
        size=8 * subject.count * len(subject.names),
        feed=subject.feed,
        merge=join,
        result_values=_SCAN_VALUES,
    )


def _examine_tile(
    read: Callable[[Tile, Pieces], Iterator[Rows]],
    examine: Callable[[Iterable[Rows]], Part],
    tile: Tile,
    pieces: Pieces,
) -> Part:
    return examine(read(tile, pieces))


def make_report(options: Options) -> Report:
    """Return the report on the option ``input``."""
    check_storage_options(options)
    with one_blas_thread(), Engine(options) as engine:
        subject = subject_of(options, engine)
        ddof = options.ddof if options.has("ddof") else subject.job.get("ddof", 1)
        if subject.count < (least := max(ddof + 1, 2)):
            raise InputError(
                f"A report needs at least {least} rows, and {subject.source} has {subject.count}."
            )

        def measure() -> MomentSummary:
            examine = partial(moments_of, columns=subject.columns, ddof=ddof)
            return _run_pass(subject, engine, "measure", examine, merge_all)

        standard = standard_for(subject, options, engine, measure)
        scanner = Scanner(standard.reference, ddof, subject.weighted, subject.columns)
        if scanner.can_refit and subject.job.get("exact", True):
            scanner = scanner.refitted(
                *_run_pass(subject, engine, "measure", scanner.measure, merge_measures)
            )
        evidence, sketch = _run_pass(subject, engine, "examine", scanner.scan, merge_scans)
        return Report(Judgement(scanner, evidence, sketch, _setting(subject, standard, ddof)))


def _setting(subject: ReportSample, standard: Standard, ddof: int) -> Setting:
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
        mean = reference.mean if standard.mean is None else standard.mean
        guarantee = MeanGuarantee(mean=mean, tolerance=subject.tolerance, ddof=ddof)
        if "states" not in job:
            guarantee = MomentGuarantee(**vars(guarantee), cov=reference.cov)
        setting = replace(setting, guarantee=guarantee)
    if before := defects_before(subject, reference):
        setting = replace(setting, before=before[0], remarks=(before[1], *remarks))
    return setting
