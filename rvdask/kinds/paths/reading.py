"""From the options to a `Process`: its times, its term structures, and each variable's traits."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress

import numpy as np

from rvdask.core.arrays import Array, Mask, correlations, frozen
from rvdask.core.errors import InputError, held_messages, note
from rvdask.core.labels import Labels, align, find, hint_among, is_numbering, listed
from rvdask.core.target import Target, default_names, make_target, sd_of
from rvdask.engine.executor import Engine
from rvdask.files.inputs import is_path, single_number, source_of
from rvdask.files.matrices import Vector, read_vector
from rvdask.kinds.paths.process import Process, TermStructure
from rvdask.kinds.paths.tables import Table, read_table
from rvdask.options import Options, required
from rvdask.target.parts import Parts, complete
from rvdask.target.resolve import read_parts

#: The most values in one path.
MAX_VALUES = 1_000_000
#: The most entries in the covariances of all the times, which a task holds several times over.
MAX_COVARIANCES = 2**24
#: Past this, sums of the times' squares could leave float64's range.
_LARGEST_TIME = 1e100
_RANGE_OR_FRACTIONS = re.compile(r"[\d\s.,]+([:/][\d\s.,]+)+")


@dataclass(frozen=True, eq=False, repr=False)
class ProcessTarget(Target):
    """The ``like`` of a `Distribution`. Its process serves for what other options leave out."""

    process: Process = field(kw_only=True)


def read_process(options: Options, engine: Engine) -> tuple[Process, Target]:
    """Return the process that the options describe, and the target that has its ``cov``."""
    traits = _read_traits(options)
    times, tables, options = read_tables(options, engine, _variables_of(traits))
    if "autocorr" in traits and (traits["autocorr"].values < 1).all():
        options = options.without("times")  # Then like holds values, and may well be prices.
    parts = read_parts(options, engine)
    target = _named(complete(parts), _variables_of(traits))
    names = target.names
    check_path_size(len(times), len(names))
    mean = term_structure(tables.get("mean"), times, names, target.mean)
    sd = term_structure(tables.get("sd"), times, names, np.ones(len(names)))
    if "sd" in tables:
        sd = replace(sd, values=sd.values * sd_of(target))
        target = make_target(target.mean, correlations(target.cov)[1], names)
    base = _process_of_like(options, parts)
    geometric = _for_each("geometric", traits, names, np.zeros(len(names))) > 0
    autocorr = _for_each("autocorr", traits, names, base.autocorr if base else np.ones(len(names)))
    usual_start = default_start(autocorr, geometric)
    if base:
        is_usual = base.start == default_start(base.autocorr, base.geometric)
        usual_start = np.where(is_usual | np.isnan(base.start), usual_start, base.start)
    process = Process(
        times=times,
        mean=mean,
        sd=sd,
        cov=target.cov,
        autocorr=autocorr,
        start=_for_each("start", traits, names, usual_start),
        geometric=geometric,
        is_discrete=bool(autocorr.min() < 0 or autocorr.min() == 0 < autocorr.max()),
    )
    _check_traits(process, names)
    _check_times(process)
    return process, target


def _process_of_like(options: Options, parts: Parts) -> Process | None:
    """Return the process of a `Distribution` that is given as ``like``, for these variables."""
    like = options.like
    if not (isinstance(like, ProcessTarget) and set(parts.names) <= set(like.names)):
        return None
    for name, left_out in ("mean", parts.mean_left_out), ("sd", parts.sd_left_out):
        if left_out is not None and not getattr(like.process, name).is_flat:
            raise InputError(
                f"{name} takes the place of the Distribution's whole term structure, but lacks "
                f"{listed(compress(parts.names, left_out))}. Give it for every variable."
            )
    return like.process.of_variables([like.names.index(name) for name in parts.names])


def default_start(autocorr: Array, geometric: Mask) -> Array:
    """Return 1 for a price, 0 for a Brownian variable, and NaN for one that is then stationary."""
    return np.where(geometric, 1.0, np.where(autocorr == 1, 0.0, np.nan))


def read_tables(
    options: Options, engine: Engine, variables: Labels
) -> tuple[Array, dict[str, Table], Options]:
    """Return the times, the term structures, and the options with a vector in place of each.

    ``variables`` are those that something else shows. If nothing shows any, paths have one.
    """

    def read(name: str) -> Table | None:
        return read_table(name, getattr(options, name), options.files)

    with held_messages([]):  # Each is read again, once it is known to be a table or a vector.
        found = {name: table for name in ("mean", "sd") if (table := read(name))}
    tables = {n: table for n in found if found[n].is_term_structure and (table := read(n))}
    times = _read_times(options, tables)
    options = _with_first_rows(options, tables, times).updated(times=times)
    lines = {
        n: table for n, table in found.items() if n not in tables and table.may_run_along(times)
    }
    columns = _along_time(lines, options, engine, len(variables)) if lines else {}
    options = _with_first_rows(options, columns, times)
    if not _shows_size(options) and (variables or not options.has("corr")):
        options = options.updated(k=len(variables) or 1)
    return times, tables | columns, options


def term_structure(table: Table | None, times: Array, names: Labels, flat: Array) -> TermStructure:
    """Return a table's rows in the order of ``names``. Where it says nothing, ``flat`` holds."""
    if table is None:
        return TermStructure.flat(flat)
    term = table.term_structure(times)
    values = np.tile(flat, (len(term.ends), 1))
    places = find(table.labels or (), names)
    if named := [j for j, place in enumerate(places) if place is not None]:
        values[:, named] = term.values[:, [place for place in places if place is not None]]
    else:
        values[:] = term.values
    return replace(term, values=values)


