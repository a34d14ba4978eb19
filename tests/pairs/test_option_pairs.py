"""Every pair of options gives a sample that is exact by its guarantee, or is refused with a reason.

The pairs come from the functions' signatures, so a new option fails here until it has an example.
Each target is worked out from the options alone, and each sample is measured by the oracle.
The table in docs/reference/guarantees.md is held to the same calls.
"""

import ast
import re
from itertools import cycle
from pathlib import Path
from typing import get_args

import pytest
from catalog import can_run
from pairs.examples import (
    BASES,
    DELIVERY,
    NEVER,
    NO_EFFECT,
    SUITED,
    TOGETHER,
    examples_of,
    option_of,
    options_for,
    options_taken_by,
)
from pairs.judging import judge
from pairs.making import make

from rvdask import kinds
from rvdask.sampling.registry import Sampler

GUARANTEES = Path(__file__).parents[2] / "docs/reference/guarantees.md"


def names_in(message):
    """Return the words of a message, less those that are options only by their spelling."""
    everyday = r"(?i)\b((?:leaves?|left|shares?) (?:\w+ )?)out\b|(?<=ed )by\b|\b(?:is|be) given\b"
    return set(re.findall(r"\w+", re.sub(everyday, r"\1", message)))


def check_remedies(function, options, suited, refusal):
    """Follow each remedy that a refusal advises, which must not itself be refused."""

    def refusal_of(changed):
        then = make(function, changed, suited)
        return re.sub(r"^In the group \S+ ", "", then) if isinstance(then, str) else ""

    for name, value in re.findall(r"(\w+)=(True|False|'\w+') \(--", refusal):
        also = {"sampler": "random"} if f"the default sampler and {name}=" in refusal else {}
        then = refusal_of(options | also | {name: ast.literal_eval(value)})
        assert not re.match(rf"{name}\S* does not apply", then), f"{refusal} And then: {then}"
    for n in re.findall(r"(?:Use|works is) n=(\d+)", refusal):
        then = refusal_of(options | {"n": int(n)})
        assert not then.startswith(f"n={n} "), f"{refusal} And then: {then}"
    for name in re.findall(r"(\w+)\S* does not apply.* Leave it out", refusal):
        then = refusal_of({n: v for n, v in options.items() if n != name})
        assert not then.startswith(f"{name} is missing"), f"{refusal} And then: {then}"


def check(function, *labels):
    """Try some examples together. Return the message if they are refused."""
    options, examples = options_for(function, *labels), examples_of(function)
    suited = frozenset(SUITED & set(options))
    made = make(function, options, suited)
    if isinstance(made, str):
        involved = {name for label in labels for name in (option_of(label), *examples[label].needs)}
        assert involved & names_in(made), f"the refusal names neither: {made}"
        check_remedies(function, options, suited, made)
    else:
        judge(function, options, suited, made)
    compare = check_delivery if delivery_in(options) else check_effects
    compare(function, labels, options, suited, made)
    return made if isinstance(made, str) else None


def delivery_in(options):
    """Return the options that must change no value. In `correct`, key only names a path."""
    return set(options) & (DELIVERY | {"key"} if "x" in options else DELIVERY)


def check_delivery(function, labels, options, suited, made):
    """Compare a call with the plainest one for the same sample."""
    delivery = delivery_in(options)
    plain = make(function, {n: v for n, v in options.items() if n not in delivery}, suited)
    if not isinstance(made, str):
        assert not isinstance(plain, str), f"it is refused without {delivery}: {plain}"
        assert made.has_values_of(plain), f"{delivery} changes the values"
    elif not (set(map(option_of, labels)) <= delivery or set(labels) & NEVER.get(function, set())):
        assert isinstance(plain, str), f"it is refused only with {delivery}: {made}"


def check_effects(function, labels, options, suited, made):
    """Leave out each option in turn. That must change the result, unless a warning says not."""
    for name in map(option_of, labels):
        fewer = BASES[function] | {n: v for n, v in options.items() if n != name}
        without = make(function, fewer, suited)
        if isinstance(without, str):
            check_remedies(function, fewer, suited, without)
        elif not isinstance(made, str) and made.has_values_of(without):
            beside = {*labels, *options} & NO_EFFECT.get(name, set())
            is_excused = beside or name in names_in(made.warned)
            assert made.labels != without.labels or is_excused, f"{name} is ignored"


def is_delivery(label):
    return option_of(label) in DELIVERY


