"""The options of `probability_vectors` and `transition_matrices`, resolved into a recipe."""

from __future__ import annotations

import numpy as np

from rvdask.core.promise import BASE_TOLERANCE, Promise
from rvdask.jobs.options import Options
from rvdask.jobs.recipes.around import scatter_about
from rvdask.jobs.recipes.laws import named_law
from rvdask.jobs.recipes.states import MATRICES, VECTORS, Form
from rvdask.jobs.running.recipe import Recipe
from rvdask.maps.simplex import Reweight, Unchanged


def vectors(options: Options) -> Recipe:
    """Return the recipe of n probability vectors."""
    return _recipe(options, VECTORS)


def matrices(options: Options) -> Recipe:
    """Return the recipe of n transition matrices, whose rows are independent vectors."""
    return _recipe(options, MATRICES)


def _recipe(options: Options, form: Form) -> Recipe:
    n = options.require("n", "n=1000")
    drawn = scatter_about(options, form) if "around" in options else named_law(options, form)
    states, exact = len(drawn.names), drawn.job.get("exact", False)
    mean = np.broadcast_to(drawn.mean, (states,) * len(form.dims)).ravel()
    # Rounding to float32 moves no probability, and so no mean, by more than this.
    rounding = 2.0**-25 if options.value("dtype") == "float32" else 0.0
    return Recipe(
        job={"states": list(drawn.names), **drawn.job},
        n=n,
        axes=dict.fromkeys(form.dims, drawn.names),
        source=drawn.source,
        map=Reweight(mean.reshape(-1, states)) if exact else Unchanged(),
        promise=Promise(
            mean, tolerance=BASE_TOLERANCE + rounding if exact else None, states=states
        ),
    )
