"""Ties the public functions to the options: one check of their names, one text for their help."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from rvdask.options import OPTIONS, Option, values
from rvdask.options.parsing import check_names

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Documented = TypeVar("Documented", bound=Callable[..., Any])

#: The group into which a function's most used options move.
COMMON = "Common"


def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    """Return the options that a public function takes, in its own words, the common ones first."""
    options: dict[str, Option] = vars(function)["_options"]
    return options


def reworded(name: str, help: str | None = None, choices: Sequence[str] = ()) -> dict[str, Option]:
    """Return an option with the help, or the fewer choices, that it has in one function."""
    option = OPTIONS[name]
    kind = values.choice(*choices) if choices else option.kind
    return {name: replace(option, help=help or option.help, kind=kind)}


def documents_options(
    common: str = "", own: Mapping[str, Option] | None = None
) -> Callable[[Documented], Documented]:
    """Describe the options of a function or a class in its docstring.

    Those named in ``common`` replace ``<options>``, and the others follow at the end, by group.
    ``own`` holds any that are `reworded`.
    """

    def decorate(function: Documented) -> Documented:
        taken = inspect.signature(function).parameters
        described = OPTIONS | dict(own or {})
        options = {name: replace(described[name], group=COMMON) for name in common.split()}
        options |= {n: o for n, o in described.items() if n in taken and n not in options}
        function._options = options  # type: ignore[attr-defined]
        function.__doc__ = _with_options(inspect.cleandoc(function.__doc__ or ""), options)
        return function

    return decorate


def _with_options(text: str, options: Mapping[str, Option]) -> str:
    groups: dict[str, list[str]] = {}
    for name, option in options.items():
        if f"\n{name} : " not in text:  # Otherwise the docstring describes it already.
            description = textwrap.indent(textwrap.fill(option.describe(), 84), "    ")
            entry = f"{name} : {option.kind.python}\n{description}"
            groups.setdefault(option.group, []).append(entry)
    sections = [text.replace("<options>", "\n".join(groups.pop(COMMON, [])))]
    for group, entries in groups.items():
        title = f"Options for {group.lower()}"
        sections.append("\n".join([title, "-" * len(title), *entries]))
    return "\n\n".join(sections)


def checks_names(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Refuse an argument that a function does not take, and suggest the name that was meant."""
    signature = inspect.signature(function)

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        check_names(kwargs, signature.parameters, function.__qualname__.removesuffix(".__init__"))
        return function(*args, **kwargs)

    # Dozens of annotations would fill the first screen of `help`. The docstring has the types.
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    checked.__signature__ = signature.replace(parameters=bare)  # type: ignore[attr-defined]
    return checked
