"""From ``marginals``, ``rank_corr`` and the other target options to one joint distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.copula.given import latent_given, marginals_given
from rvdask.copula.joint import MAX_MARGINALS, Copula, correlation_map, least_eigenvalue
from rvdask.core.arrays import Array, correlations, restricted
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, ignored_warnings, note, suggestion, warn
from rvdask.core.labels import find, is_numbering, listed
from rvdask.core.target import check_sds, make_target
from rvdask.engine.executor import Engine
from rvdask.files.inputs import single_number
from rvdask.files.matrices import read_vector
from rvdask.kinds.marginals.twin import (
    empirical_marginals,
    explaining_twins,
    unrounded_if_collinear,
    with_column_sds,
)
from rvdask.options import Options
from rvdask.target.derived import by_position, conditioned
from rvdask.target.parts import Parts
from rvdask.target.repair import Repair, repair_of
from rvdask.target.resolve import read_parts
from rvdask.univariate.families.marginal import NORMAL, Marginal
from rvdask.univariate.families.specification import marginal_of, note_assumed
from rvdask.univariate.reading import MarginalSpecs, read_marginals
from rvdask.univariate.variances import check_copula_df

#: A repair leaves the latent matrix no eigenvalue below this. The fit moves that matrix by about
#: one over the root of n, and could not if it lay on the edge of the semidefinite ones.
REPAIR_MARGIN = 0.02
#: Discrete marginals are swapped, and need no such room. But near its bound a discrete pair's
#: correlation hardly depends on the latent one, which may then not be found again from it.
_DISCRETE_MARGINS = (0.0, 1e-4, REPAIR_MARGIN, 0.1, 0.3, 0.6)


@one_blas_thread()
def resolve_copula(options: Options, engine: Engine) -> Copula:
    """Return the joint distribution that the options describe."""
    _check_df(options)
    ranked = options.has("rank_corr")
    if ranked:
        options.refuse("corr", "cov", because="with rank_corr, which gives the dependence")
    if not options.repair:
        options.refuse("fixed", because="without repair")
    elif not options.has("cov", "corr", "rank_corr", "like"):
        options.refuse("repair", because="without correlations to repair")
    parts, marginals = read_given(options, engine)
    matrix = np.eye(len(marginals)) if parts.corr is None else parts.corr
    if options.repair:
        matrix = _repaired(matrix, parts, marginals, options)
    matrix = make_target(np.zeros(len(marginals)), matrix, parts.names).cov
    build = partial(Copula.of, parts.names, ranked=ranked)
    with explaining_twins(marginals, options):
        before = build(marginals, matrix, df=options.df, exact=options.exact and not options.given)
    if not options.given:
        return before
    marginals, latent, df = _conditioned(before, by_position(options.given, parts.names))
    # A job records the variables' own correlations, so the copula is built from those.
    mapping = correlation_map(parts.names, marginals, latent, ranked=ranked).under(df)
    return build(marginals, mapping.pearson(latent), df=df, exact=options.exact)


def _conditioned(
    copula: Copula, given: dict[int, float]
) -> tuple[list[Marginal], Array, float | None]:
    """Return the marginals, the latent correlations and the df that some values leave."""
    names, marginals = copula.names, copula.marginals
    latent = make_target(np.zeros(len(names)), copula.latent, names)
    after, df, _ = conditioned(latent, latent_given(names, marginals, given, copula.df), copula.df)
    sd, corr = correlations(after.cov)
    np.fill_diagonal(corr, 1.0)
    return marginals_given(names, marginals, given, after.mean, sd, (copula.df, df)), corr, df


def _check_df(options: Options) -> None:
    if options.df is None:
        return
    if not options.has("marginals"):
        raise InputError(
            "With rank_corr, df sets a t copula and says nothing of the marginals. Give them too: "
            f'"normal", or {{"distribution": "t", "df": {options.df:g}}} for a multivariate t.'
        )
    check_copula_df(options.df)


def as_given(options: Options, engine: Engine) -> Parts:
    """Return the marginals' moments with the correlations, whether or not those can be reached."""
    parts, marginals = read_given(options, engine)
    mean, sd = np.array([marginal.moments for marginal in marginals]).T
    return replace(parts, mean=mean, sd=sd, cov=None)


