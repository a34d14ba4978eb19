"""The groups of a sample, each as the input of a report of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from rvdask.core.errors import InputError
from rvdask.engine.executor import Engine
from rvdask.models.groups.jobs import job_of_group
from rvdask.models.groups.options import DEFAULT_COLUMN, options_by_group
from rvdask.models.groups.saved import saved_groups
from rvdask.options import Options
from rvdask.samples.groups import has_column, partition
from rvdask.samples.origin import Origin
from rvdask.samples.sample import Sample


def report_options(sample: Sample, options: Options, engine: Engine) -> dict[str, Options]:
    """Return the options of each group's report, whose ``input`` is that group's rows."""
    job = sample.origin.recorded if sample.origin else {}
    by = options.by or job.get("by", DEFAULT_COLUMN)
    is_recorded = by == job.get("by")
    if is_recorded and not has_column(sample, by):
        raise InputError(
            f"{sample.source} was made in groups, and has lost their labels, {by!r}. Keep that "
            "coordinate, or give the values alone."
        )
    inputs: Mapping[str, object]
    if sample.store and is_recorded and not options.has("weights"):
        inputs = saved_groups(sample.store)
    else:
        groups = partition(sample, by, options).groups
        origin = sample.origin if is_recorded else None
        inputs = {label: _with_job(group, label, origin) for label, group in groups.items()}
    return options_by_group(options.updated(by=by), engine, inputs)


def _with_job(group: Sample, label: str, whole: Origin | None) -> Sample:
    if whole is None or label not in whole.recorded["groups"]:
        return group
    job = job_of_group(whole.job(), label)
    return replace(group, origin=whole.of_part(job))
