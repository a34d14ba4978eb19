"""Labels: telling them from mere numbering, and matching one input's to another's."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note, suggestion

Labels = tuple[str, ...]


def is_numbering(labels: Sequence[str]) -> bool:
    """Tell whether labels only count positions, as pandas', R's and our own defaults do.

    >>> is_numbering(["0", "1"]), is_numbering(["x0", "x1"]), is_numbering(["2", "1"])
    (True, True, False)
    """
    forms = (("{}", 0), ("{}", 1), ("x{}", 0), ("[,{}]", 1), ("[{},]", 1))
    return any(
        all(label == form.format(i) for i, label in enumerate(labels, start))
        for form, start in forms
    )


def is_ordinal_numbering(labels: Iterable[str]) -> bool:
    """Tell whether labels only count positions, perhaps as ``(1)`` or ``1.``."""
    return is_numbering([bare(label) for label in labels])


def could_be_labels(numbers: Array) -> bool:
    """Tell whether numbers could be labels, as years, codes and maturities are."""
    distinct = len(set(numbers.tolist())) == len(numbers)
    rising = bool(np.all(np.diff(numbers) > 0)) and numbers[0] > 0 and numbers[-1] >= 1
    return distinct and (rising or bool(np.all(numbers == np.floor(numbers))))


def as_names(labels: Labels | None) -> Labels | None:
    """Drop labels that only count, unless they count from 1, as people name things."""
    return None if labels and is_numbering(labels) and labels[0] != "1" else labels


def bare(label: str) -> str:
    """Return a label without the marks that make a number an ordinal.

    >>> bare("(1)"), bare("2."), bare(".3")
    ('1', '2', '.3')
    """
    return label.lstrip("(").rstrip(").")


def listed(labels: Iterable[str], most: int = 6) -> str:
    """Return a few labels for a message.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    labels = list(labels)
    shown = ", ".join(f"{label!r:.60}" for label in labels[:most])
    return shown + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def hint_among(word: str, known: Collection[str], lead: str = "It has") -> str:
    """Return a sentence that offers the nearest known label or, if none is near, lists them.

    >>> hint_among("z", ["a", "b"])
    " It has 'a', 'b'."
    """
    return suggestion(word, known) or f" {lead} {listed(known, 12)}."


def row_name(index: int) -> str:
    """Return what messages call a row, for those who count from 1 and those who count from 0."""
    return f"data row {index + 1} (index {index})"


def check_unique(labels: Sequence[str], source: str) -> None:
    """Refuse a label that is used twice."""
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"{source}: the label {label!r} is used twice. Give each its own.")


def checked_labels(labels: Labels | None, source: str) -> Labels | None:
    """Refuse labels that are missing or used twice."""
    if labels is None or not any(labels):
        return None
    if "" in labels:
        raise InputError(
            f"{source}: label {labels.index('') + 1} of {len(labels)} is empty. Label every row "
            "and column, or none."
        )
    check_unique(labels, source)
    return labels


def _loose(label: str) -> str:
    """Forget case, and what R does to a header: ``Non-life`` becomes ``Non.life``."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", ".", label.casefold()))


def find(labels: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Return where each name is among the labels: as spelled, or else ignoring case and marks."""
    exact = {label: i for i, label in enumerate(labels)}
    wanted = set(names)
    spare = [(_loose(label), i) for i, label in enumerate(labels) if label not in wanted]
    offered = Counter(key for key, _ in spare)
    asked = Counter(_loose(name) for name in names if name not in exact)
    loose = {key: i for key, i in spare if offered[key] == asked[key] == 1}
    return [exact[name] if name in exact else loose.get(_loose(name)) for name in names]


def places_by_name(names: Sequence[str], among: Sequence[str]) -> list[int] | None:
    """Return where some names are among others, or None unless all are there, spelled alike.

    >>> places_by_name("ca", "abc"), places_by_name("cd", "abc")
    ([2, 0], None)
    """
    place = {name: j for j, name in enumerate(among)}
    return [place[name] for name in names] if place.keys() >= set(names) else None


def align(
    labels: Sequence[str] | None,
    size: int,
    names: Sequence[str],
    what: str,
    against: str = "the target",
    subset: bool | None = False,
) -> list[int]:
    """Return the positions that put ``size`` values into the order of ``names``.

    Labelled values go by label, and others by position. ``what`` and ``against`` are what
    messages call the two sides. With ``subset=True``, extra labels are allowed. With False they
    are refused, and the message suggests ``columns``. With None it does not.

    >>> align(("b", "a"), 2, ("a", "b"), "mean")
    [1, 0]
    """
    found = [None] * len(names) if labels is None else find(labels, names)
    order = [i for i in found if i is not None]
    if labels is not None and len(order) == len(names) and (subset or size == len(names)):
        for name, i in zip(names, order, strict=True):
            if labels[i] != name:
                note(f"{what}: took {labels[i]!r} for {name!r}.")
        return order
    if labels is None or is_numbering(labels):
        if size != len(names):
            raise InputError(
                f"{what} has {size} variables, but {against} has {len(names)}. Make them agree."
            )
        return list(range(size))
    missing = [name for name, i in zip(names, found, strict=True) if i is None]
    used = set(order)
    spare = [label for i, label in enumerate(labels) if i not in used]
    faults = [f"lacks {listed(missing)}"] if missing else []
    faults += [f"has {listed(spare)}, which {against} lacks"] if spare and not subset else []
    hint = suggestion(missing[0], spare) if missing else ""
    raise InputError(
        f"The labels of {what} do not match those of {against}: it {', and '.join(faults)}.{hint} "
        + ("Correct them, or pick some with columns." if subset is False else "Correct them.")
    )


def pick(labels: Sequence[str], columns: Sequence[str], source: str) -> list[int]:
    """Return where the labels that ``columns`` asks for are."""
    found = find(labels, columns)
    if None in found:
        name = columns[found.index(None)]
        hint = hint_among(name, labels)
        raise InputError(f"columns names {name!r}, which {source} lacks.{hint}")
    return [i for i in found if i is not None]
