"""A refusal of too few rows advises only what works, whatever the kind of sample and its points."""

import re

import pytest
from catalog import kinds_in, needs
from pairs.examples import LOADINGS
from pairs.making import make

TAIL = {"tail": 0.9, "loss": [1, 1, 0.5]}
KINDS = {
    "normal": ("generate", {"k": 4}),
    "partial": ("generate", {"k": 6, "partial": True}),
    "tail": ("generate", {"k": 3, **TAIL}),
    "factors": ("generate", {"loadings": LOADINGS}),
    "factors with a tail": ("generate", {"loadings": LOADINGS, **TAIL}),
    "paths": ("paths", {"times": 30}),
}
POINTS = [
    {},
    {"antithetic": True},
    {"sampler": "direct"},
    {"sampler": "sobol", "scramble": False},
    {"sampler": "systematic"},
    {"sampler": "systematic", "antithetic": True},
    {"sampler": "circles", "forced": 2, "per_circle": 8},
]


def remedies_in(refusal):
    counts = [{"n": int(n)} for n in re.findall(r"(?:Use|works is|or) n=(\d+)", refusal)]
    named = {"partial=True": {"partial": True}, "keep n with exact=False": {"exact": False}}
    return counts + [remedy for text, remedy in named.items() if text in refusal]


@pytest.mark.parametrize("kind", [pytest.param(k, marks=needs(*kinds_in(KINDS[k]))) for k in KINDS])
def test_the_advice_on_rows_works(kind):
    function, job = KINDS[kind]
    followed = 0
    for options in (job | points | {"n": n, "seed": 1} for points in POINTS for n in (1, 3, 4, 6)):
        refusal = make(function, options, frozenset())
        for remedy in remedies_in(refusal) if isinstance(refusal, str) else ():
            then = make(function, options | remedy, frozenset())
            assert not isinstance(then, str), f"{options}: {refusal} And then: {then}"
            followed += 1
    assert followed


@needs("four_moments")
def test_too_few_rows_for_a_shape_are_told_what_the_shape_takes():
    refusal = make("generate", {"n": 2, "k": 2, "skew": 1.5}, frozenset())
    assert "6 at the very least" in refusal
