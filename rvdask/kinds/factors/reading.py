"""From the options of a factor model to its `FactorTarget`, in time and memory linear in k."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, frozen, restricted
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels, align, as_names, is_numbering
from rvdask.core.target import (
    MAX_COMPONENTS,
    InvalidMatrixError,
    Target,
    check_sds,
    default_names,
)
from rvdask.files.cells import LabelledMatrix
from rvdask.files.cells.grid import MAX_ROWS
from rvdask.files.inputs import is_path, single_number, source_of
from rvdask.files.matrices import Vector, full_matrix, read_labelled, read_vector
from rvdask.files.matrices.symmetric import read_symmetric
from rvdask.kinds.factors.loadings import (
    VECTORS,
    factors_only,
    refuse_hidden,
    split_vectors,
    with_item_labels,
)
from rvdask.kinds.factors.target import FactorTarget, exposures, total_sd, unexplained_sd
from rvdask.options import Options, in_groups, required
from rvdask.target.parts import Parts, complete
from rvdask.target.repair import repaired

FACTOR_OPTIONS = (
    *in_groups("Factors"), "mean", "sd", "k", "names", "columns", "given", "repair", "fixed",
)  # fmt: skip


@one_blas_thread()
def resolve_factors(options: Options) -> FactorTarget:
    """Read, align and check a factor model."""
    if options.has("specific_sd"):
        options.refuse("sd", because="with specific_sd, from which it follows")
    names, loadings, vectors, _ = read_variables(options)
    return factor_target(options, names, loadings, vectors)


def factor_target(
    options: Options, names: Labels, loadings: LabelledMatrix, vectors: Mapping[str, Array]
) -> FactorTarget:
    """Return the target of what `read_variables` gave, on the options' factors."""
    factors = _read_factors(options, loadings)
    zeros = frozen(np.zeros(len(names)))
    target = FactorTarget(names, vectors.get("mean", zeros), loadings.values, zeros, factors)
    for name in {"sd", "specific_sd"} & set(vectors):
        check_sds(vectors[name], names, name)
    with np.errstate(over="ignore", invalid="ignore"):
        explained = total_sd(exposures(target), 0.0)
    check_sds(explained, names, "common sd")
    specific_sd = vectors.get("specific_sd")
    if specific_sd is None:
        specific_sd = unexplained_sd(vectors.get("sd"), explained, names)
    return replace(target, specific_sd=specific_sd)


def read_variables(
    options: Options, marginals: tuple[Labels | None, int] | None = None
) -> tuple[Labels, LabelledMatrix, dict[str, Array], list[int]]:
    """Return the variables' names, and in that order their loadings and each vector.

    Last come their places in any list of ``marginals``, which is given by its labels and length.
    """
    loadings, found = _read_loadings(options), dict[str, Vector]()
    if loadings:
        loadings, found = split_vectors(loadings, has_marginals=options.has("marginals"))
        loadings = factors_only(loadings, are_correlated=options.has("factor_cov"))
    if options.has("sd", "specific_sd"):  # Either outranks both columns.
        found = {name: vector for name, vector in found.items() if name == "mean"}
    known = set(options.names or (loadings and loadings.rows) or ())
    sources = {name: source_of("loadings", options.loadings) for name in ("loadings", *found)}
    for name in filter(options.has, VECTORS):
        found[name] = read_vector(name, getattr(options, name), options.files, known)
        sources[name] = source_of(name, getattr(options, name))

    sized = {name: (v.labels, len(v.values)) for name, v in found.items() if v.values.ndim}
    if marginals:
        sized["marginals"], sources["marginals"] = marginals, "marginals"
    if loadings:
        _check_shape(loadings, is_settled=bool(sized) or options.has("k", "names", "factor_cov"))
        sized = {"loadings": (loadings.rows, len(loadings.values))} | sized
    names, against = _order(options, {sources[name]: size for name, size in sized.items()})
    at = {
        name: align(*size, names, sources[name], against, options.has("columns"))
        for name, size in sized.items()
    }
    vectors = {
        name: frozen(vector.values[at[name]] if name in at else np.full(len(names), vector.values))
        for name, vector in found.items()
    }
    if loadings is None:
        values = np.full((len(names), 1), single_number(options.loadings))
        loadings = LabelledMatrix("loadings", values)
    else:
        values = np.ascontiguousarray(loadings.values[at["loadings"]])
        loadings = LabelledMatrix(loadings.source, values, names, loadings.columns)
    loadings.values.flags.writeable = False
    return names, loadings, vectors, at.get("marginals", [])