def read_given(options: Options, engine: Engine) -> tuple[Parts, list[Marginal]]:
    """Return the parts of the target that the options state, and each variable's marginal."""
    specs = MarginalSpecs(("normal",), shared=True)
    if options.has("marginals"):
        specs = read_marginals(options.marginals, options.files)
    _check_count(len(specs.entries))
    parts, entries = _matched(specs, options.without("repair", "fixed"), engine)
    _check_count(len(entries))
    return parts, _marginals(parts, entries, options, engine)


def _check_count(count: int) -> None:
    if count > MAX_MARGINALS:
        raise InputError(
            f"{count:,} marginals are more than the limit of {MAX_MARGINALS:,}: each pass of the "
            "fit tunes every pair. Give the dependence as loadings, or split them into independent "
            "groups, each with its own key."
        )


def _matched(specs: MarginalSpecs, options: Options, engine: Engine) -> tuple[Parts, Sequence[Any]]:
    """Return the rest of the target, and the marginal of each of its variables."""
    labels, entries = specs.names, specs.entries
    if not options.has("like"):
        options.refuse("dim", "dropna", "na_values", "halflife", because="without a table, like")
    if specs.shared:
        parts = read_parts(options, engine)
        return parts, entries * len(parts.names)
    if labels and options.has("columns"):
        return _by_name(specs, read_parts(options, engine, options.columns), spare=True)
    if not _shows_size(options) or (labels and _names_only_some(options, labels)):
        options = options if options.has("k") else options.updated(k=len(entries))
        return read_parts(options, engine, labels, has_defaults=True), entries
    is_covered = options.names is not None and set(options.names) <= set(labels or ())
    parts = read_parts(options, engine, has_defaults=is_covered)
    if parts.named_by_pairs and len(entries) > len(parts.names):
        return read_parts(options.updated(k=len(entries)), engine, labels), entries
    if parts.named_by_pairs and not labels and not is_numbering(parts.names):
        raise InputError(
            "marginals has no names, and pairs have no order for it to follow. Name the "
            f"marginals, or put {listed(parts.names)} in their order as names."
        )
    both_named = parts.labelled and not is_numbering(labels or ())
    if labels and (both_named or set(labels) <= set(parts.names)):
        parts, matched = _by_name(specs, parts, spare=False)
        if len(entries) < len(matched) or options.has("names"):
            return parts, matched
        return _reordered(parts, [i for i in find(parts.names, labels) if i is not None]), entries
    if len(entries) != len(parts.names):
        raise InputError(
            f"marginals has {len(entries)} variables, but the rest of the target has "
            f"{len(parts.names)}. Make them agree."
        )
    return replace(parts, names=labels) if labels and not parts.labelled else parts, entries


def _shows_size(options: Options) -> bool:
    arrays = [
        getattr(options, name) for name in ("mean", "sd", "corr", "rank_corr") if options.has(name)
    ]
    return options.has("cov", "like", "k", "names", "columns") or any(
        single_number(value) is None for value in arrays
    )


def _names_only_some(options: Options, labels: Sequence[str]) -> bool:
    """Tell whether ``mean`` or ``sd`` leaves some marginals their own, with no table to fill in."""
    if options.has("like", "names"):
        return False
    with ignored_warnings():  # They are read again.
        given = filter(options.has, ("mean", "sd"))
        vectors = [
            read_vector(name, getattr(options, name), options.files, labels) for name in given
        ]
    return any(vector.labels and set(vector.labels) < set(labels) for vector in vectors)


def _by_name(specs: MarginalSpecs, parts: Parts, spare: bool) -> tuple[Parts, list[Any]]:
    """Match marginals by name. A variable that has none is normal, if its sd is known."""
    labels = specs.names or ()
    places = find(labels, parts.names)
    bare = [name for name, place in zip(parts.names, places, strict=True) if place is None]
    used = set(places)
    unknown = [label for i, label in enumerate(labels) if i not in used]
    if unknown and not spare:
        raise InputError(
            f"marginals has {listed(unknown)}, which the rest of the target lacks."
            f"{suggestion(unknown[0], bare)} Its variables are {listed(parts.names)}."
        )
    if bare and parts.sd is None:
        raise InputError(
            f"marginals lacks {listed(bare)}.{suggestion(bare[0], unknown)} Give a marginal for "
            "each variable, or an sd for those that are normal."
        )
    if bare:
        note(f"marginals lacks {listed(bare)}: taken as normal.")
    return parts, ["normal" if place is None else specs.entries[place] for place in places]


