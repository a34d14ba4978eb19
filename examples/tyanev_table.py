"""Tyanev's Table 1: the defects of plain N(0, I) samples of 7 components, and of exact ones.

The paper prints one random sample of each size, so its figures can be matched only in size. Its
"eigenvalues" are unsorted and spread as the covariance's diagonal does, so both are shown.

python examples/tyanev_table.py [SEED]
"""

import sys

import rvdask

K = 7
#: For each size, the paper's norm of the mean, and its least and greatest "eigenvalue".
PAPER = {
    200: (0.218, 0.858, 1.079),
    500: (0.154, 0.906, 1.078),
    1500: (0.060, 0.957, 1.058),
    3000: (0.039, 0.953, 1.037),
    5000: (0.023, 0.981, 1.025),
}


def span(values):
    return f"{min(values):.3f} - {max(values):.3f}"


def main(seed=1):
    print(f"{'':5}  {'the paper':^22}  {'a plain sample':^37}  {'the same, corrected':^21}")
    titles = "|mean|", "'eigenvalues'", "|mean|", "diagonal", "eigenvalues", "|mean|", "max |eig-1|"
    row = "{:>5}  {:>7}  {:>13}  {:>7}  {:>13}  {:>13}  {:>8}  {:>11}".format
    print(row("n", *titles))
    for n, (paper_norm, *paper_span) in PAPER.items():
        plain, exact = (rvdask.generate(n, k=K, seed=seed, exact=exact) for exact in (False, True))
        before, after = (rvdask.report(x).to_dict() for x in (plain, exact))
        cells = (
            f"{paper_norm:.3f}",
            span(paper_span),
            f"{before['mean_norm']:.3f}",
            span(rvdask.moments(plain).cov.diagonal()),
            span(before["eigenvalues"]),
            f"{after['mean_norm']:.0e}",
            f"{max(abs(value - 1) for value in after['eigenvalues']):.0e}",
        )
        print(row(n, *cells))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
