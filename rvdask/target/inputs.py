"""Reading each target option by itself, in its own order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note, warn
from rvdask.core.labels import Labels
from rvdask.core.power_sums import SKEW_AND_KURTOSIS
from rvdask.core.target import MeanAndCovariance
from rvdask.files.inputs import is_path, single_number, source_of
from rvdask.files.matrices import read_vector
from rvdask.files.matrices.pairs import Pairs, nested_pairs
from rvdask.files.matrices.symmetric import Square, read_symmetric
from rvdask.options import Options
from rvdask.target.parts import cov_parts

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine


@dataclass(frozen=True, eq=False)
class TargetInput:
    """The parts that one option gives, in its own order.

    Single numbers have no size. Nor have ``pairs`` of correlations, which need not name every
    variable.
    """

    source: str
    parts: dict[str, Array]
    labels: Labels | None = None
    size: int | None = None
    pairs: Pairs | None = None
    from_file: bool = False
    doubt: str | None = None


def read_inputs(
    options: Options, engine: Engine, imposed: Sequence[str] | None
) -> list[TargetInput]:
    """Return the inputs, those that take precedence first."""
    matrices = list(filter(options.has, ("cov", "corr", "rank_corr")))
    inputs = [_matrix(name, options) for name in matrices]
    inputs += [_like(options, engine)] if options.has("like") else []
    known = {*(imposed or ()), *(options.names or ())}
    known.update(label for entry in inputs for label in entry.labels or ())
    given = filter(options.has, ("mean", "sd", *SKEW_AND_KURTOSIS))
    vectors = [_vector(name, options, known) for name in given]
    every = known.union(*(vector.labels or () for vector in vectors))
    every.update(map(str, options.marginals) if isinstance(options.marginals, Mapping) else ())
    for i, name in enumerate(matrices):
        # Nested pairs that happen to fill a triangle are no matrix if there are more variables.
        pairs = nested_pairs(getattr(options, name))
        if pairs and all(a != b for a, b in pairs) and set(inputs[i].labels or ()) < every:
            inputs[i] = _matrix(name, options.replaced(**{name: pairs}))
    inputs = vectors + inputs
    sized = [entry for entry in inputs if entry.size]
    if sized and all(entry.doubt for entry in sized) and not (known or options.has("k")):
        raise InputError(
            f"{sized[0].source}: {sized[0].doubt}, and nothing else shows how many variables there "
            "are. Correct it, pick the values with a range such as #B2:B9, or confirm that there "
            f"are {sized[0].size} with k={sized[0].size}."
        )
    return inputs


def _vector(name: str, options: Options, known: set[str]) -> TargetInput:
    value = getattr(options, name)
    vector = read_vector(name, value, options.files, known)
    size = len(vector.values) if vector.values.ndim else None
    source, parts = source_of(name, value), {name: vector.values}
    return TargetInput(
        source, parts, vector.labels, size, from_file=is_path(value), doubt=vector.doubt
    )


def _matrix(name: Any, options: Options) -> TargetInput:
    value = getattr(options, name)
    if name != "cov" and (number := single_number(value)) is not None:
        if not -1 <= number <= 1:
            raise InputError(f"{name} is {number:g}, but a correlation lies between -1 and 1.")
        return TargetInput(name, {"corr": np.array(number)})
    square = read_symmetric(name, value, "cov" if name == "cov" else "corr", options.files)
    source = source_of(name, value)
    if square.pairs and name != "cov" and square.sd is None:
        return TargetInput(source, {}, square.labels, pairs=square.pairs)
    parts: dict[str, Any] = cov_parts(square.values) if name == "cov" else {"corr": square.values}
    parts |= {key: v for key, v in (("mean", square.mean), ("sd", square.sd)) if v is not None}
    parts |= {"stated": square.pairs.stated} if square.pairs else {}
    parts |= _table_skew_kurtosis(square, source, options)
    return TargetInput(source, parts, square.labels, len(square.values), from_file=is_path(value))


def _table_skew_kurtosis(table: Square, source: str, options: Options) -> dict[str, Array]:
    """Return a paper's skewness and kurtosis with ``match``, or else say that they are unused."""
    if not options.has("match"):
        unused = " and ".join(name for name in table.higher_moments if not options.has(name))
        if unused and options.has("marginals", "rank_corr", "times", "df"):
            note(f"{source}: left out its {unused}.")
        elif unused:
            warn(
                f"{source}: left out its {unused}. Only generate and correct use four moments, "
                "with match=4 (--match 4)."
            )
        return {}
    for name, line in table.higher_moments.items():
        line.require()
        if line.values.size != len(table.values):
            raise InputError(
                f"{source} has {line.values.size} values of {name} for its {len(table.values)} "
                "variables. Give one for each."
            )
    return {name: line.values.ravel() for name, line in table.higher_moments.items()}


def _like(options: Options, engine: Engine) -> TargetInput:
    like = options.like
    if isinstance(like, MeanAndCovariance):
        return _like_result(like, options)
    from rvdask.target.measured import measure_like

    labels, moments, columns = measure_like(options, engine)
    parts = {
        "mean": moments.mean,
        **cov_parts(moments.cov),
        "columns": np.array(columns, object),
    }
    parts |= {name: getattr(moments, name) for name in SKEW_AND_KURTOSIS if options.has("match")}
    return TargetInput(source_of("like", like), parts, labels, len(labels))


def _like_result(like: MeanAndCovariance, options: Options) -> TargetInput:
    """Return the moments that an earlier result holds. They are used as they are."""
    if not options.has("input"):  # Otherwise these are for its rows.
        because = f"to a {type(like).__name__}, which has no rows"
        options.refuse("dim", "dropna", "na_values", "weights", "halflife", because=because)
    higher = {name: v for name in SKEW_AND_KURTOSIS if (v := getattr(like, name, None)) is not None}
    unused = " and ".join(name for name in higher if not options.has(name, "match"))
    if unused:
        warn(f"like: left out its {unused}. For four moments, give match=4.")
    parts = {
        "mean": like.mean,
        **cov_parts(like.cov),
        **(higher if options.has("match") else {}),
    }
    return TargetInput("like", parts, like.names or None, len(like.mean))