def _reordered(parts: Parts, order: list[int]) -> Parts:
    names = "mean", "sd", "corr", "cov", "stated", "columns", "mean_left_out", "sd_left_out"
    arrays = {name: getattr(parts, name) for name in names}
    moved: dict[str, Any] = {
        name: restricted(a, order) for name, a in arrays.items() if a is not None
    }
    return replace(parts, names=tuple(parts.names[i] for i in order), **moved)


def _marginals(
    parts: Parts, entries: Sequence[Any], options: Options, engine: Engine
) -> list[Marginal]:
    """Build each marginal. Its own mean and sd give way to the options', but not to a table's."""
    moments = {"mean": parts.mean, "sd": parts.sd}
    is_option = {"mean": options.has("mean"), "sd": options.has("sd", "cov")}
    rest = [
        {key: float(values[i]) for key, values in moments.items() if values is not None}
        for i in range(len(entries))
    ]
    rest = [{key: value for key, value in each.items() if not np.isnan(value)} for each in rest]
    stated = [{key: value for key, value in each.items() if is_option[key]} for each in rest]
    for key, missing in (("mean", parts.mean_left_out), ("sd", parts.sd_left_out)):
        if missing is not None:
            for i in np.flatnonzero(missing).tolist():
                del stated[i][key]
    empirical = empirical_marginals(parts, entries, stated, engine)
    marginals = [
        empirical.get(i) or marginal_of(name, entry, stated=stated[i], rest=rest[i])
        for i, (name, entry) in enumerate(zip(parts.names, entries, strict=True))
    ]
    marginals = with_column_sds(parts, marginals, empirical, ranked=options.has("rank_corr"))
    if empirical and options.exact and not options.has("rank_corr"):
        marginals = unrounded_if_collinear(parts, marginals)
    check_sds(np.array([marginal.moments[1] for marginal in marginals]), parts.names)
    for key, values in moments.items():
        if values is None or np.isnan(values).any():
            note_assumed(key, parts.names, marginals, entries)
        elif not is_option[key]:
            differing = [i for i, m in enumerate(marginals) if getattr(m, key) != values[i]]
            # Against its own column, a discrete marginal differs at most by the divisor.
            explained = () if options.has("corr") else empirical
            if own := [parts.names[i] for i in differing if i not in explained]:
                note(f"The {key} of {listed(own)} comes from the marginals, not from the table.")
    return marginals


def _repaired(matrix: Array, parts: Parts, marginals: list[Marginal], options: Options) -> Array:
    """Return the nearest correlations, on the latent scale, that the copula can give."""
    names, wanted = parts.names, (matrix + matrix.T) / 2
    mapping = correlation_map(names, marginals, wanted, ranked=options.has("rank_corr"))
    mapping = mapping.under(options.df)
    latent, reachable = mapping.latent(wanted), mapping.reaches(wanted)
    # Swaps reach correlations that no copula has, so an exact sample needs no valid latent matrix.
    is_swapped = options.exact and mapping.discrete.any()
    if reachable.all() and least_eigenvalue(wanted if is_swapped else latent) >= 0:
        return matrix if np.array_equal(matrix, wanted) else _announced(names, matrix, wanted)

    def nearest(margin: float) -> Array:
        # X has no eigenvalue below the margin exactly when (X - margin I) / (1 - margin) is valid.
        scale = np.where(np.eye(len(marginals), dtype=bool), 1.0, 1 - margin)
        repair = repair_of(latent / scale, names, options, parts.stated)
        kept = (repair.after == repair.before) & reachable
        return np.where(kept, wanted, mapping.pearson(repair.after * scale))

    if not mapping.discrete.any():
        is_normal = options.df is None and all(marginal.form == NORMAL for marginal in marginals)
        return _announced(names, matrix, nearest(0.0 if is_normal else REPAIR_MARGIN))
    for repaired in map(nearest, _DISCRETE_MARGINS):
        if np.linalg.eigvalsh(mapping.latent(repaired))[0] > -1e-14:
            break
    return _announced(names, matrix, repaired)


def _announced(names: tuple[str, ...], before: Array, after: Array) -> Array:
    """Return repaired correlations, with a warning that says what changed."""
    if np.abs(after - before).max() > 1e-13:
        warn(str(Repair(names, before, after)))
    return after
