"""A user's function of the rows: the ``model`` of an estimate, or the ``loss`` of a tail."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, suggestion
from rvdask.core.grid import Grid
from rvdask.core.layout import Axes
from rvdask.model.outputs import Outputs, UnusableOutputError, on_grid, read_outputs, stacked
from rvdask.model.weights import WeightedSums
from rvdask.options import OPTIONS, Options, values

#: The error of an sd needs the fourth powers of the outputs.
LARGEST = 1e70


@dataclass(frozen=True, eq=False)
class Call:
    """Some rows for a function, which it may change.

    Attributes
    ----------
    first, name_rows
        The number of the first row, and what a message calls the rows of some numbers.
    is_far
        Whether some rows lie so far out that the function may overflow on them.
    terms
        Those that the weights were fitted to, if any.
    """

    rows: Array
    name_rows: Callable[[range], str]
    first: int = 0
    weights: Array | None = None
    is_far: bool = False
    terms: Array | None = None

    def part(self, start: int, stop: int) -> Call:
        weights = None if self.weights is None else self.weights[start:stop]
        terms = None if self.terms is None else self.terms[start:stop]
        rows = self.rows[start:stop]
        return replace(self, rows=rows, first=self.first + start, weights=weights, terms=terms)

    def describe(self, row: int | None = None) -> str:
        """Name one of the rows, or all."""
        numbers = range(self.first, self.first + len(self.rows))
        return self.name_rows(numbers if row is None else numbers[row : row + 1])


@dataclass(frozen=True, eq=False)
class RowFunction:
    """A function that gives outputs for each row. ``name`` is the option that held it."""

    name: str
    function: Callable[[Array], Any]
    vectorized: bool = True
    omits_nan: bool = False
    grid: Grid | None = None

    @classmethod
    def of(cls, name: str, options: Options, axes: Axes, grid: Grid | None = None) -> RowFunction:
        """Read an option that holds a function, or weights for rows with these axes and grid."""
        given = getattr(options, name)
        if values.named_function(given):
            raise InputError(f"{name} names a file of code, which is never run from a record.")
        if callable(given):
            return cls(name, given, options.vectorized, options.nan_policy == "omit", grid)
        if grid is not None:
            return cls(name, WeightedSums.on_grid(name, given, grid, options.files))
        return cls(name, WeightedSums.read(name, given, axes, options.files))

    @property
    def weights(self) -> Array | None:
        """The vector or the matrix that the function stands for, if it was given as one."""
        return self.function.weights if isinstance(self.function, WeightedSums) else None

    def __call__(self, call: Call) -> Outputs:
        """Return the outputs, in which any value is still allowed."""
        if isinstance(self.function, WeightedSums):
            return self.function(call.rows)
        try:
            with np.errstate(all="ignore" if call.is_far else None):
                outputs = read_outputs(self._results(call), len(call.rows))
            return on_grid(outputs, self.grid) if self.grid else outputs
        except UnusableOutputError as error:
            name, what = error.args
            raise InputError(
                f"{self._who(name)} gave {what} for {call.describe()}, a block of shape "
                f"{call.rows.shape}. It must give a real number or an array for each row, or a "
                f"mapping of such outputs.{self._hint}"
            ) from None

    def refusal(self, call: Call, outputs: Outputs, row: int) -> InputError:
        """Return the error for a row with an output that is NaN or too large."""
        column = int((np.abs(outputs.values[row]) <= LARGEST).argmin())
        value, who = outputs.values[row, column], self._who(outputs.form.name_of(column))
        may_omit = np.isnan(value) and self.name == "model"
        remedy = ' To leave such rows out, give nan_policy="omit".' if may_omit else ""
        return InputError(
            f"{who} gave {value} for {call.describe(row)}. It must give a number of size at most "
            f"{LARGEST:g} for every row.{remedy}"
        )

    def _results(self, call: Call) -> Any:
        if self.vectorized:
            return self._run(
                call.rows, lambda: f"{call.describe()}, a block of shape {call.rows.shape}"
            )
        rows = enumerate(call.rows)
        return stacked([self._run(row, partial(call.describe, i)) for i, row in rows])

    def _run(self, argument: Array, describe: Callable[[], str]) -> Any:
        with _refusing_failures(lambda: f"{self.name} failed on {describe()}"):
            return self.function(self._shaped(argument))

    def _shaped(self, rows: Array) -> Any:
        """Return flat rows in the shape of any grid. Those of a ``Dataset`` are a mapping."""
        if self.grid is None:
            return rows
        arrays = self.grid.spread(rows)
        names = [each.name for each in self.grid.fields]
        return dict(zip(names, arrays, strict=True)) if arrays[1:] else arrays[0]

    def _who(self, key: Any) -> str:
        return self.name if key is None else f"The output {key!r} of {self.name}"

    @property
    def _hint(self) -> str:
        takes_blocks = self.vectorized and self.name == "model"
        return " If it takes one row at a time, give vectorized=False." if takes_blocks else ""


def nan_if_unusable(outputs: Array) -> Array:
    """Return outputs with NaN for any that is too large, as that of a far row may be."""
    return np.where(np.abs(outputs) <= LARGEST, outputs, np.nan)


def with_functions(options: Options) -> Options:
    """Return the options with a function in place of each ``FILE.py:NAME``.

    This runs the file, so it is for options that a user gave, and never for recorded ones.
    """
    names = [
        name for name in options.specified & OPTIONS.keys() if OPTIONS[name].kind is values.FUNCTION
    ]
    named = {name: values.named_function(getattr(options, name)) for name in names}
    return options.updated(**{name: _load(name, *at) for name, at in named.items() if at})


def _load(name: str, file: str, attribute: str) -> Callable[..., Any]:
    """Run a file as no module, so that its function is sent to the workers by value."""
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"{name} names the file {path}, which does not exist.")
    sys.path.insert(0, str(path.parent))  # As for a script, which may import its neighbours.
    try:
        with _refusing_failures(lambda: f"{name}: running {path} failed"):
            members = runpy.run_path(str(path), run_name=f"<{name}>")
    finally:
        sys.path.remove(str(path.parent))
    functions: dict[str, Callable[..., Any]] = {
        key: member for key, member in members.items() if callable(member)
    }
    if attribute not in functions:
        raise InputError(
            f"{name}: {path} has no function {attribute!r}.{suggestion(attribute, functions)} "
            "Name one, as in FILE.py:NAME."
        )
    return functions[attribute]


@contextmanager
def _refusing_failures(heading: Callable[[], str]) -> Iterator[None]:
    """Make an `InputError` of whatever ends a user's code early, even ``sys.exit(0)``."""
    try:
        yield
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        raise InputError(f"{heading()}:\n{_their_traceback(error)}") from error


def _their_traceback(error: BaseException) -> str:
    """Return an error's traceback without our own frames, as text that survives any worker."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__") in (__name__, runpy.__name__):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
