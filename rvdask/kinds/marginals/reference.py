"""What a report holds marginals in a copula to: their job's, or those that are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rvdask.copula.joint import Copula
from rvdask.core.arrays import correlations
from rvdask.core.errors import InputError
from rvdask.core.guarantee import Guarantee
from rvdask.engine.executor import Engine
from rvdask.kinds.marginals.target import resolve_copula
from rvdask.kinds.normal import inexact_sample
from rvdask.model.examined import Examined
from rvdask.model.reference import Reference
from rvdask.model.reference.copula import UNDESCRIBED, componentwise, copula_reference
from rvdask.options import Options
from rvdask.univariate.families.marginal import Marginal, is_described
from rvdask.univariate.families.specification import marginal_of
from rvdask.univariate.reading import read_marginals

_DISCRETE_REMARK = (
    "A discrete variable's mean and sd are held to the nearest that whole counts allow, and its "
    "correlations with other discrete variables to the recorded tolerance."
)
_EXACT_RANKS = "exact in its variances and rank correlations"


def recorded_copula(
    examined: Examined, guarantee_of: Callable[[Examined], Guarantee[Any] | None]
) -> Reference:
    """Return the reference of a job's copula, or of as much of it as was recorded."""
    job, places = examined.job, examined.places
    matrix = "rank_corr" if "rank_corr" in job else "corr"
    described = [is_described(marginal) for marginal in job["marginals"]]
    if (dependence := examined.whole(matrix)) is not None and all(described):
        copula = Copula.from_job({**job, matrix: dependence})
        marginals: list[Marginal | None] = [copula.marginals[j] for j in places]
        found = copula_reference(examined, copula, places)
    else:
        marginals = [
            marginal_of(job["names"][j], job["marginals"][j]) if described[j] else None
            for j in places
        ]
        found = componentwise(examined.stated(), marginals, None)
        if not all(marginals):
            found = replace(found, remarks=(*found.remarks, UNDESCRIBED))
    is_discrete = any(marginal and marginal.form.discrete for marginal in marginals)
    is_ranked = "rank_corr" in job and "edition" in job
    if job["exact"] and (is_discrete or is_ranked):
        guarantee = found.guarantee and examined.guaranteed(guarantee_of(examined)).guarantee
        found = replace(found, guarantee=guarantee, exact_part=_EXACT_RANKS if is_ranked else "")
    if job["exact"] and is_discrete:
        if found.expectation and found.expectation.is_implied:  # Swaps do not keep a copula.
            found = found.testing_moments()
        found = replace(found, remarks=(*found.remarks, _DISCRETE_REMARK))
    if found.is_normal:
        return replace(found, before=inexact_sample(examined))
    draws = examined.uncorrected("the raw normal draws, compared with the standard normal")
    return replace(found, before=draws and replace(draws, is_standard=True))


def given_copula(
    examined: Examined,
    options: Options,
    engine: Engine,
    given: str,
    if_exact: Callable[[Copula, Examined], Guarantee[Any] | None],
) -> Reference:
    """Return the reference that a report's options state, completed from the job.

    ``if_exact`` gives the guarantee that an exact sample of discrete marginals would have.
    """
    names, marginals = examined.names, options.marginals
    if not options.has("like"):
        options = options.without("dim", "dropna", "na_values")
        if marginals is None or not read_marginals(marginals, options.files).names:
            options = options.without("columns")
    rest = _unstated(examined, options)
    copula = resolve_copula(options.updated(names=options.names or names, **rest), engine)
    if len(copula.names) != len(names):
        raise InputError(
            f"The target has {len(copula.names)} variables, but the sample has {len(names)}. "
            "Make them agree."
        )
    origin = f"as given ({given})"
    if rest:
        origin += f", and otherwise {examined.origin}"
    found = replace(copula_reference(examined, copula, range(len(names))), origin=origin)
    if copula.discrete and (guarantee := if_exact(copula, examined)):
        return replace(found, guarantee=guarantee, is_promised=False)
    return found


def _unstated(examined: Examined, options: Options) -> dict[str, Any]:
    """Return, as options, whichever of the job's marginals and dependence was not given."""
    job, mean, cov = examined.job, examined.part("mean"), examined.part("cov")
    found: dict[str, Any] = {}
    if not options.has("marginals", "cov", "like"):
        own = [job["marginals"][j] for j in examined.places] if "marginals" in job else []
        if own and not options.has("mean", "sd") and all(map(is_described, own)):
            found["marginals"] = own
        else:
            found |= {"mean": mean, "sd": None if cov is None else np.sqrt(np.diag(cov))}
    elif job.get("command") == "correct" and _names_families_only(options):
        moments = examined.stated()
        found |= {"mean": moments.mean, "sd": moments.sd}
    if not options.has("rank_corr", "corr", "cov", "like"):
        found |= {name: examined.part(name) for name in ("rank_corr", "corr")}
        if cov is not None and not {"rank_corr", "corr"} & set(job):
            found["corr"] = correlations(cov)[1]
    if options.has("marginals") or "marginals" in found:
        found["df"] = job.get("df")
    return {name: v for name, v in found.items() if v is not None and not options.has(name)}


def _names_families_only(options: Options) -> bool:
    """Tell whether ``marginals`` has no parameters, and no other input supplies them."""
    if options.has("cov", "like"):
        return False
    specs = read_marginals(options.marginals, options.files)
    return all(isinstance(entry, str) for entry in specs.entries)
