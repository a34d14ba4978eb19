"""Draw the pictures of docs/reference/kinds/probabilities.md.

python examples/probability_plots.py docs/images
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rvdask

RATINGS = Path(__file__).parents[1] / "jobs" / "ratings.csv"
BLUE, INK = "#4c78a8", "#333333"
LAWS = [
    ("dirichlet", {"alpha": 3}),
    ("exponential", {}),
    ("piecewise", {}),
    ("marginal-exponential", {}),
    ("two-state", {"base": 0.05}),
    ("triangular", {"sigma": 0.06}),
    ("normal", {"sigma": 0.06}),
    ("marginal-normal", {"sigma": 0.06}),
]


def aim(law, u):
    """Return the density that a law aims at, for five states, or None."""
    if law in ("exponential", "piecewise", "marginal-exponential"):
        return 1.00829 * 4.801 * np.exp(-4.801 * u)
    if law in ("triangular", "normal", "marginal-normal"):
        z = (u - 0.2) / 0.06
        return np.exp(-(z**2) / 2) / (0.06 * np.sqrt(2 * np.pi) * 0.9973) * (np.abs(z) <= 3)
    return None


def laws():
    """One component's histogram above two components' scatter, for each law."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    for panel, (law, options) in zip(figure.subfigures(2, 4).flat, LAWS, strict=True):
        x = rvdask.probability_vectors(10**6, states=5, law=law, seed=1, **options).values
        top = 0.45 if "sigma" in options else 1
        alone, paired = panel.subplots(2, sharex=True)
        alone.hist(x[:, 0], np.linspace(0, top, 76), density=True, color=BLUE, alpha=0.7)
        u = np.linspace(0, top, 400)
        if (density := aim(law, u)) is not None:
            alone.plot(u, density, color=INK, linewidth=1)
        if law == "two-state":
            alone.set_ylim(0, 2)
            alone.text(0.1, 1.7, "atom of 3/5 at the base", fontsize=8)
        title = "".join(f", {name} {value}" for name, value in options.items())
        alone.set_title(law + title, fontsize=9)
        alone.set_ylabel("density")
        paired.plot(*x[:3000, :2].T, ".", markersize=1, color=BLUE)
        paired.set(xlim=(0, top), ylim=(0, top), xlabel="s0", ylabel="s1")
    return figure


def defaults():
    """The five-year default probability of BBB, at three concentrations."""
    figure = Figure(figsize=(6.5, 3), layout="constrained")
    axes = figure.subplots()
    for concentration in (200, 500, 5000):
        m = rvdask.transition_matrices(10**5, around=RATINGS, concentration=concentration, seed=1)
        percent = 100 * np.linalg.matrix_power(m.values, 5)[:, 3, 7]
        label = f"concentration {concentration}"
        axes.hist(percent, np.linspace(0, 10, 151), density=True, histtype="step", label=label)
    given = 100 * np.linalg.matrix_power(m.values.mean(axis=0), 5)[3, 7]
    axes.axvline(given, color=INK, linewidth=1, linestyle=":", label="the given matrix")
    axes.set(xlabel="chance that BBB defaults within five years, %", ylabel="density", xlim=(0, 10))
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    laws().savefig(folder / "probability-laws.png", dpi=85)
    defaults().savefig(folder / "bbb-default.png", dpi=85)
