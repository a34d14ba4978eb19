"""From the target options to a `Target`: each part from the first input that has it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask, correlations, outer, restricted
from rvdask.core.errors import InputError, note, warn
from rvdask.core.factor_target import FactorTarget
from rvdask.core.moments import Moments
from rvdask.core.shape import SHAPE_NAMES
from rvdask.core.target import (
    LARGEST_SD,
    InvalidMatrixError,
    Target,
    check_size,
    default_names,
    make_target,
)
from rvdask.io.inputs import is_path, single_number, source_of
from rvdask.io.labels import Labels, align, is_numbering, listed
from rvdask.io.matrices import read_vector
from rvdask.io.pairs import Pairs
from rvdask.io.symmetric import read_symmetric
from rvdask.options import Options, in_groups
from rvdask.targets.derived import by_position, conditioned
from rvdask.targets.diagnose import explain
from rvdask.targets.partial import MOMENTS, left_out, spread_over
from rvdask.targets.shape import filled_shapes, spread, table_shapes

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine

TARGET_OPTIONS = (*in_groups("Target", "Tables"), "weights")


@dataclass(frozen=True, eq=False)
class Parts:
    """What the options say of a target, in the order of ``names``. The rest is None.

    Attributes
    ----------
    cov
        Set only if one input gave the whole covariance; ``sd`` and ``corr`` are then its own.
    labelled
        Whether ``names`` were given, and are not the defaults.
    stated
        Set if the matrix was a list of pairs, to mark those that it had.
    has_data_pairs
        Whether the other pairs are as some data has them. If not, they are 0.
    mean_left_out, sd_left_out
        Set if a vector named only some variables, to mark those that data has filled in. Until
        then they are NaN.
    named_by_pairs
        Whether nothing but those pairs gave ``names``, so that there may be more variables.
    columns
        Each variable's `Column` of ``like``, if that has rows.
    """

    names: tuple[str, ...]
    mean: Array | None = None
    sd: Array | None = None
    corr: Array | None = None
    cov: Array | None = None
    labelled: bool = False
    stated: Mask | None = None
    has_data_pairs: bool = False
    mean_left_out: Mask | None = None
    sd_left_out: Mask | None = None
    named_by_pairs: bool = False
    columns: NDArray[Any] | None = None
    skew: Array | None = None
    kurtosis: Array | None = None


@dataclass(frozen=True, eq=False)
class _Input:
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


def resolve_target(options: Options, engine: Engine) -> Target:
    """Return the target that the options describe. ``engine`` measures ``like``."""
    check_given(options)
    target = complete(read_parts(options, engine))
    if options.given is None:
        return target
    return conditioned(target, by_position(options.given, target.names))


def check_given(options: Options) -> None:
    """Refuse ``given`` for a distribution whose conditional moments are not the normal's."""
    for name in filter(options.has, ("df", "marginals", "rank_corr")):
        options.refuse("given", because=f"with {name}, since it conditions a normal distribution")


def read_parts(
    options: Options, engine: Engine, names: Sequence[str] | None = None, of_sample: bool = False
) -> Parts:
    """Read and align the target options, and repair the matrix if that was asked.

    ``names`` is an order that the caller imposes. Labelled inputs align to it by label, and
    others by position. Parts that are ``of_sample`` are left for `with_sample` to finish.
    """
    _check_combination(options, imposed=names is not None)
    inputs = _read_inputs(options, engine, names)
    order, against = _order(options, names, inputs)
    _tell_of_positions(inputs, order, against)
    found: dict[str, Any] = {}
    subset, has_data = options.has("columns"), of_sample or options.has("like")
    for entry in inputs:
        parts = _partial(entry, order, subset) if has_data else {}
        parts = parts or _aligned(entry, order, against, subset)
        if "sd" in found or "corr" in found:
            parts.pop("cov", None)
        filled = filled_shapes(found, parts) | left_out(found, parts, options.has("rank_corr"))
        found = parts | found | filled
    final = order if names is None or tuple(names) == default_names(len(names)) else tuple(names)
    result = Parts(final, labelled=final != default_names(len(final)), **found)
    if any(entry.pairs and entry.source == against for entry in inputs):
        result = replace(result, named_by_pairs=True)
    _check_sd(result)
    if not options.repair or (of_sample and waits_for_sample(result, options)):
        return result
    return repaired_parts(result, options, order)


