"""A factor copula as what is drawn: how the options state it, and how a job records it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rvdask.copula.given import latent_given, marginals_given
from rvdask.copula.joint import marginals_title
from rvdask.core.arrays import Array, frozen
from rvdask.core.blas import one_blas_thread
from rvdask.core.job import Job
from rvdask.core.labels import Labels
from rvdask.core.target import check_sds
from rvdask.kinds.factors.copula.target import FactorCopulaTarget, standardised_loadings
from rvdask.kinds.factors.given import given_values, places_given
from rvdask.kinds.factors.population import FactorPopulation
from rvdask.kinds.factors.reading import factor_target, read_variables
from rvdask.options import Options
from rvdask.univariate.families.marginal import Marginal
from rvdask.univariate.families.specification import marginal_of, note_assumed
from rvdask.univariate.reading import read_marginals
from rvdask.univariate.variances import check_copula_df, warn_of_infinite_variances

_MOMENTS = ("mean", "sd")


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorCopulaPopulation(FactorPopulation):
    """Its target holds the marginals."""

    target: FactorCopulaTarget

    @property
    def title(self) -> str:
        return f"{marginals_title(self.target.marginals, self.df)}, on factors"

    @cached_property
    def settings(self) -> Job:
        """Marginals that differ only in their means and sds are recorded as one, and vectors."""
        described: list[dict[str, Any]] = [each.description for each in self.target.marginals]
        shared = [key for key in _MOMENTS if all(key in each for each in described)]
        rest = [{key: v for key, v in each.items() if key not in shared} for each in described]
        return {
            **self._dependence,
            **{key: frozen([each[key] for each in described]) for key in shared},
            "marginals": rest[0] if all(each == rest[0] for each in rest) else rest,
        }

    @property
    def options(self) -> dict[str, Any]:
        # A marginal that was a Python object may have no description that gives it again.
        return {**self._dependence, "marginals": list(self.target.marginals), "df": self.df}

    @property
    def _dependence(self) -> Job:
        return {name: getattr(self.target, name) for name in ("names", "loadings", "factor_cov")}


@one_blas_thread()
def resolve_factor_copula(options: Options) -> FactorCopulaPopulation:
    """Read, align and check the loadings and the marginals."""
    check_copula_df(options.df)
    specs = read_marginals(options.marginals, options.files)
    listed = None if specs.shared else (specs.names, len(specs.entries))
    names, loadings, vectors, order = read_variables(options, listed)
    entries = specs.entries * len(names) if specs.shared else [specs.entries[i] for i in order]
    stated = {key: vectors.pop(key) for key in _MOMENTS if key in vectors}
    latent = factor_target(options, names, loadings, vectors)
    has_units = "specific_sd" in vectors
    marginals = _marginals(names, entries, stated, {"sd": latent.sd} if has_units else {})
    standard = standardised_loadings(latent) if has_units else latent.loadings
    target = FactorCopulaTarget.of(latent, standard, marginals, options.df)
    if options.given:
        target = _conditioned(target, options.given)
    check_sds(target.sd, names)
    warn_of_infinite_variances(names, target.marginals)
    return FactorCopulaPopulation(target=target, df=target.df)


def _marginals(
    names: Labels, entries: Sequence[Any], stated: Mapping[str, Array], rest: Mapping[str, Array]
) -> list[Marginal]:
    """Build each marginal as `marginal_of` does, and those that are alike only once."""
    built: dict[tuple[object, ...], Marginal] = {}
    marginals = []
    for i, (name, entry) in enumerate(zip(names, entries, strict=True)):
        own, spare = ({key: float(v[i]) for key, v in part.items()} for part in (stated, rest))
        if (alike := (id(entry), *own.values(), *spare.values())) not in built:
            built[alike] = marginal_of(name, entry, stated=own, rest=spare)
        marginals.append(built[alike])
    for key in _MOMENTS:
        note_assumed(key, names, marginals, entries)
    return marginals


def _conditioned(target: FactorCopulaTarget, given: Mapping[str, float]) -> FactorCopulaTarget:
    """Condition the latent values on variables, or on factors."""
    names, values = target.names, places_given(target, given)
    own = {j: value for j, value in values.items() if j < len(names)}
    known = latent_given(names, target.marginals, own, target.df)
    known |= {j: value for j, value in values.items() if j not in own}
    latent, df = given_values(target.latent, known, target.df)
    dfs = target.df, df
    marginals = marginals_given(names, target.marginals, own, latent.mean, latent.sd, dfs)
    return FactorCopulaTarget.of(latent, standardised_loadings(latent), marginals, df)
