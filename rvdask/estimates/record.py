"""What identifies an estimate, as JSON values: its key, seed, model, inputs and options."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.job import describe_job
from rvdask.core.layout import Block, Pieces, Tile
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import JOB
from rvdask.core.summary import merge_all
from rvdask.core.target import MeanAndCovariance
from rvdask.core.version import __version__
from rvdask.engine.executor import Engine
from rvdask.estimates.digests import content_digest
from rvdask.files.file import File
from rvdask.files.formats.parquet_folder import is_parquet_folder, parts_of
from rvdask.files.inputs import is_file_name, single_number
from rvdask.files.matrices.times import refuse_times
from rvdask.files.store.locate import absolute
from rvdask.files.store.record import ForeignError
from rvdask.kinds import read_population
from rvdask.model.functions import RowFunction
from rvdask.model.population import Population
from rvdask.options import OPTIONS, POPULATION_OPTIONS, Options, in_groups, values
from rvdask.options.parsing import kind_of
from rvdask.pipeline.to_xarray import rows_behind
from rvdask.sample.opening import open_saved
from rvdask.sample.runs import is_dask
from rvdask.sample.sample import Sample
from rvdask.sample.screening import Survey, may_have_totals, screen
from rvdask.sample.select import rows_as_stored
from rvdask.sample.source import Supplied
from rvdask.target.alignment import check_typed_order

if TYPE_CHECKING:
    from rvdask.estimates.findings import Findings

Record = dict[str, Any]

#: What an estimate is made over. Any other input may be given in one run and typed in the next.
_SUBJECTS = ("distribution", "sample", "weights", "subtracted")


def record_of(
    options: Options, subject: Population[Any] | Sample, model: RowFunction, engine: Engine
) -> Record:
    """Return what identifies an estimate over a population, or over the sample ``options.input``.

    It is taken before the model runs.
    """
    if isinstance(subject, Population):
        stream = {"key": options.key, "seed": options.seed}
        stated = content_digest(describe_job({**subject.settings, "df": subject.df}))
        inputs = {**subject.inputs, "distribution": {"name": subject.title, "sha256": stated}}
    else:
        job: Mapping[str, Any] = subject.schema.job or {}
        stream = {"key": options.key or job.get("key"), "seed": job.get("seed")}
        inputs = {"sample": _sample(subject, options, engine), **inputs_of(options)}
    record = {
        **stream,
        "model": _model(model, options),
        "inputs": inputs,
        "options": _settings(options, "Estimate", "Tables"),
        "version": __version__,
    }
    return dict(json.loads(json.dumps(record)))  # Just as it is read back from a file.


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Return which of the model, the inputs and the key differ. Names and places do not count."""

    def identity(record: Mapping[str, Any]) -> dict[str, Any]:
        parts = {"model": record["model"], **record["inputs"]}
        reading = {name: record["options"].get(name) for name in in_groups("Tables")}
        digests = {name: part["sha256"] for name, part in parts.items()}
        return digests | reading | {"key": record["key"]}

    before, after = identity(old), identity(new)
    compared = dict.fromkeys([*(name for name in before if name in after), *_SUBJECTS])
    return [name for name in compared if before.get(name) != after.get(name)]


def completed(record: Record, found: Findings) -> Record:
    """Add what is known once the model has run."""
    design = found.known.description if found.known.design else "the sample's own rows"
    return record | {"design": design, "calls": found.calls}


def of_difference(b: Mapping[str, Any], a: Mapping[str, Any]) -> Record:
    """Return the record of b - a. It is b's, with a and those of its inputs that differ."""
    ours, theirs = ({"model": each["model"], **each["inputs"]} for each in (b, a))
    subtracted = {f"{name}, subtracted": v for name, v in theirs.items() if v != ours.get(name)}
    whole = content_digest([a["key"], [part["sha256"] for part in theirs.values()]])
    subtracted["subtracted"] = {"name": "the other estimate", "sha256": whole}
    shared = {name: b[name] if b[name] == a[name] else None for name in ("key", "seed")}
    return {**b, **shared, "inputs": b["inputs"] | subtracted, "calls": b["calls"] + a["calls"]}


def recorded_population(options: Options, base: Population[Any] | None = None) -> Population[Any]:
    """Read a population, and note its inputs as they are now, since a file may grow later.

    ``base`` is the population that the options were spelled out from, if any.
    """
    files = [file for name in _data_options(options) if (file := _file_of(name, options))]
    before = list(map(_stamp, files))
    population, inputs = read_population(options), inputs_of(options)
    if base is None:
        check_typed_order(options, tuple(population.target.names))
    if "time" not in population.axes and population.cells is None:
        for name in filter(options.has, ("mean", "sd")):
            if single_number(value := getattr(options, name)) is None:
                refuse_times(name, value, options.files)
    for file, stamp in zip(files, before, strict=True):
        if _stamp(file) != stamp:
            raise InputError(f"{file} changed while it was read. Try again once it is written.")
    return replace(population, inputs={**(base.inputs if base else {}), **inputs})


def _stamp(file: File) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = os.stat(file.path)  # noqa: PTH116
        return status.st_size, status.st_mtime_ns
    return None


def _data_options(options: Options) -> list[str]:
    return sorted(name for name in options.specified & POPULATION_OPTIONS if kind_of(name).path)


