"""The example jobs of every kind, and the marks for tests that need a kind which may be left out.

Each kind has a ``tests/kinds/KIND/examples.py``, with up to four dicts of `Example` by name:

EXAMPLES
    They are read back in every format. One for each schema is enough.
VARIANTS
    They have the schema of an example, so they are not read back in every format.
LARGE
    They have many blocks or many variables, so they go only to stores and recipes.
TIED
    LAPACK has a choice in them. They are only drawn again on another CPU.

A check that depends on the schema more than on the model is made on those that `covering` picks.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_exact

import rvdask
from rvdask import kinds

#: The registered kinds whose source is there.
PRESENT = [kind for kind in kinds.KINDS if Path(*kinds.__path__, kind, "__init__.py").exists()]
#: The kinds that nothing builds on, and how a job or a program shows that it uses one.
OPTIONAL = {
    "factors": r"\b(loadings|factor_cov|specific_sd)\b",
    "four_moments": r"""(--|["'])(skew|kurtosis|match)\b|\b(skew|kurtosis|match) ?=""",
    "paths": r"""\bpaths\(|(^|rvdask )paths\b|["'](paths|times)["']|\btimes ?=""",
    "simplex": r"\b(simplex|markov|probability_vectors|transition_matrices)\b",
}
#: The options that give a sample batches, groups, pairs or weights, as a correction's method may.
SCHEMA_OPTIONS = ("batches", "groups", "antithetic", "tail", "weights", "method")


def needs(*wanted):
    """Return the mark that skips a test if one of these kinds has been left out."""
    assert set(wanted) <= set(OPTIONAL)
    absent = [kind for kind in wanted if kind not in PRESENT]
    return pytest.mark.skipif(bool(absent), reason=f"There is no kind {' or '.join(absent)}.")


def kinds_in(job):
    """Return the optional kinds that a job or a program uses."""
    return [kind for kind, sign in OPTIONAL.items() if re.search(sign, str(job))]


def marked(cases):
    """Return a test's cases, each of one value, with the marks for the kinds that it uses."""
    return [pytest.param(case, marks=needs(*kinds_in(case))) for case in cases]


def can_run(job):
    return set(kinds_in(job)) <= set(PRESENT)


def target_of(job, k):
    """Return the mean and the covariance that a job states in numbers."""
    sd, corr = np.broadcast_to(job.get("sd", 1), k), job.get("corr", 0)
    corr = corr if np.ndim(corr) else np.where(np.eye(k), 1, corr)
    return job.get("mean", 0), job.get("cov", corr * np.outer(sd, sd))


def has_moments(mean=None, cov=None):
    """Return a judge of these moments, or else of those that the job states."""

    def judge(x, job):
        target = target_of(job, x.shape[-1]) if cov is None else (mean, cov)
        assert_exact(x, *target, job.get("ddof", 1), x.coords.get(job.get("weights", "weights")))

    return judge


@dataclass(frozen=True)
class Example:
    """A call of the public function of this name. It draws 64 rows, unless it has ``n`` or ``x``.

    ``judge`` is given each exact batch of each group, as a DataArray, and that group's options. It
    may use none of rvdask's code. ``other`` is what a second group of such rows has to itself.
    """

    function: str
    options: dict
    judge: Callable = field(default_factory=has_moments)
    other: dict = field(default_factory=lambda: {"n": 96})

    @property
    def is_drawn(self):
        return "x" not in self.options

    @property
    def job(self):
        return {"n": 64, "seed": 1} | self.options if self.is_drawn else self.options

    @property
    def traits(self):
        """Its function, which sets the dims, and the options that add to its schema."""
        return [self.function, *(name for name in SCHEMA_OPTIONS if name in self.options)]

    def make(self, **more):
        return getattr(rvdask, self.function)(**self.job | more)


def examples_module(kind):
    return import_module(f"kinds.{kind}.examples")


def gather(*lists):
    """Return the examples that the kinds have in some of their lists, by name."""
    modules = [examples_module(kind) for kind in PRESENT if has_examples(kind)]
    found = [pair for m in modules for name in lists for pair in getattr(m, name, {}).items()]
    assert len(dict(found)) == len(found), "Two examples have one name."
    return dict(found)


def covering(*lists):
    """Return the names of a few examples, in which each kind has each of its `Example.traits`."""
    first = {}
    for kind in filter(has_examples, PRESENT):
        for each in lists:
            for name, example in getattr(examples_module(kind), each, {}).items():
                for trait in example.traits:
                    first.setdefault((kind, trait), name)
    return list(dict.fromkeys(first.values()))


def has_examples(kind):
    return (Path(__file__).parents[1] / "kinds" / kind / "examples.py").exists()