def _with_first_rows(options: Options, tables: Mapping[str, Table], times: Array) -> Options:
    """Put a vector in place of each table, so that its labels are checked as a vector's are."""
    for name, table in tables.items():
        first = table.term_structure(times).values[0]
        row = first if name == "mean" else np.ones(len(first))
        bare = row if len(row) > 1 else row[0]
        vector = dict(zip(table.labels, row, strict=True)) if table.labels else bare
        options = options.updated(**{name: vector})
    return options


def _shows_size(options: Options) -> bool:
    given = (value for value in (options.mean, options.sd, options.corr) if value is not None)
    return options.has("cov", "like", "k", "names", "columns") or any(
        single_number(value) is None for value in given
    )


def _along_time(
    lines: Mapping[str, Table], options: Options, engine: Engine, k: int
) -> dict[str, Table]:
    """Of the vectors that are as long as the times, return those that hold a value for each time.

    ``k`` is the number of variables, or 0, unless the options show it.
    """
    if _shows_size(others := options.without(*lines)):
        with held_messages([]):
            k = len(read_parts(others, engine).names)
    columns = {}
    for name, table in lines.items():
        value, (height, width) = getattr(options, name), table.matrix.values.shape
        if k == (count := height * width) or (not k and options.has("corr")):
            continue
        if k == 1 or (width == 1 and not is_path(value)):
            columns[name] = table.as_column()
        elif not k:
            raise InputError(
                f"{source_of(name, value)} has {count:,} values, and there are {count:,} times, so "
                f"it has two readings. For one variable with a value for each time, add k=1 (-k 1) "
                f"or a column named time. For {count:,} variables, add k={count} (-k {count})."
            )
        elif not options.has("corr"):  # A list of pairs need not name every variable.
            raise InputError(
                f"{source_of(name, value)} has {count:,} values, but k, the number of variables, "
                f"is {k:,}. For a value at each time that they share, give a table with the "
                f"columns time and {name}."
            )
    return columns


def _read_traits(options: Options) -> dict[str, Vector]:
    """Return those of the options that say how each variable moves, as vectors."""
    given = {name: getattr(options, name) for name in ("autocorr", "start", "geometric")}
    if isinstance(options.geometric, bool):
        given["geometric"] = float(options.geometric)
    traits = {n: read_vector(n, v, options.files) for n, v in given.items() if options.has(n)}
    return {  # A mapping's one key is a variable, though a file's might be a heading.
        name: replace(vector, labels=tuple(map(str, value)))
        if isinstance(value := given[name], Mapping)
        else vector
        for name, vector in traits.items()
    }


def _variables_of(traits: Mapping[str, Vector]) -> Labels:
    """Return the variables that the traits show, by their labels if those name them all."""
    labels = tuple(dict.fromkeys(label for v in traits.values() for label in v.labels or ()))
    k = max((vector.values.size for vector in traits.values() if vector.values.ndim), default=0)
    return labels if len(labels) >= k and not is_numbering(labels) else default_names(k)


def _named(target: Target, labels: Labels) -> Target:
    """Give these labels to variables that have no names, if there is one for each."""
    is_unnamed = target.names == default_names(len(labels))
    if not is_unnamed or set(labels) & set(target.names):
        return target
    note(f"The target has no labels, so its variables are, in this order, {listed(labels)}.")
    return replace(target, names=labels)


