"""The table of cases. Jobs use only the public interface, so they run on other checkouts too."""

from dataclasses import dataclass, field
from typing import Literal

SIZES = "full", "medium", "quick"
#: The peers that are no dependencies, with the program or the module that each needs.
OPTIONAL_PEERS = {
    "r": "Rscript",
    "mkl": "mkl_random",
    "qmcpy": "qmcpy",
    "iman-conover": "probabilit",
    "polars": "polars",
}


@dataclass(frozen=True)
class Case:
    """A job, and the peers that it is timed beside.

    A job is a command line of rvdask or Python code, in which ``{n}`` and the ``settings`` are
    filled in. It runs in a folder that ``inputs`` has prepared, and may write to ``out/``.
    Of a warm job, only the last line is timed: ``calls`` times in a loop that counts ``call``.
    """

    job: str
    n: tuple[float, float, float]  # For each of SIZES.
    settings: dict[str, object] = field(default_factory=dict)
    peers: dict[str, str] = field(default_factory=dict)
    inputs: str = ""
    timed: Literal["process", "warm", "warm CPU"] = "process"
    calls: int = 1


GENERATE = "rvdask generate -n {n} --seed 1 --quiet -o out/x.zarr"
STORE = GENERATE + " --mean mean.npy --cov cov.npy"
WIDE_TARGET = "inputs.save_wide_target({n} // {rows_per_variable}, '{corr}')"
MARGINALS = GENERATE + " --marginals marginals.json --rank-corr 0.4"
TWIN = GENERATE + " --marginals empirical --like table.csv"
FOUR_MOMENTS = GENERATE + " --skew skew.npy --kurtosis kurtosis.npy --corr 0.4"
FACTORS = GENERATE + " --loadings loadings.npy"
SAMPLE = "rvdask generate -n {n} -k 16 --corr 0.3 --seed 1 --quiet"
FIGURES = "--quantiles 0.99,0.999 --shortfall 0.99 --above 20"
VIEWS = "--mean x0=-0.5,x1=0.2 --sd x0=1.2,x2=1.1 --corr x0,x3,0.5"
PAPER = "[[7, -3, 0], [-3, 7, 0], [0, 0, 1]]"
TYANEV = "rvdask run jobs/tyanev.toml --quiet --set out={folder}/out/x.zarr"
TARGET = "mean, cov = inputs.target({k})\n"
NUMPY = TARGET + "rng = numpy.random.default_rng(1)\nrng.multivariate_normal(mean, cov, {n}"
ONE_CORE = "corr=0.3, seed=1, scheduler='synchronous'"
DRAW = "peers.consume(rvdask.generate({n} // {k}, k={k}, " + ONE_CORE
BATCHES = "k={k}, sampler='{sampler}', exact=True, out='out/x.zarr', " + ONE_CORE
CLUSTER = "rvdask.generate({n}, k=16, corr=0.3, seed=1, out='out/x.zarr', scheduler=on)"
SLICE = "[(start := next(starts)) : start + {n}].values"
STARTS = "starts = (i * 618_033_988_749_895 % (10**15 - {n}) for i in range(1, 10**9))\n"
MINIBATCHES = (
    TARGET + "steps, rng = iter(range(10**7)), numpy.random.default_rng(1)\n"
    "job = dict(mean=mean, cov=cov, seed=1, overwrite=True)\n"
)
SURVEY = "rvdask.generate({n}, marginals=inputs.SURVEY, corr=0.4, seed=1"
BROKEN = "given = inputs.broken_matrix({n}, '{matrix}')\n"
ASIAN = "from benchmarks.convergence import asian\n"

