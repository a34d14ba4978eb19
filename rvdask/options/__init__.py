"""Every option, defined once: its type, its meaning, its default, and how its value is read.

Python calls, job files and the command line all pass through `parsing.parse`, and from there on
an option is a typed field of `Options`. Which options a command takes is the signature of its
function in `rvdask.api`, which may reword an option's help. Nothing heavy is imported here, so
that ``--help`` is quick.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, get_args

from rvdask.core.errors import InputError
from rvdask.options import values
from rvdask.options.execution import Execution
from rvdask.options.reading import FileOptions, Reading
from rvdask.sampling.registry import Sampler

if TYPE_CHECKING:
    from rvdask.core.grid import Grid
    from rvdask.files.file import File
    from rvdask.files.store.saved import SavedSample

Method = Literal["symmetric", "tyanev", "cholesky", "pca", "nearest", "reorder", "reweight"]
SimplexName = Literal[
    "dirichlet", "exponential", "normal", "triangular", "piecewise", "two-state",
    "marginal-exponential", "marginal-normal",
]  # fmt: skip
#: The methods that are affine maps.
METHODS = tuple(method for method in get_args(Method) if method not in ("reorder", "reweight"))
SIMPLEX_NAMES = get_args(SimplexName)
#: An array, a table, inline text or a path, as the user gave it. `rvdask.files` reads them all.
Data: TypeAlias = object
Value = TypeVar("Value")


@dataclass(frozen=True)
class Option:
    """One option. ``default`` is None where it depends on the job, and ``help`` then says how."""

    group: str
    kind: values.Kind
    help: str
    default: object = None

    def describe(self, show: Callable[[object], str] = repr) -> str:
        """Return the help, with the default."""
        return self.help + ("" if self.default is None else f" Default: {show(self.default)}.")


def _group(group: str) -> Callable[..., Any]:
    def define(kind: values.Kind, help: str, default: object = None) -> Any:
        return field(default=default, metadata={"option": Option(group, kind, help, default)})

    return define


_size, _target, _distribution, _tables, _matching, _sampling = map(
    _group, ("Size", "Target", "Distributions", "Tables", "Matching", "Sampling")
)
_factors, _paths, _four_moments = map(_group, ("Factors", "Paths", "Four moments"))
_probabilities, _output, _execution = map(_group, ("Probabilities", "Output", "Execution"))
_tail, _estimate, _groups = map(_group, ("Tail", "Estimate", "Groups"))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Options:
    """A command's options, each checked on its own. One that was not given has its default.

    Attributes
    ----------
    specified
        The names of the options that the user set.
    command
        The command whose model is being resolved, if any is.
    input
        The sample, store or matrix that the command works on.
    cells
        The grid that the variables lie on. It comes from xarray's arrays, or from a recorded job.
    open_recipe
        Opens a recipe that an option names. That takes its model, which the readers of samples
        lie below, so the entry points hand it down to them.
    """

    specified: frozenset[str] = frozenset()
    command: str | None = None
    input: Data = None
    open_recipe: Callable[[File], SavedSample] | None = None
    cells: Grid | None = None

    n: int | None = _size(
        values.COUNT, "How many rows to draw, such as 1e9. With groups, those of each."
    )
    batches: int | None = _size(
        values.COUNT, "The number of independent samples of n rows. It requires exact."
    )

    mean: Data = _target(values.VECTOR, "The means.")
    cov: Data = _target(values.MATRIX, "The covariance matrix. It excludes sd and corr.")
    corr: Data = _target(values.MATRIX, "The correlation matrix, or one number for every pair.")
    sd: Data = _target(values.VECTOR, "The standard deviations.")
    like: Data = _target(
        values.TABLE,
        "A data table, or in Python a Distribution, Target or Moments, to fill in what is not "
        "given.",
    )
    k: int | None = _target(values.COUNT, "The number of variables, if nothing else shows it.")
    names: tuple[str, ...] | None = _target(
        values.NAMES, "The variables' names, if no input is labelled."
    )
    ddof: int = _target(values.DDOF, "The covariance's divisor is n - ddof.", 1)
    repair: bool = _target(
        values.SWITCH, "Replace an invalid matrix with the nearest valid one.", False
    )
    fixed: Data = _target(
        values.MASK, "What a repair must not change: a mask, or the names of a block."
    )
    min_eigenvalue: float | None = _target(
        values.FRACTION, "The least eigenvalue that the repaired correlations may have."
    )
    given: Mapping[str, float] | None = _target(
        values.CONDITIONS, "Values, by name, on which the distribution is conditioned."
    )

    loadings: Data = _factors(
        values.MATRIX,
        "A factor model's loadings: a row for each variable, a column for each factor.",
    )
    factor_cov: Data = _factors(values.MATRIX, "The factors' covariance. Default: the identity.")
    specific_sd: Data = _factors(
        values.VECTOR, "The residuals' standard deviations. Default: what is left of sd, or of 1."
    )

    marginals: Data = _distribution(
        values.MARGINALS, "The distribution of each variable, if they are not normal."
    )
    rank_corr: Data = _distribution(values.MATRIX, "The Spearman correlations of a copula.")
    df: float | None = _distribution(
        values.NUMBER, "The degrees of freedom of a multivariate t or, with marginals, a t copula."
    )

    skew: Data = _four_moments(values.VECTOR, "The skewness of each variable, to be matched too.")
    kurtosis: Data = _four_moments(
        values.VECTOR, "The excess kurtosis of each variable, which is 0 for a normal one."
    )
    match: int | None = _four_moments(
        values.FOUR, "4 takes the skewness and kurtosis from like too."
    )

    columns: tuple[str, ...] | None = _tables(
        values.NAMES, "The columns of a table, or the labels of a matrix, to use."
    )
    dim: str | None = _tables(
        values.TEXT, "The dim along which an xarray array's rows lie, if its names do not show it."
    )
    dropna: bool = _tables(
        values.SWITCH, "Leave out a table's rows that have a missing value.", False
    )
    na_values: tuple[str, ...] | Mapping[str, tuple[str, ...]] | None = _tables(
        values.NA_VALUES, "Values, such as -99.99, that stand for a missing one in a table."
    )
    halflife: float | None = _tables(
        values.POSITIVE,
        "Give a row of a table half the weight of one that is this many rows newer.",
    )
    encoding: str | None = _tables(
        values.ENCODING, "The encoding of the text files that are read. Default: UTF-8."
    )

    by: str | None = _groups(
        values.TEXT, "The column of the groups' labels. Each group is treated by itself."
    )
    groups: Mapping[str, Options] | None = _groups(
        values.GROUPS, "Each group's own n and target options, by its label."
    )

    exact: bool = _matching(values.SWITCH, "Make the sample's own moments equal the target.", True)
    method: Method | None = _matching(
        values.choice(*get_args(Method)), "Which exact sample to return. Default: symmetric."
    )
    weights: Data = _matching(
        values.VECTOR, "Relative weights of the rows, or the column that holds them."
    )
    keep: tuple[str, ...] | None = _matching(
        values.NAMES, "The columns that stay as they are, while the others move to the target."
    )
    partial: bool = _matching(
        values.SWITCH,
        "If the rows are too few or collinear, reach the nearest covariance of their rank.",
        False,
    )

    seed: int | None = _sampling(values.SEED, "The seed. Default: a fresh one, which is recorded.")
    key: str | None = _sampling(
        values.TEXT, "Text, such as a date, that picks an independent stream of the seed."
    )
    sampler: Sampler = _sampling(
        values.choice(*get_args(Sampler)), "How the raw rows are drawn.", "random"
    )
    scramble: bool = _sampling(values.SWITCH, "Randomise the sampler's points by the seed.", True)
    forced: int | None = _sampling(
        values.COUNT,
        "How many raw variables come from the sampler. Default: all.",
    )
    flip: tuple[str, ...] | None = _sampling(
        values.NAMES, "The variables, by name or position, whose raw signs are reversed."
    )
    grid: Literal["midpoint", "interior"] | None = _sampling(
        values.choice("midpoint", "interior"),
        "Fix the systematic sampler's points, at (i - 1/2)/n or at i/(n + 1).",
    )
    per_circle: int = _sampling(values.COUNT, "The circles sampler's points on each circle.", 4)
    antithetic: bool = _sampling(values.SWITCH, "Draw the rows in mirrored pairs.", False)
    basis: Literal["fixed", "lapack"] = _sampling(
        values.choice("fixed", "lapack"),
        "The axes of equal eigenvalues: the same on every machine, or LAPACK's, as in 0.2.0.",
        "fixed",
    )
    edition: Literal["second", "first"] = _sampling(
        values.choice("second", "first"),
        "The way of drawing. The first is 0.2.0's, which its stores and recipes ask for.",
        "second",
    )

    tail: float | None = _tail(
        values.LEVEL, "Put half the rows near and beyond this quantile of loss, and weigh them."
    )
    loss: Data = _tail(
        values.FUNCTION,
        "The loss whose tail is sampled: the weights of a sum, or a function of a block of rows.",
    )
    direction: Data = _tail(
        values.VECTOR, "Where loss rises among the raw rows. A job records this in its place."
    )
    mixture: Data = _tail(
        values.RECORDED, "What a job records in place of a loss that no one direction serves."
    )

    times: Data = _paths(
        values.VECTOR, "The times of each path: increasing values, or a count for 1, 2, and so on."
    )
    autocorr: Data = _paths(
        values.VECTOR,
        "Make variables revert to mean, with this correlation across one unit of time. "
        "Default: 1, which is Brownian motion.",
    )
    start: Data = _paths(
        values.VECTOR,
        "The values at time 0. Default: 0, 1 for a price, and stationary with autocorr.",
    )
    geometric: bool | tuple[bool, ...] | Mapping[str, bool] = _paths(
        values.SELECTION,
        "Make all variables, or those named, prices that grow at the rate mean.",
        False,
    )

    states: int | tuple[str, ...] | None = _probabilities(
        values.STATES, "The number of states, or their names."
    )
    law: SimplexName = _probabilities(
        values.choice(*SIMPLEX_NAMES), "The distribution of each vector.", "dirichlet"
    )
    alpha: Data = _probabilities(
        values.VECTOR, "The Dirichlet parameter: one number, or one for each state.", 1
    )
    sigma: float | None = _probabilities(
        values.NUMBER, "The spread of the normal, triangular and marginal-normal distributions."
    )
    width: float = _probabilities(
        values.NUMBER, "Where the normal distributions are cut off, in sigmas.", 3
    )
    base: float = _probabilities(
        values.NUMBER, "What the two-state distribution gives every state.", 0
    )
    around: Data = _probabilities(values.MATRIX, "A vector or transition matrix to scatter about.")
    concentration: Data = _probabilities(
        values.VECTOR, "How tight that scatter is: one number, or one per row."
    )
    nonzeros: int | None = _probabilities(
        values.COUNT, "How many states, chosen at random, each vector can take."
    )

    model: Data = _estimate(
        values.FUNCTION,
        "A function from a block of rows to the outputs of each, or the weights of some sums.",
    )
    vectorized: bool = _estimate(
        values.SWITCH, "Whether the model takes a block of rows. If not, it takes one row.", True
    )
    nan_policy: Literal["raise", "omit"] = _estimate(
        values.choice("raise", "omit"),
        "Whether a row that gives NaN ends the run, or is left out.",
        "raise",
    )
    quantiles: tuple[float, ...] | None = _estimate(
        values.LEVELS, "The levels of the quantiles to estimate, such as 0.99."
    )
    shortfall: tuple[float, ...] | None = _estimate(
        values.LEVELS, "The levels of the quantiles beyond which to estimate the mean."
    )
    above: tuple[float, ...] | None = _estimate(
        values.NUMBERS, "The thresholds whose chances of being exceeded to estimate."
    )
    confidence: float = _estimate(values.LEVEL, "The level of the confidence intervals.", 0.95)
    rtol: float | None = _estimate(
        values.POSITIVE, "Go on until each figure's half-width is within atol + rtol * abs(value)."
    )
    atol: float | None = _estimate(values.POSITIVE, "The absolute part of that tolerance.")
    max_calls: int | None = _estimate(
        values.COUNT,
        "The most rows that the model may see. Default: 65,536, or 2**26 with a tolerance.",
    )
    checkpoint: str | None = _estimate(
        values.LOCAL_PATH, "Keep the model's outputs in this file, and resume from them."
    )
    html: str | None = _estimate(values.PATH, "Also write the estimate to this file, as one page.")

    out: str | None = _output(
        values.PATH,
        "A Zarr store (.zarr, or no suffix), a recipe (.rvd), a Parquet data set (.parquet/), "
        "or a .csv, .npy, .parquet, .xlsx or .nc.",
    )
    dtype: Literal["float64", "float32"] = _output(
        values.DTYPE, "The type of the result's values.", "float64"
    )
    chunk_rows: int | None = _output(
        values.COUNT, "The rows in each chunk. Default: about 32 MiB of them."
    )
    overwrite: bool = _output(
        values.SWITCH, "Replace another job's result, or repair this job's.", False
    )
    storage_options: Mapping[str, object] | None = _output(
        values.SETTINGS, "fsspec's settings for an object store."
    )

    scheduler: object = _execution(
        values.SCHEDULER,
        "threads, synchronous, local, a scheduler's address or file, a Client or a cluster. "
        "Default: the active Client or Dask's configured scheduler, else threads.",
    )
    workers: int | None = _execution(
        values.COUNT, "The cores that this process may use. Default: all of them."
    )
    progress: bool | None = _execution(
        values.SWITCH, "Show progress. Default: on a terminal or in a notebook."
    )

    @classmethod
    def of(cls, checked: Mapping[str, Any]) -> Options:
        """Return the options in which just these were given."""
        return _DEFAULTS.replaced(specified=frozenset(checked), **checked)

    def replaced(self, **changes: Any) -> Options:
        """Do as `dataclasses.replace` does. Setting every field anew would slow a small job."""
        assert changes.keys() <= vars(self).keys(), changes
        copy = object.__new__(Options)
        vars(copy).update(vars(self) | changes)
        return copy

    @property
    def files(self) -> FileOptions:
        return FileOptions(self.storage_options, self.encoding)

    @property
    def reading(self) -> Reading:
        return Reading(
            columns=self.columns,
            dim=self.dim,
            dropna=self.dropna,
            na_values=self.na_values,
            weights=self.weights,
            by=self.by,
            names=self.names,
            keep=self.keep or (),
            files=self.files,
            booleans_are_variables=self.command != "correct" or self.method == "reweight",
            carries_types=self.command == "correct" and self.method in (None, "nearest"),
            keeps_types=self.method == "reorder",
            out=self.out,
            workers=1 if self.scheduler == "synchronous" else self.workers,
            open_recipe=self.open_recipe,
        )

    @property
    def execution(self) -> Execution:
        return Execution(self.scheduler, self.workers, self.progress)

    def has(self, *names: str) -> bool:
        """Tell whether any of these options was given."""
        assert all(hasattr(self, name) for name in names), names
        return not self.specified.isdisjoint(names)

    def refuse(self, *names: str, because: str) -> None:
        """Refuse options that were given and do not apply, so that none is ignored."""
        for name in filter(self.has, names):
            raise InputError(f"{name} does not apply {because}. Leave it out.")

    def without(self, *names: str) -> Options:
        """Return these options as if some had not been given."""
        defaults = {name: getattr(Options, name) for name in names}
        return self.replaced(specified=self.specified - set(names), **defaults)

    def updated(self, **changes: Any) -> Options:
        """Return these options as if some others had been given too."""
        return self.replaced(specified=self.specified | set(changes), **changes)

    def overridden(self, other: Options) -> Options:
        """Return these options with all that were given in another set."""
        return self.updated(**{name: getattr(other, name) for name in other.specified})


_DEFAULTS = Options()
OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Options) if f.metadata}


def in_groups(*groups: str) -> tuple[str, ...]:
    """Return the names of all the options in some groups."""
    return tuple(name for name, option in OPTIONS.items() if option.group in groups)


#: The options that say what is drawn.
POPULATION_OPTIONS = frozenset(
    (*in_groups("Target", "Factors", "Distributions", "Four moments", "Tables", "Paths"), "weights")
)


def required(name: str, value: Value | None, example: str) -> Value:
    """Return the value of an option that the job cannot do without."""
    if value is None:
        raise InputError(f"{name} is missing. Give it, as in {example}.")
    return value
