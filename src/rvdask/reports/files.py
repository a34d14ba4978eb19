"""A Parquet file or a workbook that records its job, as the sample that the job made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.errors import InputError, warn
from rvdask.io.formats.workbook import VALUES_SHEET
from rvdask.io.paths import File
from rvdask.io.recorded_job import recorded_job
from rvdask.models import MODELS, model_of
from rvdask.models.groups.jobs import job_of_group
from rvdask.options import Options
from rvdask.samples.origin import Origin
from rvdask.samples.reading import Reader, rows_of
from rvdask.samples.sample import Sample
from rvdask.store.locate import absolute

#: The commands whose variables are found by name, so that a table may lack some.
_BY_NAME = ("generate", "correct")
_RANKS = {"mean": 1, "sd": 1, "skew": 1, "kurtosis": 1, "cov": 2, "corr": 2, "rank_corr": 2}


def with_recorded_job(options: Options, sample: Sample) -> Sample:
    """Return a table with the job that its file records, if that job is about its columns."""
    if sample.origin or not isinstance(options.input, str):
        return sample
    file = File.at(absolute(options.input), options.storage_options)
    # The job says nothing of a sheet that was added since.
    job: dict[str, Any] | None = recorded_job(file) if file.part in (None, VALUES_SHEET) else None
    if job is None or job["command"] not in [entry.command for entry in MODELS]:
        return sample
    try:
        jobs = [job_of_group(job, label) for label in job["groups"]] if "groups" in job else [job]
        axes, *_ = map(_axes, jobs)
    except (InputError, KeyError, TypeError, ValueError):
        warn(f"{sample.source} records a job that is cut short or was changed, so it is not used.")
        return sample
    *outer, names = axes.values()
    lines, batches = math.prod(map(len, outer)), job.get("batches")
    place = {label: j for j, label in enumerate(sample.labels)}
    picked = [place[name] for name in names if name in place]
    is_whole = len(picked) == len(names) and not sample.n % lines
    if not picked or not (is_whole or job["command"] in _BY_NAME):
        return sample
    origin = Origin.of_file(job, set(sample.all_labels) - set(names))
    if not options.has("columns") or outer:
        axes[next(reversed(axes))] = tuple(sample.labels[j] for j in picked)
        sample = _in_rows(sample, axes, picked, lines)
    if batches and sample.n == batches * job["n"]:
        sample = replace(sample, n=job["n"], batches=batches)
    return replace(sample, origin=origin)


def _axes(job: dict[str, Any]) -> dict[str, tuple[str, ...]]:
    """Return the labels of a job's rows as text, or raise if its record is not whole."""
    if job["command"] not in _BY_NAME:
        axes = model_of(job).recorded_axes(job) or {"": ()}
        return {dim: tuple(map(str, labels)) for dim, labels in axes.items()}
    k = len(job["names"])
    for name, rank in _RANKS.items():
        if name in job and not isinstance(job[name], dict):
            np.array(job[name], float).reshape((k,) * rank)
    if [type(each) for each in job.get("marginals", [{}] * k)] != [dict] * k:
        raise ValueError("marginals")
    return {"component": tuple(job["names"])}


def _in_rows(
    sample: Sample, axes: dict[str, tuple[str, ...]], picked: Sequence[int], lines: int
) -> Sample:
    """Return a table's ``picked`` columns, of which so many lines make one row."""
    n, values = sample.n // lines, sample.values

    def reader(table: Any, columns: Any, *row: int) -> Reader:
        return Reader(partial(_joined, table, columns, lines), (n, *row), table.dtype)

    extras = {label: reader(column, None) for label, column in sample.extras.items()}
    others = sorted(set(range(len(sample.labels))) - set(picked))
    extras |= {sample.labels[j]: reader(values, j) for j in others}
    width = lines * len(picked)
    return replace(
        sample,
        values=reader(values, list(picked), width),
        axes=axes,
        picked=range(width),
        n=n,
        extras=extras,
        order=(),
        pieces=sample.pieces if lines == 1 else (),
    )


def _joined(table: Any, columns: list[int] | int | None, lines: int, rows: range) -> Any:
    """Return some columns with each row's lines side by side, or one column's first lines."""
    found = rows_of(table, range(rows.start * lines, rows.stop * lines))
    if isinstance(columns, list):
        return found[:, columns].reshape(len(rows), lines * len(columns))
    return found[::lines] if columns is None else found[::lines, columns]
