"""Making a report: one pass examines the rows.

A pass measures them first if there is no target, or if an exact fit may have moved a distribution
that is not normal. Only a t without a target needs both of those.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from rvdask.core.arrays import correlations, outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.schema import GROUP
from rvdask.core.text import redacted
from rvdask.engine.executor import Engine
from rvdask.kinds import judging_model, model_of, model_type
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import AnyDistribution, Elliptical, Reference
from rvdask.options import Options, in_groups
from rvdask.options.parsing import check_storage_options
from rvdask.pipeline.groups.options import for_each_group, options_by_group
from rvdask.pipeline.groups.saved import saved_groups
from rvdask.pipeline.to_xarray import rows_behind
from rvdask.reports.input import Passes, prepare
from rvdask.reports.maps import Maps
from rvdask.reports.result import GroupReport, Report
from rvdask.reports.statistics import Scanner
from rvdask.reports.verdict import Judgement
from rvdask.sample.groups import partition
from rvdask.sample.opening import open_sample
from rvdask.sample.sample import Sample
from rvdask.sample.screening import screen
from rvdask.target.grids import without_grids
from rvdask.target.resolve import read_parts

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


def make_report(options: Options) -> Report:
    """Return the report on the option ``input``."""
    check_storage_options(options)
    if options.df is not None and options.df <= 2:
        raise InputError(
            f"df must be above 2, not {options.df:g}: only then has the t a covariance."
        )
    with one_blas_thread(), Engine(options.execution) as engine:
        sample = open_sample(options.input, options.reading, engine, to_measure=True)
        if options.has("by", "groups") or sample.schema.by is not None:
            if not sample.is_screened:  # No pass reads all the groups together.
                screen(sample, options.na_values, engine)
            return _group_report(sample, options, engine)
        options = without_grids(options, engine, sample.grid)
        examined, passes = prepare(sample, options, engine)
        judged = _judge(examined, passes, options)
        return Report(replace(judged, maps=Maps.of(sample, examined.ddof, options, engine)))


def _group_report(sample: Sample, options: Options, engine: Engine) -> GroupReport:
    asked = _options_by_group(sample, options, engine)
    whole = redacted(options.input) if isinstance(options.input, str) else "the sample"

    def judge(label: str) -> Judgement:
        own = asked[label]
        group, passes = prepare(open_sample(own.input, own.reading, engine), own, engine)
        remarks = (*passes.remarks, "Rows are numbered within the group.")
        passes = replace(passes, source=f"the group {label!r} of {whole}", remarks=remarks)
        return replace(_judge(group, passes, own), groups=len(asked))

    return GroupReport(whole, dict(zip(asked, for_each_group(asked, judge), strict=True)))


def _options_by_group(sample: Sample, options: Options, engine: Engine) -> dict[str, Options]:
    """Return the options of each group's report, whose ``input`` is that group's rows."""
    by = options.by or sample.schema.by or GROUP
    is_recorded = by == sample.schema.by
    if is_recorded and not sample.has_column(by):
        raise InputError(
            f"{sample.source} was made in groups, and has lost their labels, {by!r}. Keep that "
            "coordinate, or give the values alone."
        )
    inputs: Mapping[str, object]
    if sample.store and is_recorded and not options.has("weights"):
        inputs = saved_groups(sample.store)
    else:
        groups = partition(sample, by, options.reading).groups
        jobs = sample.schema.job.groups if sample.schema.job and is_recorded else {}
        inputs = {
            label: group.recorded_as(sample.schema.made_by(jobs[label])) if label in jobs else group
            for label, group in groups.items()
        }
    return options_by_group(options.updated(by=by), engine, inputs)


def _judge(sample: Examined, passes: Passes, options: Options) -> Judgement:
    reference = _reference(sample, passes, options)
    if ONLY_A_DIGEST in reference.remarks and rows_behind(options.input) is None:
        raise InputError(ONLY_A_DIGEST)
    judged = _scanned(sample, passes, reference)
    if sample.job and not options.has(*_TARGET_OPTIONS, "df"):
        maker = model_of(sample.job)
        if found := maker.revised_reference(sample, judged.reference, judged.moments, options):
            return _scanned(sample, passes, found)
    if sample.job or options.has("df", "marginals"):
        return judged
    if not options.has(*_TARGET_OPTIONS):
        remarks = (*reference.remarks, _GIVE_A_TARGET) if judged.problems else reference.remarks
        return replace(_against(judged, replace(reference, remarks=remarks)), has_target=False)
    return _if_corrected(judged, sample, passes, options) if judged.problems else judged


def _scanned(sample: Examined, passes: Passes, reference: Reference) -> Judgement:
    scanner = Scanner(reference, sample.ddof, sample.is_weighted, passes.columns)
    if scanner.can_refit and (not sample.job or sample.job.is_exact):
        scanner = scanner.refitted(*passes.run("measure", scanner.measure))
    evidence, ecdf = passes.run("examine", scanner.scan)
    return Judgement(scanner, evidence, ecdf, passes.source)


def _if_corrected(
    judged: Judgement, sample: Examined, passes: Passes, options: Options
) -> Judgement:
    """Judge a flagged sample of unknown origin again, since `correct` may have made it.

    A plain array or table keeps no record of that, but only a correction hits a target exactly.
    """
    reference = judged.reference
    if judged.exact_mean and judged.exact_cov and not options.has("rank_corr"):
        remarks = (*reference.remarks, _NOT_NORMAL)
        return _against(judged, AnyDistribution.on(reference, remarks=remarks))
    maker = model_type("correct", ())
    if found := maker.revised_reference(sample, reference, judged.moments, options):
        return _scanned(sample, passes, found)
    return judged


def _against(judged: Judgement, reference: Reference) -> Judgement:
    return replace(judged, scanner=replace(judged.scanner, reference=reference))


def _reference(sample: Examined, passes: Passes, options: Options) -> Reference:
    """Ask the model that the options describe, or else the one that made the sample."""
    engine, ddof = passes.engine, sample.ddof
    job, given = sample.job, ", ".join(filter(options.has, _TARGET_OPTIONS))
    maker = model_of(job)
    judge = judging_model(maker, options.specified) if given else maker
    has_other_copula = judge.has_copula and options.df not in (None, job.df)
    examined = sample.with_job({**job, "df": options.df}) if has_other_copula else sample
    if given:
        found = judge.given_reference(examined, options, engine, given)
    else:
        examined = replace(examined, names=read_parts(options, engine, sample.names).names)
        found = judge.reference(examined)
    if options.has("df") and not judge.has_copula:
        found = found if isinstance(found, Elliptical) else examined.elliptical()
        found = replace(found, df=options.df)
    by_moments = not maker.has_distribution and not options.has(*_DISTRIBUTION_OPTIONS)
    if has_other_copula or job.ddof not in (None, ddof) or (given and not by_moments):
        guarantee = None if found.is_promised else found.guarantee
        found = replace(found, guarantee=guarantee, before=None)
    if by_moments:
        found = _moments_only(found)
    return replace(found, remarks=passes.remarks + found.remarks + maker.report_remarks)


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