def partners_of(function, first):
    """Return the later examples of the same sort that make a new call with this one."""
    examples = examples_of(function)
    labels = list(examples)
    return [
        second
        for second in labels[labels.index(first) + 1 :]
        if option_of(first) != option_of(second)
        and is_delivery(first) == is_delivery(second)
        and first not in examples[second].needs
        and second not in examples[first].needs
    ]


def in_twos(function):
    """Yield each example that is not of delivery once, beside another if any goes with it."""
    left = [label for label in examples_of(function) if not is_delivery(label)]
    while left:
        first = left.pop(0)
        others = (second for second in partners_of(function, first) if second in left)
        second = next((second for second in others if not check(function, first, second)), None)
        if second:
            left.remove(second)
        yield (first, second) if second else (first,)


def check_all(function, calls):
    faults = {}
    for labels in calls:
        try:
            check(function, *labels)
        except AssertionError as error:
            faults[labels] = error
    assert not faults, "\n".join(f"With {labels}: {fault}" for labels, fault in faults.items())


@pytest.mark.parametrize("function", BASES)
def test_every_option_has_an_example(function):
    # dim is for xarray inputs, which have a contract test of their own.
    taken = options_taken_by(function) - {"x", "dim"}
    assert taken == set(map(option_of, examples_of(function)))


def test_every_sampler_is_in_an_example():
    calls = [options_for("generate", label) for label in examples_of("generate")]
    assert {options.get("sampler", "random") for options in calls} == set(get_args(Sampler))


@pytest.mark.parametrize(("function", "first"), [(f, e) for f in BASES for e in examples_of(f)])
@pytest.mark.sweep
def test_a_pair_is_exact_or_refused(function, first):
    refusal = check(function, first)
    assert bool(refusal) == (first in NEVER.get(function, ())), refusal
    check_all(function, [(first, second) for second in partners_of(function, first)])


@pytest.mark.parametrize("function", [f for f in BASES if any(map(is_delivery, examples_of(f)))])
@pytest.mark.sweep
def test_no_delivery_changes_the_values_of_any_example(function):
    """Writing takes most of the time, so each call tries several pairs at once.

    Every example goes to a store, which records the most. The other deliveries take turns.
    """
    own = set(filter(is_delivery, examples_of(function)))
    together = [ways for ways in TOGETHER if own.issuperset(ways)]
    first, *others = *together, *zip(sorted(own.difference(*together)))
    turns = zip(in_twos(function), cycle(others or [()]))
    check_all(function, [(*two, *ways) for two, other in turns for ways in (first, other)])


def table_of_the_manual():
    """Return, by function and by example, the examples that the manual says it is refused with."""

    def labels(cell):
        cell = cell.replace('"', "")
        return [
            label
            for label in re.findall(r"`(.*?)`", cell.replace("`marginals`", "`marginals=uniform`"))
            if can_run([label])
        ]

    rows, function = {}, None
    text = GUARANTEES.read_text().partition("| Function | Option | Is refused with |")[2]
    for first, options, refused in re.findall(r"^\|( .*?)\|(.*)\|(.*)\|$", text, re.M):
        function = first.strip(" `") or function
        rows.setdefault(function, {}).update(dict.fromkeys(labels(options), labels(refused)))
    return rows


@pytest.mark.parametrize("function", ["generate", "correct"])
def test_the_manual_says_which_options_go_together(function):
    rows = table_of_the_manual()[function]
    assert len(rows) > 1
    for first, listed in rows.items():
        others = [label for label in rows if option_of(label) != option_of(first)]
        refused = {label for label in others if check(function, first, label)}
        assert refused == set(listed), first


def test_discrete_marginals_are_also_refused_with_tail_and_given():
    rows = table_of_the_manual()["generate"]
    others = [label for label in rows if option_of(label) != "marginals"]
    refused = {label for label in others if check("generate", "marginals=integer", label)}
    assert refused == {*rows["marginals=uniform"], "tail", "given"}


def declared_rows(function, labels):
    """Return the rows of the manual's table, from the models' ``reads`` and ``refuses`` alone."""

    def conflict(*pair):
        given = {option_of(label): examples_of(function)[label].value for label in pair}
        return kinds.refusal(function, given)

    return {
        a: {b for b in labels if option_of(a) != option_of(b) and conflict(a, b)} for a in labels
    }


@pytest.mark.parametrize("function", ["generate", "correct"])
def test_the_manual_follows_from_what_the_models_declare(function):
    rows = table_of_the_manual()[function]
    assert {label: set(listed) for label, listed in rows.items()} == declared_rows(function, rows)