def _for_each(name: str, traits: Mapping[str, Vector], names: Labels, usual: Array) -> Array:
    """Return a trait of each variable. One that its labels leave out has the ``usual`` value."""
    if (vector := traits.get(name)) is None:
        return usual
    if not vector.values.ndim:
        return np.full(len(names), vector.values)
    if vector.labels is None or (is_numbering(vector.labels) and len(vector.labels) == len(names)):
        return vector.values[align(vector.labels, len(vector.values), names, name)]
    values = usual.copy()
    for label, place, value in zip(
        vector.labels, find(names, vector.labels), vector.values, strict=True
    ):
        if place is None:
            hint = hint_among(label, names, "The variables are")
            raise InputError(f"{name} names {label!r}, which is no variable.{hint}")
        values[place] = value
    return values


def _check_traits(process: Process, names: Labels) -> None:
    if (is_wrong := (process.autocorr <= -1) | (process.autocorr > 1)).any():
        raise InputError(
            f"autocorr is {process.autocorr[is_wrong][0]:g}, but must be above -1 and at most 1, "
            "which is Brownian motion. For a speed of reversion, give exp(-speed)."
        )
    if len(wrong := np.flatnonzero(process.geometric & (process.start <= 0))):
        raise InputError(
            f"{names[wrong[0]]!r} is geometric, so its start is a price and must be above 0, not "
            f"{process.start[wrong[0]]:g}."
        )


def _check_times(process: Process) -> None:
    times, has_start = process.times, not np.isnan(process.start).all()
    if has_start and (times[0] < 0 or times[-1] == 0):
        raise InputError(
            f"A path starts at time 0, so times must go on from there, and not hold "
            f"{'' if times[0] else 'only '}{times[0]:g}. Shift them or, for stationary paths, give "
            "autocorr and no start."
        )
    changes = (term.ends[:-1] for term in (process.mean, process.sd))
    cuts = reduce(np.union1d, [*changes, times, np.zeros(int(has_start))])
    steps = np.diff(cuts)
    if process.is_discrete and (steps % 1).any():
        cause = (
            "A negative autocorr"
            if process.autocorr.min() < 0
            else "Beside others, an autocorr of 0"
        )
        raise InputError(
            f"{cause} has no power {steps[(steps % 1).argmax()]}, so the times must be whole "
            "numbers apart. Count them in steps, or give an autocorr above 0."
        )


def _read_times(options: Options, tables: Mapping[str, Table]) -> Array:
    """Return the times that were given, or else all those of the term structures."""
    own = [table.times for table in tables.values() if table.times is not None]
    given = np.unique(np.concatenate(own)) if own and options.times is None else options.times
    given = required("times", given, "times=252 (--times 252)")
    count = single_number(given)
    return frozen((_listed(given, options) if count is None else _counted(count)) + 0.0)


def check_path_size(times: int, k: int) -> None:
    """Refuse paths past the limits, before anything of their size is built."""
    if times * k > MAX_VALUES:
        raise InputError(
            f"A path would have {times * k:,} values, and the limit is {MAX_VALUES:,}. Use fewer "
            "times, or draw independent groups of variables apart, each with its own key."
        )
    if times * k * k > MAX_COVARIANCES:
        raise InputError(
            f"Every time has a {k:,} x {k:,} covariance of its own to keep exact, so the limit is "
            f"{MAX_COVARIANCES // k**2:,} times, not {times:,}. Use fewer, or draw independent "
            "groups of variables apart, each with its own key."
        )


def _counted(count: float) -> Array:
    if not (count >= 1 and count.is_integer()):
        raise InputError(
            f"times is {count:g}, but a single number is a count, for the times 1, 2, and so on. "
            "Give a whole number, 1 or more, or a list of times such as [0.5]."
        )
    check_path_size(int(count), 1)
    return np.arange(1.0, count + 1)


def _listed(given: object, options: Options) -> Array:
    if getattr(getattr(given, "dtype", None), "kind", None) in ("M", "m"):
        raise InputError(
            "times holds dates or durations. Give numbers, in the unit of time that the target is "
            "for, such as (dates - start) / np.timedelta64(365, 'D')."
        )
    if is_path(given) and _RANGE_OR_FRACTIONS.fullmatch(str(given)):
        raise InputError(
            f"times is {given!r}, but takes no ranges or fractions. Give decimals such as 0.5,1, "
            "a file that lists them, or a count with the target stated for one step."
        )
    times = read_vector("times", given, options.files).values
    source = source_of("times", given)
    check_path_size(len(times), 1)
    if (farthest := np.abs(times).max()) > _LARGEST_TIME:
        raise InputError(f"{source} reaches {farthest:g}, past {_LARGEST_TIME:g}. Change its unit.")
    if len(falls := np.flatnonzero(np.diff(times) <= 0)):
        i = falls[0]
        raise InputError(
            f"{source} must increase, but {times[i + 1]}, at position {i + 1:,}, follows "
            f"{times[i]}. Sort the times, and give each once."
        )
    return times
