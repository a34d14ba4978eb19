"""What a report holds some of a factor copula's variables to."""

from __future__ import annotations

from dataclasses import replace

from rvdask.core.errors import ignored_warnings
from rvdask.core.job import is_digest
from rvdask.kinds.factors.copula.discrete import DiscreteColumns
from rvdask.kinds.factors.copula.guarantee import ColumnGuarantee
from rvdask.kinds.factors.copula.population import resolve_factor_copula
from rvdask.kinds.factors.copula.target import FactorCopulaTarget
from rvdask.kinds.factors.reference import examined_places
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import Reference
from rvdask.model.reference.copula import UNDESCRIBED, copula_reference
from rvdask.options import Options
from rvdask.options.parsing import parse

#: A fit bends every column's tail alike, and a test of many together would take that for a fault.
_MOST_LINKED = 4
_STATED = ("names", "loadings", "factor_cov", "marginals", "mean", "sd", "df")


def recorded_factor_copula(examined: Examined) -> Reference:
    """Return the job's distribution and guarantee."""
    job = {name: examined.job[name] for name in _STATED if name in examined.job}
    if any(map(is_digest, job.values())):
        return replace(examined.stated(), guarantee=None, remarks=(ONLY_A_DIGEST,))
    described = job["marginals"] if isinstance(job["marginals"], list) else [job["marginals"]]
    if any("fingerprint" in marginal for marginal in described):
        return replace(examined.stated(), guarantee=None, remarks=(UNDESCRIBED,))
    with ignored_warnings():  # The job gave its own when it ran.
        target = resolve_factor_copula(parse(job)).target
    return _reference(examined, target.part(examined.places))


def given_factor_copula(examined: Examined, options: Options, given: str) -> Reference:
    """Return the distribution that a report's own options state."""
    options.refuse("cov", "corr", "like", "rank_corr", because="to a factor model")
    options = options.updated(df=options.df or examined.job.df)
    whole = resolve_factor_copula(options.without("columns")).target
    part = whole.part(examined_places(examined, options, whole.names))
    return replace(_reference(examined, part), origin=f"as given ({given})")


def _reference(examined: Examined, target: FactorCopulaTarget) -> Reference:
    most_linked = _MOST_LINKED if examined.job.get("exact", True) else None
    found = copula_reference(examined, target.copula(), range(len(target.names)), most_linked)
    if examined.tolerance is None:
        return found
    discrete = DiscreteColumns.of(target, 0 if examined.is_weighted else examined.count, None)
    exact = ColumnGuarantee.of(target, discrete, examined.dtype, examined.tolerance, examined.ddof)
    if not (exact.fitted.any() or exact.counts.size):
        return replace(found, guarantee=None)
    return replace(found, guarantee=exact, exact_part="exact in each column by itself")