# fmt: off
CASES = {
    "help": Case("rvdask --help", (0, 0, 0)),
    "first-job": Case(TYANEV, (0, 0, 0)),
    "first-array": Case(
        "rvdask.multivariate_normal([0, 0, 0], " + PAPER + ", {n}, seed=1)", (1e3, 1e3, 1e3),
    ),
    "first-generate": Case(
        "rvdask.generate({n}, cov=" + PAPER + ", seed=1).values", (1e3, 1e3, 1e3),
    ),
    "store": Case(
        STORE, (1.6e7, 8e6, 1e5), {"k": 16}, inputs="inputs.save_target({k})",
        peers={
            "direct": STORE + " --sampler direct",
            "one-worker": STORE + " --workers 1",
            "dask-tuned": "peers.dask_tuned({n}, {k})",
            "dask-default": "peers.dask_default({n}, {k})",
            "numpy-exact": "peers.numpy_exact({n}, {k})",
            "numpy": "peers.numpy_plain({n}, {k})",
            "r": "peers.r_mvrnorm({n}, {k})",
            "disk": "peers.write_bytes({n} * {k}, flush=True)",
            "page-cache": "peers.write_bytes({n} * {k}, flush=False)",
        },
    ),
    "wide": Case(
        STORE, (1e4, 5e3, 600), peers={"numpy-exact": "peers.numpy_exact_saved({n})"},
        settings={"rows_per_variable": 5, "corr": "falling"}, inputs=WIDE_TARGET,
    ),
    "widest": Case(
        STORE, (10_001, 4001, 601), {"rows_per_variable": 2, "corr": "equal"}, inputs=WIDE_TARGET,
    ),
    "correct": Case(
        "rvdask correct x.zarr --mean mean.npy --cov cov.npy --quiet -o out/x.zarr",
        (1.6e7, 4e6, 1e5), {"codec": "none"}, {"dask-tuned": "peers.dask_correct('x.zarr')"},
        "inputs.save_target(16); inputs.save_zarr({n}, 16, '{codec}')",
    ),
    "reweight": Case(
        "rvdask correct x.rvd --method reweight " + VIEWS + " --quiet -o out/x.zarr",
        (1e8, 1e7, 1e5), inputs=SAMPLE + " --sampler direct -o x.rvd",
    ),
    "report": Case(
        "rvdask report x.zarr --quiet", (1.5625e7, 2.5e6, 1e5), inputs=SAMPLE + " -o x.zarr",
        peers={
            "page": "rvdask report x.zarr --quiet --html out/x.html",
            "verify": "rvdask verify x.zarr --quiet",
        },
    ),
    "estimate": Case(
        "rvdask estimate x.rvd --model 1 --quiet " + FIGURES,
        (1e9, 2e7, 1e5), inputs=SAMPLE + " --sampler direct -o x.rvd",
        peers={"only-drawing": "peers.consume(rvdask.open('x.rvd'), 'threads')"},
    ),
    "marginals": Case(
        MARGINALS, (1e7, 8e6, 5e4), inputs="inputs.save_marginals()",
        peers={"scipy": "peers.scipy_copula({n})"},
    ),
    "four-moments": Case(
        FOUR_MOMENTS, (1e7, 1.1e6, 2e4), {"k": 20}, inputs="inputs.save_shapes({k})",
        peers={"inexact": FOUR_MOMENTS + " --no-exact", "scipy": "peers.scipy_johnson({n}, {k})"},
    ),
    "factors": Case(
        FACTORS, (2e4, 4e3, 100), {"k": 20_000, "factors": 10},
        {"inexact": FACTORS + " --no-exact", "numpy": "peers.numpy_factors({n})"},
        "inputs.save_loadings({k}, {factors})",
    ),
    "long-paths": Case(
        "rvdask paths -n {n} --times {times} -k {k} --sampler sobol --ddof 0 --quiet -o out/x.zarr",
        (4096, 512, 256), {"times": 100_000, "k": 1},
    ),
    "survey": Case(
        GENERATE + " --marginals survey.json --corr 0.4", (1e7, 1e6, 500),
        inputs="inputs.save_marginals()",
    ),
    "t-copula": Case(
        MARGINALS + " --df 5", (1e7, 5e6, 5e4), inputs="inputs.save_marginals()",
        peers={"scipy": "peers.scipy_copula({n}, df=5)"},
    ),
    "empirical": Case(
        TWIN, (1e7, 6e6, 5e4), inputs="inputs.save_table(2000, 4, 'csv')",
        peers={"scipy": "peers.scipy_empirical({n})"},
    ),
    "csv": Case(
        TARGET + "rvdask.generate({n}, mean=mean, cov=cov, seed=1, out='out/x.csv')",
        (1e6, 1e6, 1e4), {"k": 16}, timed="warm",
        peers={"polars": "table = peers.polars_table({n}, {k})\ntable.write_csv('out/x.csv')"},
    ),
    "moments-parquet": Case(
        "rvdask.moments('table.parquet')", (1e7, 1e6, 1e4), timed="warm",
        inputs="inputs.save_table({n}, 16, 'parquet')",
        peers={
            "polars": "import polars\npeers.moments(polars.read_parquet('table.parquet'))",
            "pandas": "import pandas\npandas.read_parquet('table.parquet').cov()",
        },
    ),
    "moments-csv": Case(
        "rvdask.moments('table.csv')", (2e6, 1e5, 1e4), timed="warm",
        inputs="inputs.save_table({n}, 16, 'csv')",
        peers={
            "polars": "import polars\npeers.moments(polars.read_csv('table.csv'))",
            "pandas": "import pandas\npandas.read_csv('table.csv').cov()",
        },
    ),
    "estimate-zarr": Case(
        "rvdask.estimate(lambda x: x.sum(axis=-1), 'x.zarr', quantiles=0.99)", (1.6e7, 1e6, 1e5),
        inputs="inputs.save_zarr({n}, 16, 'zstd')", timed="warm",
    ),
    "cluster": Case(
        "on = inputs.cluster(2)\n" + CLUSTER, (2e7, 1e6, 1e5), timed="warm",
        peers={
            "threads": "on = 'threads'\n" + CLUSTER,
            "one-worker": "on = inputs.cluster(1)\n" + CLUSTER,
        },
    ),
    "array": Case(
        TARGET + "rvdask.multivariate_normal(mean, cov, {n}, seed=1)", (1.2e5, 3e4, 2e3),
        {"k": 256}, timed="warm",
        peers={
            "numpy": NUMPY + ", method='cholesky')",
            "mkl": TARGET + "peers.mkl({n}, mean, cov)",
        },
    ),
    "array-loop": Case(
        TARGET + "rvdask.multivariate_normal(mean, cov * (1 + call % {targets}), {n}, seed=1)",
        (1e3, 1e3, 1e3), {"k": 3, "targets": 1}, {"numpy": NUMPY + ")"}, timed="warm", calls=200,
    ),
    "generate-loop": Case(
        TARGET + "rvdask.generate({n}, mean=mean, cov=cov, seed=1).values",
        (1e3, 1e3, 1e3), {"k": 3}, {"numpy": NUMPY + ")"}, timed="warm", calls=50,
    ),
    "slice": Case(
        STARTS + "x = rvdask.open('x.rvd', chunks=None)\nx" + SLICE, (1e3, 1e3, 1e3),
        peers={"with-opening": STARTS + "rvdask.open('x.rvd', chunks=None)" + SLICE},
        inputs=SAMPLE.format(n=10**15) + " --sampler direct -o x.rvd", timed="warm", calls=50,
    ),
    "minibatches": Case(
        MINIBATCHES + "x = rvdask.generate(10**12, sampler='direct', out='x.rvd', **job)\n"
        "x[(start := next(steps) * {n}) : start + {n}].values",
        (256, 256, 256), {"k": 16}, timed="warm", calls=1024,
        peers={
            "exact-batches": MINIBATCHES
            + "x = rvdask.generate({n}, batches=10**7, exact=True, out='batches.rvd', **job)\n"
            "x[next(steps)].values",
            "numpy": NUMPY + ", method='cholesky')",
        },
    ),
    "direct": Case(
        DRAW + ", sampler='direct'))", (2**27, 2**24, 2**20), {"k": 16},
        {"two-passes": DRAW + "))"}, timed="warm CPU",
    ),
    "samplers": Case(
        DRAW + ", sampler='{sampler}', exact=False))", (2**24, 2**24, 2**18),
        {"sampler": "sobol", "k": 16}, {"scipy": "peers.scipy_qmc('{sampler}', {n} // {k}, {k})"},
        timed="warm CPU",
    ),
    "batches": Case(
        "rvdask.generate(100, batches={n}, " + BATCHES + ")", (1e5, 4e4, 1e3),
        {"sampler": "random", "k": 2},
        {"four-batches": "rvdask.generate({n} * 25, batches=4, " + BATCHES + ")"}, timed="warm CPU",
    ),
    "simplex": Case(
        "x = rvdask.probability_vectors({n} // {k}, states={k}, seed=1, **peers.law({alpha}))\n"
        "peers.consume(x)", (4e7, 3e7, 4e5), {"k": 10, "alpha": 1},
        {"numpy": "peers.numpy_dirichlet({n} // {k}, {k}, {alpha})"}, timed="warm CPU",
    ),
    "paths": Case(
        ASIAN + "asian.ours(1, {n})", (2048, 2048, 256), timed="warm",
        peers={
            "scipy": ASIAN + "asian.scipy_sobol(1, asian.principal_factor(), {n})",
            "scipy-kept": ASIAN + "pca = asian.principal_factor()\nasian.scipy_sobol(1, pca, {n})",
            "qmcpy": ASIAN + "asian.qmcpy_sobol(1, n={n})",
        },
    ),
    "repair": Case(
        BROKEN + "rvdask.nearest_correlation(*given)",
        (500, 400, 50), {"matrix": "rounded"}, timed="warm",
        peers={"projections": BROKEN + "peers.higham(*given)"},
    ),
    "small-survey": Case(
        SURVEY + ").values", (500, 500, 500), timed="warm CPU", calls=3,
        peers={"inexact": SURVEY + ", exact=False).values"},
    ),
    "reorder": Case(
        "x = inputs.six_columns({n})\nrvdask.correct(x, method='reorder', {target}=0.4)",
        (1e5, 1e5, 1e3), {"target": "corr"}, timed="warm CPU",
        peers={"iman-conover": "x = inputs.six_columns({n})\npeers.iman_conover(x)"},
    ),
}
# fmt: on
