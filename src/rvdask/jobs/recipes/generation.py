"""The recipe of `generate`: a sampler, and the map onto a target."""

from rvdask.core.errors import InputError, warn
from rvdask.core.promise import promise_of
from rvdask.jobs import targets
from rvdask.jobs.options import Options
from rvdask.jobs.recipes import draws
from rvdask.jobs.running.recipe import Goal, Recipe
from rvdask.maps.affine import Affine
from rvdask.maps.bias import ExactDraw, bias_warning
from rvdask.maps.rotations import rotation_for


def recipe(options: Options) -> Recipe:
    """Resolve the options of `generate`."""
    n, batches = options.require("n", "n=1e6 (-n 1e6)"), options.get("batches")
    if batches is not None and "exact" not in options:
        raise InputError(
            "With batches, exact must be given. Exact batches (exact=True, --exact) suit a "
            "standard error, and ruin a power study, which needs exact=False (--no-exact)."
        )
    exact, ddof = options.value("exact"), options.value("ddof")
    if "marginals" in options or "rank_corr" in options:
        from rvdask.jobs.recipes import marginals

        goal = marginals.goal(options, exact=exact)
    else:
        goal = _affine_goal(options, exact)
    source, drawing = draws.resolve(options, n=n, names=goal.names, rank=goal.rank, exact=exact)
    if exact and n <= ddof:
        raise InputError(
            f"A covariance's divisor is n - ddof, so with ddof={ddof}, n must be at least "
            f"{ddof + 1}, not {n}."
        )
    if "df" in options:
        from rvdask.jobs.recipes import marginals

        source = marginals.student(source, options, exact=exact)
        drawing["df"] = options["df"]
    if exact and goal.rank:
        _warn_of_bias(options, goal)
    axes = {"component": goal.names}
    return Recipe(goal.job | drawing, n, axes, source, goal.map, goal.promise, batches)


def _affine_goal(options: Options, exact: bool) -> Goal:
    target = targets.resolve(options)
    ddof, method = options.value("ddof"), options.get("method", "symmetric")
    rotation = rotation_for(method, options.value("sampler") != "random")
    promise = promise_of(target, ddof=ddof, dtype=options.value("dtype"), exact=exact)
    job = {
        "names": list(target.names),
        "mean": target.mean,
        "cov": target.cov,
        "ddof": ddof,
        "exact": exact,
        "method": method,
    }
    return Goal(job, target.names, target.rank, Affine(target, rotation, ddof, exact), promise)


def _warn_of_bias(options: Options, goal: Goal) -> None:
    # With marginals, the affine map is the one onto their latent normal values.
    affine = getattr(goal.map, "latent", goal.map)
    assert isinstance(affine, Affine)
    draw = ExactDraw(
        target=affine.target,
        n=options["n"],
        batches=options.get("batches", 1),
        sampler=options.value("sampler"),
        forced=options.get("forced", len(goal.names)),
        antithetic=options.value("antithetic"),
        df=options.get("df"),
        method=goal.job["method"],
        ddof=options.get("ddof"),
    )
    if message := bias_warning(draw):
        warn(message)