def _read_loadings(options: Options) -> LabelledMatrix | None:
    """Return the loadings, with a row for each variable, or None for a single number."""
    value: Any = required("loadings", options.loadings, "loadings='loadings.csv'")
    if single_number(value) is not None:
        read_vector("loadings", value)  # This refuses a number that is not finite.
        return None
    matrix = read_labelled("loadings", value, options.files)
    refuse_hidden(matrix)
    matrix = full_matrix(with_item_labels(matrix) if is_path(value) else matrix)
    is_matrix = not isinstance(value, str | Mapping) and np.ndim(value) == 2
    if len(matrix.values) == 1 and not (is_matrix or matrix.rows):  # A vector is one factor.
        return LabelledMatrix(matrix.source, matrix.values.T, matrix.columns)
    return matrix


def _check_shape(loadings: LabelledMatrix, is_settled: bool) -> None:
    """Refuse too many factors, and a table that nothing else shows to be the right way round."""
    k, m = loadings.values.shape
    transposed = "Each row is a variable and each column a factor: is it transposed?"
    if m > MAX_COMPONENTS:
        raise InputError(f"{loadings.source} has over {MAX_COMPONENTS:,} factors. {transposed}")
    if k > 1 and m > 2 * k and not is_settled:
        raise InputError(
            f"{loadings.source} has {m:,} factors for {k:,} variables. {transposed} If it is not, "
            f"give k={k}."
        )


def _order(options: Options, inputs: dict[str, tuple[Labels | None, int]]) -> tuple[Labels, str]:
    """Return the names that every input aligns to, and what messages call their owner."""
    labelled = [(source, labels) for source, (labels, _) in inputs.items() if labels]
    if not labelled:
        options.refuse("columns", because="without labelled loadings")
    if options.names:
        options.refuse("columns", because="with names")
    labelled.sort(key=lambda offer: is_numbering(offer[1]))
    offers = [("names", options.names), ("columns", options.columns)]
    offers += [(source, as_names(labels)) for source, labels in labelled]
    sizes = [(source, size) for source, (_, size) in inputs.items()] or [("k", options.k or 0)]
    who, names = next((offer for offer in offers if offer[1]), (sizes[0][0], None))
    k = len(names) if names else sizes[0][1]
    if not k:
        raise InputError(
            "With one number as loadings, nothing shows how many variables there are. Give k."
        )
    if options.k not in (None, k):
        raise InputError(f"k is {options.k}, but {who} has {k}. Leave k out.")
    if k > MAX_ROWS:
        raise InputError(f"{k:,} variables are more than a factor model's limit of {MAX_ROWS:,}.")
    return names or default_names(k), who


def _read_factors(options: Options, loadings: LabelledMatrix) -> Target:
    """Return the factors' target, in the order of the loadings' columns."""
    m = loadings.values.shape[1]
    if not options.repair:
        options.refuse("fixed", because="without repair")
    names = loadings.columns or tuple(f"f{j}" for j in range(m))
    if not options.has("factor_cov"):
        options.refuse("repair", because="without a matrix, factor_cov, to repair")
        return complete(Parts(names))
    square = read_symmetric("factor_cov", options.factor_cov, "cov", options.files)
    names = (
        loadings.columns or (as_names(square.labels) if len(square.values) == m else None) or names
    )
    what = source_of("factor_cov", options.factor_cov)
    at = align(square.labels, len(square.values), names, what, "a row of loadings", None)
    cov = restricted(square.values, at)
    if options.repair:
        cov = repaired(cov, names, options)
    try:
        return complete(Parts(names, cov=cov))
    except InvalidMatrixError as error:
        raise InvalidMatrixError(f"{what}: {error}", error.min_eigenvalue) from None
