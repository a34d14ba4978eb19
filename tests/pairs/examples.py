"""An example of every option, and the calls that try them together."""

import inspect
from functools import cache

import numpy as np
import pandas as pd
from catalog import can_run

import rvdask

NAMES = ["a", "b", "c"]
CORR = [[1, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 1]]
MEAN, SD = [1.1, 2.1, 2.9], [1.1, 1.4, 1.9]
COV = (np.array(CORR) * np.outer(SD, SD)).tolist()
#: The first variable is the first factor, so its covariances are exact.
LOADINGS = [[1, 0], [0.5, 0.3], [-0.4, 0.2]]
SHARES = [0.4, 0.3, 0.2, 0.1]
#: Stands for a table, which `table` makes to suit the options that are tried.
TABLE = "table"


class Example:
    """One option with a value, and the companions without which it would mean nothing."""

    def __init__(self, value, **needs):
        self.value, self.needs = value, needs


#: By option, or by ``option=choice`` where the choices are different kinds of job.
EXAMPLES = {
    "n": Example(48),
    "size": Example(48),
    "batches": Example(2, exact=True),
    "mean": Example(MEAN),
    "cov": Example(COV),
    "corr": Example(CORR),
    "sd": Example(SD),
    "like": Example(TABLE),
    "k": Example(4),
    "names": Example(NAMES),
    "ddof": Example(0),
    "repair": Example(True, corr=CORR),
    "fixed": Example([[0, 1, 0], [1, 0, 0], [0, 0, 0]], repair=True, corr=CORR),
    "given": Example({2: 2.5}),
    "loadings": Example(LOADINGS),
    "factor_cov": Example([[1, 0.2], [0.2, 1.5]], loadings=LOADINGS),
    "specific_sd": Example([0, 0.7, 0.9], loadings=LOADINGS),
    "marginals=uniform": Example("uniform", mean=MEAN, sd=SD),
    "marginals=empirical": Example("empirical", like=TABLE),
    "marginals=integer": Example(
        {"distribution": "integer", "lower": -9, "upper": 12}, mean=MEAN, sd=SD
    ),
    "rank_corr": Example(CORR),
    "df": Example(8),
    "skew": Example(0.4),
    "kurtosis": Example(0.5),
    "match": Example(4, like=TABLE),
    "columns": Example(NAMES, like=TABLE),
    "dropna": Example(True, like=TABLE),
    "na_values": Example(-99, dropna=True, like=TABLE),
    "weights": Example("w", like=TABLE),
    "halflife": Example(60, like=TABLE),
    "by": Example("site", like=TABLE),
    "groups": Example({"u": {}, "v": {"mean": [1.2, 1.9, 3.1]}}),
    "exact=False": Example(False),
    "method=pca": Example("pca", corr=CORR),
    "method=reorder": Example("reorder", corr=CORR),
    "keep": Example(["a"], corr=CORR),
    "partial": Example(True, n=3, corr=CORR, sd=SD),
    "seed": Example(2),
    "key": Example("monday"),
    "sampler=direct": Example("direct"),
    "sampler=sobol": Example("sobol"),
    "sampler=halton": Example("halton"),
    "basis": Example("lapack"),
    "edition": Example("first"),
    "scramble": Example(False, sampler="sobol"),
    "forced": Example(1, sampler="sobol"),
    "flip": Example([0]),
    "grid": Example("interior", sampler="systematic"),
    "per_circle": Example(8, sampler="circles", forced=2),
    "antithetic": Example(True),
    "tail": Example(0.9, loss=[1, 1, 0.5]),
    "loss": Example([1, 1, 0.5], tail=0.9),
    "direction": Example([1, 0.5, 0], tail=0.9),
    "mixture": Example(
        [
            {"share": 0.5, "mean": [shift, 0, 0], "axes": [[1, 0, 0]], "scales": [1], "rest": 1}
            for shift in (-0.5, 0.5)
        ],
        tail=0.9,
    ),
    "times": Example([1, 3]),
    "autocorr": Example(0.5),
    "start": Example(2),
    "geometric": Example(True),
    "states": Example([*NAMES, "d"]),
    "law=marginal-exponential": Example("marginal-exponential"),
    "alpha": Example(2),
    "sigma": Example(0.05, law="normal"),
    "width": Example(2, law="normal", sigma=0.05),
    "base": Example(0.1, law="two-state"),
    "around": Example(SHARES, concentration=30),
    "concentration": Example(30, around=SHARES),
    "nonzeros": Example(3),
    "out=store": Example("x.zarr"),
    "out=recipe": Example("x.rvd"),
    "out=csv": Example("x.csv"),
    "dtype": Example("float32"),
    "chunk_rows": Example(24),
    "overwrite": Example(True, out="x.parquet"),
    "storage_options": Example({"skip_instance_cache": True}, out="memory://pairs/x.parquet"),
    "encoding": Example("cp1251"),
    "scheduler": Example("synchronous"),
    "workers": Example(1),
    "progress": Example(True),
}
CHAIN = [np.roll(SHARES, place).tolist() for place in range(4)]
TWO_GROUPS = {"u": {}, "v": {"n": 16}}
PROBABILITIES = {"by": Example("site", groups=TWO_GROUPS), "groups": Example(TWO_GROUPS)}
#: The examples that a function needs in another form.
OWN_EXAMPLES = {
    "multivariate_normal": {
        "method=pca": Example("pca", cov=COV),
        "method=reorder": Example("reorder"),
    },
    "correct": {
        "ddof": Example(0, sd=SD),
        "rank_corr": Example(CORR, method="reorder"),
        "match": Example(4, corr=CORR),
        "columns": Example(NAMES, corr=CORR),
        "dropna": Example(True),
        "na_values": Example(-99, dropna=True),
        "weights": Example("w", corr=CORR),
        "by": Example("site", corr=CORR),
        "groups": Example({"u": {}, "v": {"corr": 0.2}}, by="site"),
        "method=reweight": Example("reweight", sd=SD),
        "partial": Example(True, corr=CORR),
        "key": Example("monday", out="x.parquet"),
    },
    "probability_vectors": PROBABILITIES
    | {"exact=False": Example(False, around=SHARES, concentration=30)},
    "transition_matrices": PROBABILITIES
    | {
        "around": Example(CHAIN, concentration=30),
        "concentration": Example(30, around=CHAIN),
        "exact=False": Example(False, around=CHAIN, concentration=30),
    },
}
#: What every call has, unless an example replaces it.
BASES = {
    "generate": {"n": 64, "k": 3, "seed": 1},
    "multivariate_normal": {"mean": [0, 0, 0], "cov": np.eye(3).tolist(), "size": 64, "seed": 1},
    "correct": {"x": TABLE},
    "paths": {"n": 32, "times": [0.5, 1, 2], "k": 3, "seed": 1},
    "probability_vectors": {"n": 32, "states": 4, "seed": 1},
    "transition_matrices": {"n": 32, "states": 4, "seed": 1},
}
BASES = {function: base for function, base in BASES.items() if can_run([function])}
#: These say where and how a sample is made, and must change none of its values.
DELIVERY = {
    "out",
    "chunk_rows",
    "overwrite",
    "storage_options",
    "scheduler",
    "workers",
    "progress",
    "encoding",
}
#: To save time, any other example meets each of these sets in one call.
TOGETHER = [
    ("out=store", "chunk_rows", "workers", "progress"),
    ("out=csv", "overwrite", "scheduler", "encoding"),
]
#: A companion gives way to an option that says the same in another form.
STANDS_FOR = {
    "cov": ("sd", "corr"),
    "rank_corr": ("corr",),
    "direction": ("loss",),
    "mixture": ("loss",),
    "loadings": ("corr", "sd"),
}
#: Examples that a function refuses whatever comes with them.
NEVER = {
    "generate": {"method=reorder"},
    "multivariate_normal": {"method=reorder"},
    "correct": {"out=recipe", "k"},
    "paths": {"sampler=direct"},
}
#: The options that are only of use if the inputs have something for them to do.
SUITED = {"names", "columns", "dropna", "na_values", "weights", "by", "keep", "partial"}
#: An option that rightly changes nothing beside any of some others.
NO_EFFECT = {
    "basis": {"basis"},  # It matters only for equal eigenvalues, as in test_other_machine.py.
    "edition": {"edition"},  # It matters only to the jobs that 0.2.0 drew in another way.
    "names": {"columns", "keep"},  # These need labelled columns, whose names are the same.
    "ddof": {"exact=False"},  # It is still the divisor of the covariance that a store records.
    "partial": {"repair", "given"},  # These leave two axes, which the rows can reach.
    "seed": {"scramble"},  # Every job records a seed, even if nothing in it is random.
}