def waits_for_sample(parts: Parts, options: Options) -> bool:
    """Tell whether the parts that `correct` was given cannot be judged without its sample."""
    has_missing = any(part is not None and np.isnan(part).any() for part in (parts.mean, parts.sd))
    return (
        has_missing
        or options.has("keep")
        or (parts.stated is not None and not parts.has_data_pairs)
    )


def complete(parts: Parts, mean: Array | None = None, cov: Array | None = None) -> Target:
    """Fill what is missing from the given moments, else with 0, 1 and the identity."""
    k = len(parts.names)
    mean = _first(parts.mean, mean, np.zeros(k))
    cov = covariance_of(parts, cov)
    try:
        target = make_target(mean, cov, parts.names)
    except InvalidMatrixError as error:
        if error.min_eigenvalue is None:
            raise
        culprits = explain(correlations(cov)[1], parts.names, parts.stated)[0] + left_out_text(
            parts
        )
        raise InvalidMatrixError(f"{error} {culprits}", error.min_eigenvalue) from None
    return replace(target, skew=parts.skew, kurtosis=parts.kurtosis)


def left_out_text(parts: Parts) -> str:
    """Return what the error about an invalid matrix adds, if only some pairs were given."""
    if parts.stated is None:
        return ""
    others = "as the data has them" if parts.has_data_pairs else "0"
    return f" The pairs that were not given are {others}. A repair keeps the given ones if it can."


def covariance_of(parts: Parts, fallback: Array | None = None) -> Array:
    """Return the covariance that the parts make, not yet checked."""
    if parts.cov is not None:
        return parts.cov
    if fallback is None:
        fallback = np.eye(len(parts.names))
    if parts.sd is None and parts.corr is None:
        return fallback
    spare = _split(fallback)
    sd = _first(parts.sd, spare["sd"])
    cov: Array = _first(parts.corr, spare["corr"]) * outer(sd)
    if parts.sd is None:
        np.fill_diagonal(cov, np.diag(fallback))
    return cov


def _first(*choices: Array | None) -> Array:
    return next(choice for choice in choices if choice is not None)


def _split(cov: Array) -> dict[str, Array]:
    """Return a covariance with its two parts."""
    sd, corr = correlations(cov)
    return {"cov": cov, "sd": sd, "corr": corr}


def _check_combination(options: Options, imposed: bool) -> None:
    if options.has("cov"):
        options.refuse("sd", "corr", because="with cov, which gives both sd and corr")
    if not options.repair:
        options.refuse("fixed", because="without repair")
    elif not options.has("cov", "corr", "rank_corr", "marginals", "keep"):
        options.refuse("repair", because="without a matrix, cov or corr, to repair")
    if not options.has("like") and not imposed:
        options.refuse("dropna", "na_values", because="without a table, like")
    if not options.has("like", "input"):
        options.refuse("weights", because="without a table, like")
    check_size(options.k or len(options.names or ()))


def _read_inputs(options: Options, engine: Engine, imposed: Sequence[str] | None) -> list[_Input]:
    """Return the inputs, those that take precedence first."""
    inputs = [_matrix(name, options) for name in ("cov", "corr", "rank_corr") if options.has(name)]
    inputs += [_like(options, engine)] if options.has("like") else []
    known = {*(imposed or ()), *(options.names or ())}
    known.update(label for entry in inputs for label in entry.labels or ())
    vectors = filter(options.has, ("mean", "sd", *SHAPE_NAMES))
    return [_vector(name, options, known) for name in vectors] + inputs


