"""Ties the public functions to the options: one check of their names, one text for their help."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from rvdask.options import OPTIONS
from rvdask.options.parsing import check_names

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PLACE = "<options>"


def options_of(function: Callable[..., Any]) -> list[str]:
    """Return the options that a public function takes."""
    return [name for name in inspect.signature(function).parameters if name in OPTIONS]


def takes_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Describe a function's options in its docstring, and offer a near name for a wrong one."""
    accepted = list(inspect.signature(function).parameters)
    text = inspect.cleandoc(function.__doc__ or "")
    entries = (
        f"{name} : {OPTIONS[name].kind.python}\n"
        + textwrap.fill(
            OPTIONS[name].describe(), 88, initial_indent="    ", subsequent_indent="    "
        )
        for name in options_of(function)
        if f"\n{name} : " not in text  # The function has its own words for it.
    )
    function.__doc__ = text.replace(_PLACE, "\n".join(entries))

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        check_names(kwargs, accepted, function.__qualname__.removesuffix(".__init__"))
        return function(*args, **kwargs)

    return checked
