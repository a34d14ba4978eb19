"""The command that shows a target as it was read, and whether it is valid."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from rvdask import api
from rvdask.cli import params
from rvdask.cli.params import Printed
from rvdask.cli.stores import CHECK_FAILED
from rvdask.core.errors import InputError, ignored_warnings
from rvdask.core.text import counted, redacted
from rvdask.options import Options, in_groups
from rvdask.options.signatures import options_of
from rvdask.pipeline.edge import parse

if TYPE_CHECKING:
    from rvdask.core.factor_target import FactorTarget
    from rvdask.core.target import Target
    from rvdask.distributions.marginal import Marginal
    from rvdask.targets.check import Findings

_SHOWN_ROWS, _SHOWN_CORRELATIONS = 20, 8
_OF_PATHS = in_groups("Paths")
#: A file that is given without an option, which is only taken in order to say so.
_STRAY = click.Argument(["stray"], nargs=-1, metavar="")


@params.command("check", [*options_of(api.read_target), *_OF_PATHS], [_STRAY])
def command(given: dict[str, Any]) -> Printed:
    """Show a target as it was read, and whether it is valid."""
    from rvdask.core.factor_target import FactorTarget
    from rvdask.core.target import InvalidMatrixError
    from rvdask.targets.check import findings_of, invalid_findings

    for stray in given.pop("stray", ()):
        file = shlex.quote(redacted(stray))
        raise InputError(
            f"Say what {file} holds: --corr {file} for correlations, --cov for a covariance, "
            "--marginals for distributions, or --like for data."
        )
    options = parse(given)
    try:
        target = _of_paths(options) if options.has(*_OF_PATHS) else api.read_target(**given)
    except InvalidMatrixError as error:
        if options.has("loadings"):
            text = f"The factor model is not valid.\n\n{error}"
            return Printed({"valid": False, "problems": [str(error)]}, text, CHECK_FAILED)
        return _printed(invalid_findings(options, error), given, options)
    if isinstance(target, FactorTarget):
        return _printed_factors(target)
    marginals = _marginals(options) if options.has("marginals") else ()
    return _printed(findings_of(target, options), given, options, marginals)


def _printed(
    found: Findings, given: dict[str, Any], options: Options, marginals: Sequence[Marginal] = ()
) -> Printed:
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
    if marginals:
        figures["marginals"] = [marginal.description for marginal in marginals]
        lines += ["", *_marginal_table(found.names, marginals)]
    if found.problems:
        lines += ["", *found.problems]
    elif options.has(*_OF_PATHS):
        of_paths, sentence = _paths(options, found.rank)
        figures, lines = figures | of_paths, [*lines, "", sentence]
    if found.repairable:
        figures["repair"] = remedy = _remedy(given)
        lines.append(f"To use the nearest valid matrix: {remedy}")
    return Printed(figures, "\n".join(lines), CHECK_FAILED if found.problems else 0)


def _printed_factors(target: FactorTarget) -> Printed:
    k, m = target.loadings.shape
    columns = {"mean": target.mean, "sd": target.sd, "specific_sd": target.specific_sd}
    figures = {
        "valid": True,
        "names": list(target.names),
        **{name: values.tolist() for name, values in columns.items()},
        "factors": list(target.factor_names),
        "factor_cov": target.factor_cov.tolist(),
        "rank": target.rank,
        "problems": [],
    }
    if m <= _SHOWN_CORRELATIONS:
        columns |= zip(target.factor_names, target.loadings.T, strict=True)
    names = [_shown(name) for name in target.names[:_SHOWN_ROWS]]
    width = max(map(len, names))
    lines = [
        f"The factor model is valid: {counted(k, 'variable')} on "
        f"{counted(m, 'factor')}, rank {target.rank:,}.",
        "",
        f"  {'':{width}}" + "".join(f" {_shown(heading):>12.12}" for heading in columns),
    ]
    for i, name in enumerate(names):
        lines.append(f"  {name:{width}}" + "".join(f" {v[i]:12.6g}" for v in columns.values()))
    if rest := k - len(names):
        lines.append(f"  and {rest:,} more, which --json lists")
    return Printed(figures, "\n".join(lines))


def _marginals(options: Options) -> Sequence[Marginal]:
    from rvdask.engine.executor import Engine
    from rvdask.targets.marginals import read_given

    with ignored_warnings(), Engine(options) as engine:  # Reading the target gave them already.
        return read_given(options, engine)[1]


def _marginal_table(names: Sequence[str], marginals: Sequence[Marginal]) -> Iterator[str]:
    """Return each family, its bounds, and any parameters that the tables do not show already."""
    from rvdask.core.display import text_table

    table = [["", "distribution", "lower", "upper", "other parameters"]]
    for name, marginal in zip(names[:_SHOWN_ROWS], marginals, strict=False):
        described = marginal.description
        others = (
            f"{key} = {value:.6g}" if isinstance(value, int | float) else key
            for key, value in described.items()
            if key not in ("distribution", "mean", "sd", "lower", "upper")
        )
        ends = (
            f"{v:.6g}" if math.isfinite(v) else "none" for v in (marginal.lower, marginal.upper)
        )
        table.append([_shown(name), str(described["distribution"]), *ends, ", ".join(others)])
    if not any(row[-1] for row in table[1:]):
        table = [row[:-1] for row in table]
    return text_table(table, left=(0, 1, 4))


def _shown(name: str) -> str:
    return " ".join(name.split())[:40]


def _of_paths(options: Options) -> Target:
    from rvdask.models.paths import checked_target

    return checked_target(options)


def _paths(options: Options, rank: int) -> tuple[dict[str, int], str]:
    """Return the figures of paths with a valid target, and the same in words."""
    from rvdask.models.paths import least_rows
    from rvdask.targets.times import read_process

    process = read_process(options)
    times, least = process.times, max(least_rows(len(process.times), rank), options.ddof + 1)
    return {"times": len(times), "least_n": least}, (
        f"The paths are {process.description}, at {counted(len(times), 'time')} "
        f"from {times[0]:g} to {times[-1]:g}. To be exact they need n={least} or more."
    )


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

    names = [_shown(name) for name in found.names[:_SHOWN_ROWS]]
    sd, corr = correlations(found.cov[: len(names), : len(names)])
    width, few = max(map(len, names)), len(names) <= _SHOWN_CORRELATIONS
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
    from rvdask.io.inputs import is_inline

    matrix = given.get("cov", given.get("corr"))
    if matrix is None or is_inline(matrix) or "marginals" in given:
        return "add --repair"
    columns = ["--columns", given["columns"]] if "columns" in given else []
    return shlex.join(["rvdask", "repair", redacted(matrix), *columns, "-o", "repaired.csv"])