def _vector(name: str, options: Options, known: set[str]) -> _Input:
    value = getattr(options, name)
    vector = read_vector(name, value, options.storage_options, known)
    size = len(vector.values) if vector.values.ndim else None
    source, parts = source_of(name, value), {name: vector.values}
    return _Input(source, parts, vector.labels, size, from_file=is_path(value))


def _matrix(name: Any, options: Options) -> _Input:
    value = getattr(options, name)
    if name != "cov" and (number := single_number(value)) is not None:
        if not -1 <= number <= 1:
            raise InputError(f"{name} is {number:g}, but a correlation lies between -1 and 1.")
        return _Input(name, {"corr": np.array(number)})
    square = read_symmetric(
        name, value, "cov" if name == "cov" else "corr", options.storage_options
    )
    source = source_of(name, value)
    if square.pairs and name != "cov" and square.sd is None:
        return _Input(source, {}, square.labels, pairs=square.pairs)
    parts: dict[str, Any] = _split(square.values) if name == "cov" else {"corr": square.values}
    parts |= {key: v for key, v in (("mean", square.mean), ("sd", square.sd)) if v is not None}
    parts |= {"stated": square.pairs.stated} if square.pairs else {}
    parts |= table_shapes(square, source, options)
    return _Input(source, parts, square.labels, len(square.values), from_file=is_path(value))


def _like(options: Options, engine: Engine) -> _Input:
    like = options.like
    if isinstance(like, Target | FactorTarget | Moments):
        return _like_result(like, options)
    from rvdask.samples.measure import measure_like

    labels, moments, columns = measure_like(options, engine)
    parts = {"mean": moments.mean, **_split(moments.cov), "columns": np.array(columns, object)}
    parts |= {name: getattr(moments, name) for name in SHAPE_NAMES if options.has("match")}
    return _Input(source_of("like", like), parts, labels, len(labels))


def _like_result(like: Target | FactorTarget | Moments, options: Options) -> _Input:
    """Return the moments that an earlier result holds. They are used as they are."""
    if not options.has("input"):  # Otherwise these are for its rows.
        because = f"to a {type(like).__name__}, which has no rows"
        options.refuse("dropna", "na_values", "weights", because=because)
    shape = {name: v for name in SHAPE_NAMES if (v := getattr(like, name, None)) is not None}
    unused = " and ".join(name for name in shape if not options.has(name, "match"))
    if unused:
        warn(f"like: left out its {unused}. For four moments, give match=4.")
    parts = {"mean": like.mean, **_split(like.cov), **(shape if options.has("match") else {})}
    return _Input("like", parts, like.names or None, len(like.mean))


def _order(
    options: Options, imposed: Sequence[str] | None, inputs: list[_Input]
) -> tuple[Labels, str]:
    """Return the labels that every input aligns to, and what messages call their owner."""
    matrices_first = sorted(inputs, key=lambda entry: "corr" not in entry.parts)
    sized = [entry for entry in matrices_first if entry.size is not None]
    if imposed is None and options.has("columns") and not any(entry.labels for entry in inputs):
        options.refuse("columns", because="without a table or a labelled matrix")
    asked = [("the sample or marginals", imposed)]
    asked += [(name, getattr(options, name)) for name in ("names", "columns")]
    stated = [(who, tuple(labels)) for who, labels in asked if labels is not None]
    offers = stated + [(entry.source, entry.labels) for entry in sized if entry.labels]
    size = sized[0].size if sized else options.k
    for entry in inputs:
        if entry.pairs and not offers and size in (None, len(entry.pairs.labels)):
            offers = [(entry.source, entry.pairs.labels)]
    if offers:
        who, order = offers[0]
        named = next(((w, labels) for w, labels in offers if not is_numbering(labels)), None)
        if is_numbering(order) and named and not _are_nested(order, named[1]):
            align(None, len(named[1]), order, named[0], who)
            who, order = named
        elif is_numbering(order) and not stated and order[0] != "1" and not named:
            order = default_names(len(order))
        for other, labels in stated[1:]:
            align(labels, len(labels), order, other, who)
    elif sized:
        check_size(size or 0)
        who, order = sized[0].source, default_names(size or 0)
    elif options.k:
        who, order = "k", default_names(options.k)
    else:
        raise InputError(
            "Nothing shows how many variables there are. Give a target (cov, corr, sd, mean or "
            "like), or k for independent standard ones."
        )
    if options.k not in (None, len(order)):
        raise InputError(f"k is {options.k}, but {who} has {len(order)}. Leave k out.")
    check_size(len(order))
    return order, who


