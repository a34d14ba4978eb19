"""From what a user wrote for one marginal to its distribution."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from rvdask.core.errors import InputError, note, suggestion
from rvdask.core.labels import listed
from rvdask.univariate.families import (
    DISCRETE_FAMILIES,
    FAMILIES,
    family_named,
    scipy_families,
)
from rvdask.univariate.families.conditional import CONDITIONAL, LatentChange, conditional
from rvdask.univariate.families.marginal import Marginal
from rvdask.univariate.families.parameters import GivenParameters
from rvdask.univariate.families.quoted import from_quoted, quoted_name

#: The parameters that are lists of numbers.
_LISTS = (*DISCRETE_FAMILIES["discrete"].parameters, "knots")
#: What a marginal may say for its readers' sake.
REMARKS = ("description", "unit", "units", "comment", "note", "notes", "source")


def marginal_of(
    name: str,
    spec: Any,
    *,
    stated: Mapping[str, float] | None = None,
    rest: Mapping[str, float] | None = None,
) -> Marginal:
    """Return the marginal of a SciPy distribution, a mapping of parameters or a family's name.

    A mean or sd in ``stated`` replaces the marginal's own. One in ``rest`` is used only if the
    marginal needs it. The result's ``description`` gives the same marginal again, bit for bit.

    >>> marginal_of("F", {"distribution": "uniform", "lower": 2, "upper": 8}).mean
    5.0
    """
    if isinstance(spec, Marginal):
        if not stated:
            return spec
        spec = spec.description
    if isinstance(spec, str):
        spec = {"distribution": spec}
    if not isinstance(spec, Mapping):
        return scipy_families.marginal_of_object(name, spec, stated or {})
    if spec.get("distribution") == CONDITIONAL:
        return _conditional(name, spec, stated or {})
    family = _family(name, spec.get("distribution", "normal"))
    values = numbers_of(name, family, spec) | dict(stated or {})
    if "sd" in (stated or {}):
        values.pop("cv", None)
    given = GivenParameters(name, family, values, rest or {}, _lists(name, spec))
    if any(map(quoted_name, values)):
        return from_quoted(given, FAMILIES.get(family), partial(_built, {}), rest or {})
    return _built(rest or {}, given)


def note_assumed(
    key: str, names: Sequence[str], marginals: Sequence[Marginal], entries: Sequence[Any]
) -> None:
    """Note a default mean or sd. Refuse one that stands in for a blank, which may be a loss."""
    bare = [i for i, marginal in enumerate(marginals) if key in marginal.assumed]
    for i in bare:
        if isinstance(entries[i], dict) and any(value is None for value in entries[i].values()):
            raise InputError(
                f"Nothing gives the {key} of {names[i]!r}, whose marginal has blank or missing "
                f"parameters. Fill them in, or give {key}."
            )
    if bare:
        default = int(key == "sd")
        note(f"Nothing gives the {key} of {listed(names[i] for i in bare)}: taken as {default}.")


def _conditional(name: str, spec: Mapping[str, Any], stated: Mapping[str, float]) -> Marginal:
    parameters = {key: v for key, v in spec.items() if key not in ("distribution", "of")}
    if stated or not {"of", "shift", "stretch"} <= set(spec):
        raise InputError(
            f"The marginal of {name!r} is conditional, which is what a job records of given, and "
            "takes no mean or sd. State the marginals as they were before, with given."
        )
    return conditional(marginal_of(name, spec["of"]), LatentChange(**parameters))


def _built(rest: Mapping[str, float], given: GivenParameters) -> Marginal:
    family, values = given.family, given.values
    if family not in FAMILIES:
        return scipy_families.marginal_of_parameters(given)
    others = set(values) - {"mean", "sd"}
    sized_by_sd = others <= {"lower", "upper"} and (family, len(others)) != ("uniform", 2)
    sized_by_sd &= family not in DISCRETE_FAMILIES
    if sized_by_sd and values.get("sd", rest.get("sd")) == 0:
        return given.constant()
    try:
        return FAMILIES[family].build(given)
    except ArithmeticError:
        raise given.refusal("has parameters too extreme for float64. Check them") from None


def _family(name: str, spelled: Any) -> str:
    if spelled == scipy_families.OPAQUE:
        raise InputError(
            f"The marginal of {name!r} was a Python object that has no description, so the job "
            "cannot be rebuilt from its record. Call generate again with that object."
        )
    if isinstance(spelled, str) and spelled.startswith(scipy_families.PREFIX):
        return spelled
    family = family_named(str(spelled))
    if family is None:
        raise InputError(
            f"The marginal of {name!r} has the unknown distribution {spelled!r:.60}."
            f"{suggestion(str(spelled), FAMILIES)} Use one of {', '.join(FAMILIES)}, or SciPy's "
            "by its full name, such as scipy.stats.logistic."
        )
    return family


def numbers_of(name: str, family: str, spec: Mapping[str, Any]) -> dict[str, float]:
    """Return a marginal's parameters that are single numbers, and refuse any that it lacks."""
    own = (
        FAMILIES[family].parameters
        if family in FAMILIES
        else scipy_families.parameters(name, family)
    )
    known, values = ("mean", "sd", *own), {}
    for parameter, value in spec.items():
        if parameter in ("distribution", "name", *REMARKS) or value is None:
            continue
        number = _number(value)
        if (parameter, number) in (("lower", -math.inf), ("upper", math.inf)):
            continue
        if quoted := quoted_name(parameter):
            parameter = quoted
        elif parameter not in known:
            raise InputError(
                f"The {family} marginal of {name!r} has no parameter {parameter!r:.60}."
                f"{suggestion(str(parameter), ('distribution', *known))} "
                f"It takes {', '.join(known)}, cv, and percentiles such as p90."
            )
        if parameter in _LISTS:
            continue
        if math.isnan(number) or (math.isinf(number) and family in FAMILIES):
            raise InputError(
                f"The {parameter} of the marginal of {name!r} must be a finite number, not "
                f"{value!r:.60}."
            )
        values[parameter] = number
    return values


def _lists(name: str, spec: Mapping[str, Any]) -> dict[str, list[float]]:
    """Read the parameters that are lists. A table's cell holds one as text, such as ``1; 2; 5``."""
    lists = {}
    for parameter in _LISTS:
        if (value := spec.get(parameter)) is None:
            continue
        entries = re.findall(r"[^\s,;\[\]]+", value) if isinstance(value, str) else value
        found = list(map(_number, entries if isinstance(entries, Iterable) else [entries]))
        if isinstance(value, Mapping | set) or not found or not all(map(math.isfinite, found)):
            raise InputError(
                f"The {parameter} of the marginal of {name!r} must be a list of finite numbers, "
                f"not {value!r:.60}."
            )
        lists[parameter] = found
    return lists


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan
