"""Measure the error and the bias of samples and estimates. Without a name, every study runs."""

import argparse

from benchmarks.convergence import (
    asian,
    basket,
    coverage,
    dimensions,
    discrete,
    fidelity,
    rare,
    tails,
    tolerance,
    twins,
    views,
)


def repeated(study, *options):
    """Return a function that runs a study, with its repeats and these options."""
    return lambda args: study.run(args.repeats or study.REPEATS, *map(vars(args).get, options))


STUDIES = {
    "basket": repeated(basket, "returns", "plot"),
    "dimensions": repeated(dimensions),
    "coverage": repeated(coverage, "only"),
    "rare": repeated(rare, "only"),
    "tolerance": repeated(tolerance),
    "tails": repeated(tails, "returns"),
    "asian": repeated(asian),
    "twins": repeated(twins, "returns", "rows"),
    "fidelity": repeated(fidelity, "rows", "only"),
    "views": repeated(views),
    "survey": lambda args: discrete.survey(args.rows),
    "reorder": lambda args: discrete.reorder(args.rows),
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.convergence", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--repeats", type=int, help="repeats behind each figure")
    parser.add_argument("--rows", type=int, nargs="+", help="for twins, fidelity, survey, reorder")
    parser.add_argument("--only", nargs="+", help="words in the names of the problems to run")
    parser.add_argument("--returns", help="a CSV file of daily returns, by share")
    parser.add_argument("--plot", help="where to save the basket's plot")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)!r}: choose from {', '.join(STUDIES)}")
    for name in args.studies or STUDIES:
        STUDIES[name](args)


if __name__ == "__main__":
    main()
