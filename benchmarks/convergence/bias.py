"""The bias of exact samples on both sides of each limit at which rvdask warns of it."""

from benchmarks.convergence.measuring import errors_of, print_header, print_row
from benchmarks.convergence.problems import asian_call, single_call, student_gain

REPEATS = 400
#: A bias is stated in standard errors of so many batches.
BATCHES = 16
SOBOL = {"sampler": "sobol"}
PCA = SOBOL | {"method": "pca"}
#: Each problem, a way to draw it, and a small and a large n.
CASES = (
    (single_call(32, 0), "sobol", SOBOL, (128, 4096)),
    (single_call(32, 0), "halton", {"sampler": "halton"}, (128, 4096)),
    (single_call(32, 0), "sobol, forced=4", SOBOL | {"forced": 4}, (128, 512)),
    (single_call(16, 0), "sobol, nearest", SOBOL | {"method": "nearest"}, (128, 1024)),
    (single_call(16, 15), "sobol, cholesky", SOBOL | {"method": "cholesky"}, (128, 1024)),
    (single_call(16, 15), "sobol, pca", PCA, (128, 1024)),
    (single_call(16, 15), "sobol, pca, antithetic", PCA | {"antithetic": True}, (128, 2048)),
    (single_call(100, 96, corr=0.1), "sobol, pca", PCA, (512, 2048)),
    (single_call(100, 96, corr=0.5), "sobol, pca", PCA, (512, 2048)),
    (asian_call(64), "halton, pca", PCA | {"sampler": "halton"}, (128, 256)),
    (asian_call(16, lognormal=True), "sobol, pca", PCA, (64, 256)),
    (asian_call(16), "sobol, tyanev", SOBOL | {"method": "tyanev"}, (128, 4096)),
    (asian_call(16), "sobol, pca, default ddof", PCA | {"ddof": None}, (256, 4096)),
    (single_call(2, 0), "systematic", {"sampler": "systematic"}, (128, 4096)),
    (single_call(2, 0), "circles", {"sampler": "circles"}, (128, 4096)),
    (student_gain(16, df=6), "random", {}, (128, 4096)),
    (asian_call(16), "random", {}, (32, 1024)),
)


def cells(problem, n, repeats, options):
    errors, warned = errors_of(problem, n, repeats, {"ddof": 0} | options)
    in_errors = abs(errors.mean()) / (errors.std(ddof=1) / BATCHES**0.5)
    return f"{n:,}" + " †" * warned, f"{errors.mean():+.3%}", f"{in_errors:.1f}"


def run(repeats):
    print_header("Problem", "Drawn by", *("n", "Bias", "In errors") * 2)
    for problem, way, options, sizes in CASES:
        found = (cell for n in sizes for cell in cells(problem, n, repeats, options))
        print_row(problem.name, way, *found)
