"""The commands that make a sample, which the command line and job files take from here."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rvdask.core.errors import InputError
from rvdask.distribution import spelled_out
from rvdask.options.signatures import Documented, options_of
from rvdask.pipeline.user_options import parse


@dataclass(frozen=True)
class SamplingCommand:
    """A public function as a command. ``example`` holds the arguments that its help shows."""

    name: str
    function: Callable[..., Any]
    help: str
    example: str

    @property
    def takes_input(self) -> bool:
        return "x" in inspect.signature(self.function).parameters

    @property
    def accepted(self) -> list[str]:
        """The keys that its job may have."""
        options = list(options_of(self.function))
        return ["input", *options] if self.takes_input else options


COMMANDS: dict[str, SamplingCommand] = {}


def sampling_command(name: str, help: str, example: str) -> Callable[[Documented], Documented]:
    """Make a public function a command, on the command line and in job files."""

    def register(function: Documented) -> Documented:
        COMMANDS[name] = SamplingCommand(name, function, help, example)
        return function

    return register


def run_command(name: str, given: Mapping[str, Any]) -> Any:
    """Run a sampling command, and return its sample."""
    options = parse(spelled_out(given, COMMANDS[name].accepted))
    from rvdask.pipeline.execute import execute

    return execute(name, options).sample()


def with_input(arguments: Mapping[str, Any], argument: str = "x") -> dict[str, Any]:
    """Rename the argument that a function works on to ``input``, as job files call it."""
    if arguments[argument] is None:
        kind = {"x": "a sample or the path of one", "store": "a path or a URL"}.get(argument)
        raise InputError(f"{argument} must be {kind or 'given'}, not None.")
    return {"input" if name == argument else name: value for name, value in arguments.items()}
