"""The passes of a report: one to examine the rows, after one to measure them where that is needed.

That is where there is no target, and where an exact fit may have moved a distribution that is not
normal. Only a t without a target needs both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from rvdask.core.arrays import Array, correlations, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.guarantee import LOOSEST_TOLERANCE, tolerance_for
from rvdask.core.layout import Pieces, Tile
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.core.text import redacted
from rvdask.distributions.reference import AnyDistribution, Elliptical, Reference
from rvdask.distributions.reference.rows import RowBatch
from rvdask.engine.executor import Engine
from rvdask.models import model_of
from rvdask.models.recorded import RecordedJob
from rvdask.options import Options, in_groups
from rvdask.options.parsing import check_storage_options
from rvdask.reports.files import with_recorded_job
from rvdask.reports.input import ReportSample, report_sample
from rvdask.reports.result import GroupReport, Report
from rvdask.reports.statistics import Scanner, merge_each
from rvdask.reports.verdict import Judgement
from rvdask.samples.opening import open_sample
from rvdask.samples.sample import Sample
from rvdask.targets.resolve import read_parts

Part = TypeVar("Part")

#: The options that state a target, which then outranks that of the sample's job.
_TARGET_OPTIONS = (
    "marginals",
    "rank_corr",
    "mean",
    "cov",
    "corr",
    "sd",
    "like",
    "k",
    *in_groups("Factors"),
)
_DISTRIBUTION_OPTIONS = ("df", "marginals", "rank_corr")
_GIVE_A_TARGET = (
    "To judge a corrected sample on its moments, give the mean and covariance that it was "
    "corrected to. For another distribution, give marginals (--marginals) and the correlations."
)
_NOT_NORMAL = (
    "The sample is not normal. That is no fault in a corrected sample, which its exact moments "
    'show this to be. For the tests, name a distribution: marginals="normal" (--marginals normal).'
)
_NAME_A_DISTRIBUTION = (
    "A corrected sample keeps much of its input's distribution, which is not tested. To test it, "
    'name one, as in marginals="normal" (--marginals normal).'
)
#: A spreadsheet that saves a workbook again keeps 15 digits.
_SPREADSHEET_ROUNDING = 5e-15
#: A scan's partial result is megabytes.
_SCAN_VALUES = 2**20


def make_report(options: Options) -> Report:
    """Return the report on the option ``input``."""
    check_storage_options(options)
    if options.df is not None and options.df <= 2:
        raise InputError(
            f"df must be above 2, not {options.df:g}: only then has the t a covariance."
        )
    with one_blas_thread(), Engine(options) as engine:
        sample = open_sample(options, engine, prepare=partial(with_recorded_job, options))
        if options.has("by", "groups") or (sample.origin and "groups" in sample.origin.recorded):
            return _group_report(sample, options, engine)
        return Report(_judge(report_sample(sample, options, engine), options, engine))


def _group_report(sample: Sample, options: Options, engine: Engine) -> GroupReport:
    from rvdask.models.groups.options import for_each_group
    from rvdask.reports.groups import report_options

    asked = report_options(sample, options, engine)
    whole = redacted(options.input) if isinstance(options.input, str) else "the sample"

    def judge(label: str) -> Judgement:
        own = asked[label]
        group = report_sample(open_sample(own, engine), own, engine)
        remarks = (*group.remarks, "Rows are numbered within the group.")
        group = replace(group, source=f"the group {label!r} of {whole}", remarks=remarks)
        return replace(_judge(group, own, engine), groups=len(asked))

    return GroupReport(whole, dict(zip(asked, for_each_group(asked, judge), strict=True)))


def _judge(sample: ReportSample, options: Options, engine: Engine) -> Judgement:
    ddof = options.ddof if options.has("ddof") else sample.job.get("ddof", 1)
    if sample.count < (least := max(ddof + 1, 2)):
        raise InputError(
            f"A report needs at least {least} rows, and {sample.source} has {sample.count}."
        )
    reference = _reference(sample, ddof, options, engine)
    judged = _examined(sample, reference, ddof, engine)
    is_reordered = sample.is_file and sample.job.get("method") == "reorder"
    if is_reordered and not options.has(*_TARGET_OPTIONS, "df"):
        from rvdask.reports.rearranged import as_recorded

        load = partial(_loaded, sample, engine)
        if found := as_recorded(judged, sample.job, list(sample.places), load):
            return _examined(sample, found, ddof, engine)
    if sample.job or options.has("df", "marginals"):
        return judged
    if not options.has(*_TARGET_OPTIONS):
        remarks = reference.remarks + (_GIVE_A_TARGET,) * bool(judged.problems)
        return replace(_against(judged, replace(reference, remarks=remarks)), has_target=False)
    return _if_corrected(judged, sample, options, engine) if judged.problems else judged


def _examined(sample: ReportSample, reference: Reference, ddof: int, engine: Engine) -> Judgement:
    scanner = Scanner(reference, ddof, sample.weighted, sample.columns)
    if scanner.can_refit and sample.may_be_exact:
        scanner = scanner.refitted(*_run_pass(sample, engine, "measure", scanner.measure))
    evidence, sketch = _run_pass(sample, engine, "examine", scanner.scan)
    return Judgement(sample.source, scanner, evidence, sketch)


def _if_corrected(
    judged: Judgement, sample: ReportSample, options: Options, engine: Engine
) -> Judgement:
    """Judge a flagged sample of unknown origin again, since `correct` may have made it.

    A plain array or table keeps no record of that, but only a correction hits a target exactly.
    """
    reference = judged.reference
    if judged.exact_mean and judged.exact_cov and not options.has("rank_corr"):
        remarks = (*reference.remarks, _NOT_NORMAL)
        return _against(judged, AnyDistribution.on(reference, remarks=remarks))
    if options.has("corr", "rank_corr", "cov", "like"):
        from rvdask.reports.rearranged import as_given

        if found := as_given(judged, options, partial(_loaded, sample, engine)):
            return _examined(sample, found, judged.scanner.ddof, engine)
    return judged


def _against(judged: Judgement, reference: Reference) -> Judgement:
    return replace(judged, scanner=replace(judged.scanner, reference=reference))


def _reference(sample: ReportSample, ddof: int, options: Options, engine: Engine) -> Reference:
    """Ask the model that the options describe, or else the one that made the sample."""

    @cache
    def measure() -> MomentSummary:
        examine = partial(_moments, sample.columns, ddof)
        return _run_pass(sample, engine, "measure", examine, merge_all)

    job, given = sample.job, ", ".join(filter(options.has, _TARGET_OPTIONS))
    maker = model_of(job)
    judge = maker.given_model(options.specified) if given else maker
    has_other_copula = judge.has_copula and options.df not in (None, job.get("df"))
    recorded = RecordedJob(
        job=job | {"df": options.df} if has_other_copula else job,
        names=sample.names,
        places=sample.places,
        axes=sample.axes,
        count=sample.count,
        dtype=sample.dtype,
        ddof=ddof,
        tolerance=_tolerance(sample, measure),
        store=sample.store,
        measure=measure,
        is_file=sample.is_file,
    )
    if given:
        found = judge.given_reference(recorded, options, engine, given)
    else:
        recorded = replace(recorded, names=read_parts(options, engine, sample.names).names)
        found = judge.reference(recorded)
    if options.has("df") and not judge.has_copula:
        found = found if isinstance(found, Elliptical) else recorded.elliptical()
        found = replace(found, df=options.df)
    by_moments = not maker.has_distribution and not options.has(*_DISTRIBUTION_OPTIONS)
    if has_other_copula or ddof != job.get("ddof", ddof) or (given and not by_moments):
        guarantee = None if found.is_promised else found.guarantee
        found = replace(found, guarantee=guarantee, before=None)
    if by_moments:
        found = _moments_only(found)
    return replace(found, remarks=sample.remarks + found.remarks + maker.report_remarks)


def _tolerance(sample: ReportSample, measure: Callable[[], MomentSummary]) -> float | None:
    """Return what was guaranteed. A file does not say, so there it follows from the rounding."""
    if not (sample.is_file and sample.may_be_exact):
        return sample.tolerance
    mean, sd = measure().mean, correlations(measure().cov)[0]
    resaved = 2 * _SPREADSHEET_ROUNDING * float((np.abs(mean) * reciprocal(sd)).max())
    return min(tolerance_for(mean, sd, sample.dtype) + resaved, LOOSEST_TOLERANCE)


def _moments_only(reference: Reference) -> Reference:
    """Drop a reference's distribution. Moments that no guarantee covers are tested instead."""
    mean, sd = reference.target_mean, reference.target_sd
    found = AnyDistribution.on(
        reference,
        mean=mean,
        cov=reference.cov if sd is reference.sd else correlations(reference.cov)[1] * outer(sd),
        stated_mean=None,
        stated_sd=None,
        remarks=(*reference.remarks, _NAME_A_DISTRIBUTION),
    )
    return found if found.guarantee else found.testing_moments()


