"""Measure the error and the bias of estimates, for each way of drawing.

    python -m benchmarks.convergence [STUDY ...] [--repeats R] [--returns FILE] [--plot FILE]

The studies are ``basket``, ``dimensions``, ``bias``, ``coverage`` and ``tails``. Without a name,
all of them run.
"""

import argparse

from benchmarks.convergence import basket, bias, coverage, dimensions, tails

STUDIES = {
    "basket": basket,
    "dimensions": dimensions,
    "bias": bias,
    "coverage": coverage,
    "tails": tails,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--repeats", type=int, help="repeats behind each figure")
    parser.add_argument("--returns", help="a CSV file of the basket's daily returns, by share")
    parser.add_argument("--plot", help="where to save the basket's plot")
    arguments = parser.parse_args()
    for name in set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {name!r}: choose from {', '.join(STUDIES)}")
    for name in arguments.studies or STUDIES:
        study = STUDIES[name]
        own = {basket: (arguments.returns, arguments.plot), tails: (arguments.returns,)}.get(
            study, ()
        )
        study.run(arguments.repeats or study.REPEATS, *own)


if __name__ == "__main__":
    main()