def option_of(label):
    return label.partition("=")[0]


def options_taken_by(function):
    """Return a function's options, less those of any kind that has been left out."""
    return {
        name for name in inspect.signature(getattr(rvdask, function)).parameters if can_run([name])
    }


@cache
def examples_of(function):
    taken = options_taken_by(function)
    examples = EXAMPLES | OWN_EXAMPLES.get(function, {})
    return {label: example for label, example in examples.items() if option_of(label) in taken}


def options_for(function, *labels):
    """Return the options of a call that tries some examples together."""
    examples = examples_of(function)
    own = {option_of(label): examples[label].value for label in labels}
    needs = {name: value for label in labels for name, value in examples[label].needs.items()}
    replaced = {name for option in own | needs for name in STANDS_FOR.get(option, ())}
    options = BASES[function] | {n: v for n, v in needs.items() if n not in replaced} | own
    if {"x", "key"} <= set(options):
        options["out"] = options["out"].replace("x.", "{key}.")
    if options.get("repair") and "loadings" in options:
        options["factor_cov"] = [[1, 1.2], [1.2, 1]]
    elif options.get("repair"):
        invalid = 1.6 * np.eye(3) - 0.6
        options |= {n: invalid.tolist() for n in ("cov", "corr", "rank_corr") if n in options}
    return options


@cache
def table(role, suited):
    """Return the table for ``like`` or ``x``, with something to do for each option of `SUITED`."""
    rng = np.random.default_rng(len(role))
    values = rng.standard_normal((80, 3)) @ [[1, 0.4, 0.2], [0, 1.4, 0.3], [0, 0, 2]] + [1, 2, 3]
    if "partial" in suited and role == "x":
        values[:, 2] = values[:, 0] - values[:, 1]
    is_bare = "names" in suited and not suited & {"columns", "keep"}
    frame = pd.DataFrame(values, columns=["x0", "x1", "x2"] if is_bare else NAMES)
    if "dropna" in suited:
        frame.iloc[5, 0] = np.nan
    if "na_values" in suited:
        frame.iloc[8, 1] = -99
    if "columns" in suited:
        frame["unused"] = rng.standard_normal(80)
    if "weights" in suited:
        frame["w"] = rng.uniform(1, 2, 80)
    if "by" in suited:
        frame["site"] = ["u", "v"] * 40
    return frame