def inputs_of(options: Options) -> Record:
    """Describe the options that hold data. Those without a digest show in the distribution's."""
    described = {name: _described(name, options) for name in _data_options(options)}
    if "like" in described and (reading := _settings(options, "Tables")):
        described["like"]["options"] = reading
    return {name: entry for name, entry in described.items() if entry["sha256"]}


def _settings(options: Options, *groups: str) -> Record:
    """Return those options of some groups that are neither data nor at their defaults."""
    names = (name for name in in_groups(*groups) if not OPTIONS[name].kind.path)
    given = {name: getattr(options, name) for name in names}
    return {name: v for name, v in given.items() if v not in ((), OPTIONS[name].default)}


def _model(model: RowFunction, options: Options) -> Record:
    """Describe a function by its code, and weights by their file or else by their values."""
    if _file_of("model", options):
        return _described("model", options)
    given = options.model
    name = getattr(given, "__name__", type(given).__name__) if callable(given) else "weights"
    return {"name": name, "sha256": content_digest(model.function)}


def _described(name: str, options: Options) -> Record:
    """Return what an option's value is called, and its digest if that takes no pass of Dask."""
    value = getattr(options, name)
    if file := _file_of(name, options):
        return {"name": str(file), "sha256": _file_digest(file, options)}
    if rows_behind(value) and JOB in value.attrs:
        return {"name": None, "sha256": _job_digest(json.loads(value.attrs[JOB]))}
    is_lazy = is_dask(value) or hasattr(type(value), "store_path")  # The latter is a Zarr array.
    is_typed = isinstance(value, str | int | float | list | tuple) and name != "weights"
    is_resolved = is_typed or isinstance(value, MeanAndCovariance) or name == "marginals"
    return {"name": None, "sha256": None if is_lazy or is_resolved else content_digest(value)}


def _file_of(name: str, options: Options) -> File | None:
    value = getattr(options, name)
    if not isinstance(value, str) or not (kind_of(name) is values.TABLE or is_file_name(value)):
        return None
    file = File.at(value, *options.files)
    if name == "weights" and not file.remote and not _stamp(file):  # A column, such as "w.npy".
        return None
    return replace(file, path=absolute(file.path))


def _file_digest(file: File, options: Options) -> str | None:
    """Return the digest of a file's bytes, unpacked, or of the job of a store or a recipe."""
    if is_parquet_folder(file):
        parts = parts_of(file)  # Their folders' names may hold a partition's keys.
        keys = [re.findall(r"[^/]*=[^/]*", part.path) for part in parts]
        return content_digest([keys, [_file_digest(part, options) for part in parts]])
    if file.is_recipe or file.is_store:
        with suppress(ForeignError):
            return _job_digest(open_saved(file.path, options.reading).record.options)
        return None
    with file.open() as stream:
        digest: str = hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]
    return content_digest([digest, file.part]) if file.part else digest


def _job_digest(job: Mapping[str, Any]) -> str | None:
    """Return the digest of a job, unless that does not tell all its rows."""
    parts = RecordedJob(job).groups.values() or [RecordedJob(job)]
    if not (job.get("input_digest") or all(p.is_drawn or p.get("input_digest") for p in parts)):
        return None
    return content_digest(sorted((name, v) for name, v in job.items() if name != "chunk_rows"))


def _sample(sample: Sample, options: Options, engine: Engine) -> Record:
    """Describe a sample by its job, by its file, or else by a pass over its values.

    A sample that has not been screened is screened here, by that same pass if there is one.
    """
    is_named = isinstance(options.input, str) or rows_behind(options.input)
    described = _described("input", options) if is_named else {"name": None, "sha256": None}
    if described["sha256"]:  # A store, its recipe and its lazy array are one sample.
        if not sample.is_screened:
            screen(sample, options.na_values, engine)
        return described | {"name": None} if sample.store else described
    rows = rows_as_stored(sample, options.reading, engine)
    survey_of = partial(Survey.of, range(len(sample.picked)), may_have_totals(sample))
    found = engine.reduce(
        partial(_digest_tile, rows.source, None if sample.is_screened else survey_of),
        rows.tiles,
        title=engine.next_pass("digest"),
        size=rows.source.layout.nbytes,
        input_graph=rows.input_graph,
    )
    if found.survey:
        found.survey.check(sample, options.na_values)
    return described | {"sha256": content_digest([sample.axes, sample.batches, found.total])}


@dataclass(frozen=True)
class _Digested:
    """The sum of some blocks' digests, each of which covers its block's place, and any survey."""

    total: int
    survey: Survey | None

    def merge(self, other: _Digested) -> _Digested:
        survey = self.survey and other.survey and self.survey.merge(other.survey)
        return _Digested(self.total + other.total, survey)


def _digest_tile(
    source: Supplied, survey_of: Callable[[Array], Survey] | None, tile: Tile, pieces: Pieces
) -> _Digested:
    def digested(block: Block) -> _Digested:
        parts = [block.span.flat(source.layout.n).start, block.values, block.weights]
        survey = survey_of(block.values.reshape(block.span.size, -1)) if survey_of else None
        return _Digested(int(content_digest(parts), 16), survey)

    return merge_all(map(digested, source.blocks(tile, pieces)))
