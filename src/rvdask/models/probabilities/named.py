"""The option ``law`` and its parameters, resolved into a source of probability vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.distributions.simplex import kutsuwa, marginal
from rvdask.distributions.simplex.base import Law
from rvdask.distributions.simplex.dirichlet import Dirichlet, Flat
from rvdask.distributions.simplex.sparse import Sparse
from rvdask.io.matrices import read_vector
from rvdask.models.probabilities.states import (
    Form,
    StateDistribution,
    dirichlet_values,
    state_names,
)
from rvdask.options import Options, required

#: Each parameter, and the laws that take it.
PARAMETERS = {
    "alpha": ("dirichlet",),
    "sigma": ("normal", "triangular", "marginal-normal"),
    "width": ("normal", "marginal-normal"),
    "base": ("two-state",),
}
#: The closed ranges of the normal laws' parameters. Rejection slows down as the width grows.
_RANGES = {"sigma": (1e-9, 1.0), "width": (0.01, 10.0)}


def named_distribution(options: Options, form: Form) -> StateDistribution:
    """Resolve a job without ``around``."""
    options.refuse("concentration", "exact", because="without around")
    law = options.law
    job: dict[str, Any] = {"law": law}
    for name, laws in PARAMETERS.items():
        if law not in laws:
            options.refuse(name, because=f"to the law {law}, only to {', '.join(laws)}")
        elif name == "sigma":
            job[name] = required(name, options.sigma, "sigma=0.04")
        elif name != "alpha":
            job[name] = float(getattr(options, name))
    alpha = read_vector("alpha", options.alpha, options.storage_options)
    names = state_names(
        options, form, alpha.values.size if alpha.values.ndim else None, alpha.labels
    )
    if law == "dirichlet":
        values = dirichlet_values("alpha", alpha, names)
        if np.ptp(values):
            options.refuse("nonzeros", because="when alpha differs between states")
            source = Dirichlet(len(names), values)
            return StateDistribution(job | {"alpha": values}, names, source, values / values.sum())
        job["alpha"] = float(values.flat[0])
    nonzeros = _nonzeros(options, job, len(names))
    if nonzeros == len(names):
        return StateDistribution(job, names, _exchangeable(job, nonzeros, "states"), 1 / len(names))
    sparse = Sparse(_exchangeable(job, nonzeros, "nonzeros"), len(names))
    return StateDistribution(job | {"nonzeros": nonzeros}, names, sparse, 1 / len(names))


def _nonzeros(options: Options, job: dict[str, Any], states: int) -> int:
    nonzeros = options.nonzeros or states
    if nonzeros > states:
        raise InputError(f"nonzeros must be from 1 to the {states:,} states, not {nonzeros:,}.")
    if nonzeros == 1 and (
        job["law"] not in ("dirichlet", "exponential") or job.get("alpha", 1) != 1
    ):
        raise InputError(
            "With nonzeros=1 each vector is a single 1, whatever its law. Leave out law and its "
            "parameters, or raise nonzeros."
        )
    if options.has("nonzeros") and nonzeros > 2 and job.get("base") == 0:
        raise InputError(
            f"With base 0, the law two-state gives two nonzeros, not {nonzeros:,}. Leave nonzeros "
            "out, or give a base above 0."
        )
    return nonzeros


def _exchangeable(job: dict[str, Any], states: int, counted: str) -> Law:
    """Return a law that treats its states alike. ``counted`` is the option that counts them."""
    for name, (least, most) in _RANGES.items():
        if name in job and not least <= job[name] <= most:
            raise InputError(f"{name} must be from {least:g} to {most:g}, not {job[name]:g}.")
    match job["law"]:
        case "dirichlet" if job["alpha"] != 1:
            return Dirichlet(states, np.full(states, job["alpha"]))
        case "normal":
            return kutsuwa.CutNormal(states, job["sigma"], job["width"])
        case "triangular":
            return kutsuwa.triangular(states, job["sigma"])
        case "piecewise":
            return _piecewise(states, counted)
        case "two-state":
            return _two_state(states, job["base"], counted)
        case "marginal-normal":
            return _marginal_normal(states, job["sigma"], job["width"], counted)
        case "marginal-exponential" if states > 2:  # With two, it is the uniform law.
            return marginal.MarginalExponential(states)
        case _:
            return Flat(states)


def _piecewise(states: int, counted: str) -> Law:
    if states not in kutsuwa.TUNED:
        raise InputError(
            f"The law piecewise exists for 5, 8 or 10 {counted}, not {states:,}. Use "
            "marginal-exponential, which reaches the same target exactly for any number."
        )
    return kutsuwa.TUNED[states]


def _two_state(states: int, base: float, counted: str) -> Law:
    if not (base >= 0 and base * states < 1):
        raise InputError(
            f"base must be at least 0 and below 1/{counted} = {1 / states:.6g}, not {base:g}."
        )
    return kutsuwa.TwoState(states, base)


def _marginal_normal(states: int, sigma: float, width: float, counted: str) -> Law:
    if width * sigma * states > 1 + 1e-12:  # The limit itself must pass, however it was rounded.
        raise InputError(
            f"For marginal-normal, width x sigma must be at most 1/{counted}, or components would "
            f"be negative. With width {width:g}, give a sigma of at most "
            f"{1 / (states * width):.13g}, not {sigma:.13g}; or give a smaller width."
        )
    return marginal.MarginalNormal(states, sigma, width)
