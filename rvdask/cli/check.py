"""The command that shows a target as it was read, and whether it is valid."""

from __future__ import annotations

import math
import shlex
from typing import TYPE_CHECKING, Any

import click

from rvdask.api import targets
from rvdask.cli import params
from rvdask.cli.params import CHECK_FAILED, Printed
from rvdask.core.errors import InputError
from rvdask.core.text import counted, redacted
from rvdask.options import OPTIONS, Options, in_groups
from rvdask.options.signatures import options_of
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from rvdask.core.target import InvalidMatrixError
    from rvdask.model.population import Details
    from rvdask.target.check import Findings

_OF_PATHS = {name: OPTIONS[name] for name in in_groups("Paths")}
#: A file that is given without an option, which is only taken in order to say so.
_STRAY = click.Argument(["stray"], nargs=-1, metavar="")


@params.command(
    "check", options_of(targets.read_target) | _OF_PATHS, [_STRAY], example="--sd 1,3 --corr 0.5"
)
def command(given: dict[str, Any]) -> Printed:
    """Show a target as it was read, and whether it is valid."""
    from rvdask import kinds
    from rvdask.core.target import InvalidMatrixError, Target
    from rvdask.target.check import findings_of

    if strays := given.pop("stray", ()):
        file = shlex.quote(redacted(strays[0]))
        raise InputError(
            f"Say what {file} holds: --corr {file} for correlations, --cov for a covariance, "
            "--marginals for distributions, or --like for data."
        )
    options = parse(given)
    try:
        population = kinds.read_population(options)
    except InvalidMatrixError as error:
        return _invalid(error, given, options)
    details = population.details(options.ddof)
    if not isinstance(population.target, Target):
        return Printed(details.figures, "\n".join(details.lines))
    return _printed(findings_of(population.target, options), given, details)


def _invalid(error: InvalidMatrixError, given: dict[str, Any], options: Options) -> Printed:
    from rvdask import kinds
    from rvdask.engine.executor import Engine
    from rvdask.model.population import Details
    from rvdask.target.check import invalid_findings

    model = kinds.model_type(kinds.drawing_command(options.specified), options.specified)
    with Engine(options.execution) as engine:
        parts = model.parts_as_given(options, engine)
    if parts is None:
        text = f"The target is not valid.\n\n{error}"
        return Printed({"valid": False, "problems": [str(error)]}, text, CHECK_FAILED)
    return _printed(invalid_findings(parts, error), given, Details({}, []))


def _printed(found: Findings, given: dict[str, Any], details: Details) -> Printed:
    figures = {
        "valid": not found.problems,
        "names": list(found.names),
        "mean": found.mean.tolist(),
        "cov": found.cov.tolist(),
        "rank": found.rank,
        "min_eigenvalue": found.min_eigenvalue,
        "problems": found.problems,
    }
    for name, values in found.shape.items():
        figures[name] = [None if math.isnan(value) else value for value in values.tolist()]
    lines = [*_verdict(found, "corr" in given), "", *_table(found)]
    figures |= details.figures
    if more := [*details.lines, *found.problems]:
        lines += ["", *more]
    if found.repairable:
        figures["repair"] = remedy = _remedy(given)
        lines.append(f"To use the nearest valid matrix: {remedy}")
    return Printed(figures, "\n".join(lines), CHECK_FAILED if found.problems else 0)


def _verdict(found: Findings, as_correlations: bool) -> list[str]:
    k = len(found.names)
    size = counted(k, "variable")
    matrix = "correlations" if as_correlations else "covariance"
    least = f"  least eigenvalue  {found.min_eigenvalue:.6g}, of the {matrix}"
    if found.problems:
        return [f"The target is not valid: {size}.", least]
    singular = " It is singular, which is allowed." * (found.rank < k)
    lines = [f"The target is valid: {size}, rank {found.rank:,}.{singular}", least]
    if found.condition is not None:
        within = ", within their rank" * (found.rank < k)
        lines.append(f"  condition number  {found.condition:.3g}, of the correlations{within}")
    return lines


def _table(found: Findings) -> list[str]:
    """Return the first variables' means and sd and, if there are few, their correlations."""
    from rvdask.core.arrays import correlations
    from rvdask.model.population import SHOWN_COLUMNS, SHOWN_ROWS, shown_name

    names = [shown_name(name) for name in found.names[:SHOWN_ROWS]]
    sd, corr = correlations(found.cov[: len(names), : len(names)])
    width, few = max(map(len, names)), len(names) <= SHOWN_COLUMNS
    headings = "".join(f" {heading:>12}" for heading in ("mean", "sd", *found.shape))
    lines = [f"  {'':{width}}{headings}" + "   correlations" * few]
    for i, name in enumerate(names):
        spread = sd[i] if found.cov[i, i] >= 0 else math.nan
        row = "".join(f" {r:7.3f}" for r in corr[i]) if few else ""
        shape = "".join(f" {v[i]:12.6g}".replace(" nan", "free") for v in found.shape.values())
        lines.append(f"  {name:{width}} {found.mean[i]:12.6g} {spread:12.6g}{shape} {row}".rstrip())
    if rest := len(found.names) - len(names):
        lines.append(f"  and {rest:,} more, which --json lists")
    return lines


def _remedy(given: dict[str, Any]) -> str:
    from rvdask.files.inputs import is_inline

    matrix = given.get("cov", given.get("corr"))
    if matrix is None or is_inline(matrix) or "marginals" in given:
        return "add --repair"
    columns = ["--columns", given["columns"]] if "columns" in given else []
    return shlex.join(["rvdask", "repair", redacted(matrix), *columns, "-o", "repaired.csv"])