def _are_nested(some: Labels, others: Labels) -> bool:
    return set(some) <= set(others) or set(others) <= set(some)


def _tell_of_positions(inputs: list[_Input], order: Labels, against: str) -> None:
    """Say which inputs have no labels, and so were matched to another's by position."""
    owner = next((entry for entry in inputs if entry.source == against), None)
    if is_numbering(order) or (owner is None and against in ("names", "columns")):
        return
    for entry in inputs:
        is_bare = entry.labels is None or is_numbering(entry.labels)
        if is_bare and entry.size == len(order) > 1:
            # Pairs have no order of their own, and a matrix in a file may have lost its header.
            lost_header = entry.from_file and "corr" in entry.parts
            is_guess = owner is not None and bool(owner.pairs or (lost_header and owner.from_file))
            (warn if is_guess else note)(
                f"{entry.source} has no labels, so it was matched by position to those of "
                f"{against}: {listed(order)}."
            )


def _partial(entry: _Input, order: Labels, subset: bool) -> dict[str, Any]:
    """Return the means or the sds of an input that names only some variables, or nothing."""
    for name in MOMENTS:
        if entry.labels and list(entry.parts) == [name]:
            values = spread_over(entry.parts[name], entry.labels, order, entry.source, subset)
            return {} if values is None else {name: values}
    return {}


def _aligned(entry: _Input, order: Labels, against: str, subset: bool) -> dict[str, Any]:
    k = len(order)
    if entry.pairs:
        pairs = entry.pairs.over(order, against, subset)
        return {"corr": pairs.correlations(), "stated": pairs.stated}
    if entry.size is None:
        return {name: _constant(name, float(value), k) for name, value in entry.parts.items()}
    if entry.labels and set(entry.parts) <= set(SHAPE_NAMES) and set(entry.labels) < set(order):
        return {name: spread(part, entry.labels, order) for name, part in entry.parts.items()}
    at = align(entry.labels, entry.size, order, entry.source, against, subset)
    if at == list(range(entry.size)):
        return dict(entry.parts)
    return {name: restricted(part, at) for name, part in entry.parts.items()}


def _constant(name: str, value: float, k: int) -> Array:
    if name != "corr":
        return np.full(k, value)
    corr = np.full((k, k), value)
    np.fill_diagonal(corr, 1.0)
    return corr


def _check_sd(parts: Parts) -> None:
    if parts.sd is not None:
        for i in np.flatnonzero((parts.sd < 0) | (parts.sd > LARGEST_SD)):
            raise InputError(
                f"The sd of {parts.names[i]!r} is {parts.sd[i]:g}. It must lie between 0 and "
                f"{LARGEST_SD:g}."
            )


def repaired_parts(
    parts: Parts, options: Options, order: Labels, kept: Mask | None = None
) -> Parts:
    """Repair the target's matrix. The ``kept`` entries stay, as given pairs do if they can."""
    from rvdask.targets.repair import repaired

    if options.has("cov") and parts.cov is not None:
        cov = repaired(parts.cov, order, options, parts.stated)
        return replace(parts, cov=cov, corr=correlations(cov)[1])
    if options.has("corr", "cov", "keep") and parts.corr is not None:
        return replace(parts, corr=repaired(parts.corr, order, options, parts.stated, kept))
    return parts
