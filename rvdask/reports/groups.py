"""The groups of a sample, each as the input of a report of its own."""

from __future__ import annotations

from collections.abc import Mapping

from rvdask.core.errors import InputError
from rvdask.core.schema import GROUP
from rvdask.engine.executor import Engine
from rvdask.options import Options
from rvdask.pipeline.groups.options import options_by_group
from rvdask.pipeline.groups.saved import saved_groups
from rvdask.sample.groups import partition
from rvdask.sample.sample import Sample


def report_options(sample: Sample, options: Options, engine: Engine) -> dict[str, Options]:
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