def _moments(columns: list[int] | None, ddof: int, slabs: Iterable[RowBatch]) -> MomentSummary:
    return merge_all(summarise(slab.picked(columns), ddof, slab.weights) for slab in slabs)


def _loaded(sample: ReportSample, engine: Engine) -> Array:
    return _run_pass(sample, engine, "read", partial(_values, sample.columns), np.concatenate)


def _values(columns: list[int] | None, slabs: Iterable[RowBatch]) -> Array:
    return np.concatenate([slab.picked(columns).copy() for slab in slabs])


def _run_pass(
    sample: ReportSample,
    engine: Engine,
    purpose: str,
    examine: Callable[[Iterable[RowBatch]], Part],
    merge: Callable[[Sequence[Any]], Any] = merge_each,
) -> Part:
    return engine.reduce(
        partial(_examine_tile, sample.read, examine),
        sample.tiles,
        title=engine.next_pass(purpose),
        size=8 * sample.count * len(sample.names),
        feed=sample.feed,
        merge=merge,
        result_values=_SCAN_VALUES,
    )


def _examine_tile(
    read: Callable[[Tile, Pieces], Iterable[RowBatch]],
    examine: Callable[[Iterable[RowBatch]], Part],
    tile: Tile,
    pieces: Pieces,
) -> Part:
    return examine(slab for run in read(tile, pieces) for slab in run.slabs())
