"""A user's function of the rows: the ``model`` of an estimate, or the ``loss`` of a tail."""

from __future__ import annotations

import math
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, suggestion
from rvdask.core.interchange import is_arrow
from rvdask.core.labels import align, find, hint_among, is_numbering, listed
from rvdask.core.layout import Axes
from rvdask.files.matrices import read_labelled, read_vector
from rvdask.options import OPTIONS, Options, values
from rvdask.options.reading import FileOptions

#: A function's results for some rows, by name. The name is None if it returns just one.
Outputs = dict[Any, Array]


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """The function that a vector stands for. It has one weight for each entry of a row."""

    vector: Array

    def __call__(self, rows: Array) -> Array:
        return rows.reshape(len(rows), -1) @ self.vector


@dataclass(frozen=True, eq=False)
class RowFunction:
    """A function that gives one number for each row. ``name`` is the option that held it."""

    name: str
    function: Callable[[Array], Any]

    @classmethod
    def of(cls, name: str, options: Options, axes: Axes) -> RowFunction:
        """Read an option that holds a function, or a vector for rows with these axes."""
        given = getattr(options, name)
        if values.named_function(given):
            raise InputError(f"{name} names a file of code, which is never run from a record.")
        if callable(given):
            return cls(name, given)
        return cls(name, WeightedSum(_weights(name, given, axes, options.files)))

    @property
    def vector(self) -> Array | None:
        """The weights, if the function is a weighted sum."""
        return self.function.vector if isinstance(self.function, WeightedSum) else None

    def __call__(self, rows: Array, describe: Callable[[range], str]) -> Outputs:
        """Return the checked outputs. ``describe`` tells a message which rows are at fault."""
        outputs = self._outputs(rows, describe)
        for key, output in outputs.items():
            self.refuse_missing(key, output, describe)
        return outputs

    def on_far_rows(self, rows: Array, describe: Callable[[range], str]) -> Outputs:
        """Return the outputs, with NaN for any that is unusable, as that of a far row may be."""
        with np.errstate(all="ignore"):
            outputs = self._outputs(rows, describe)
        return {key: np.where(np.abs(y) <= _LARGEST, y, np.nan) for key, y in outputs.items()}

    def refuse_missing(self, key: Any, output: Array, describe: Callable[[range], str]) -> None:
        """Refuse an output that is NaN or too large for some row."""
        if -_LARGEST <= output.min() <= output.max() <= _LARGEST:
            return
        valid = np.abs(output) <= _LARGEST
        i, count = int(valid.argmin()), int((~valid).sum())
        others = f", and for {count - 1:,} more rows of that block" if count > 1 else ""
        raise InputError(
            f"{self._who(key)} gave {output[i]} for {describe(range(i, i + 1))}{others}. It must "
            f"give a number of size at most {_LARGEST:g} for every row."
        )

    def _who(self, key: Any) -> str:
        return self.name if key is None else f"The output {key!r} of {self.name}"

    def _outputs(self, rows: Array, describe: Callable[[range], str]) -> Outputs:
        everywhere = range(len(rows))
        with _refusing_failures(
            lambda: f"{self.name} failed on {describe(everywhere)}, a block of shape {rows.shape}"
        ):
            result = self.function(rows)
        if is_arrow(result):
            from rvdask.files.arrow import to_pandas

            result = to_pandas(result)
        is_mapping = isinstance(result, Mapping) or hasattr(result, "columns")
        outputs = dict(result.items()) if is_mapping else {None: result}
        if not outputs:
            raise InputError(f"{self.name} returned no outputs for {describe(everywhere)}.")
        return {key: self._checked(key, found, rows, describe) for key, found in outputs.items()}

    def _checked(
        self, key: Any, found: Any, rows: Array, describe: Callable[[range], str]
    ) -> Array:
        is_ragged = isinstance(found, list | tuple) and len(set(map(np.shape, found))) > 1
        output = np.asarray(found, object if is_ragged else None)
        if output.shape != rows.shape[:1] or output.dtype.kind not in "fiub":
            what = "None" if found is None else f"{output.dtype} values of shape {output.shape}"
            raise InputError(
                f"{self._who(key)} gave {what} for {describe(range(len(rows)))}, a block of shape "
                f"{rows.shape}. It must give one real number for each row, or a mapping of such "
                "outputs."
            )
        output = output.astype(np.float64)  # A copy, since a view would keep its block alive.
        if isinstance(found, np.ma.MaskedArray):
            output[np.ma.getmaskarray(found)] = np.nan
        return output


#: The error of an sd needs the fourth powers of the outputs.
_LARGEST = 1e70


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


def _weights(name: str, given: Any, axes: Axes, files: FileOptions) -> Array:
    """Return a weight for each entry of a row. Variables that labels leave out have none."""
    *outer, names = (tuple(map(str, labels)) for labels in axes.values())
    if outer:
        return _grid_of_weights(name, given, (*outer, names), files)
    vector = read_vector(name, given, files, names)
    weights, labels = vector.values, vector.labels
    if not weights.ndim:
        return np.full(len(names), weights)
    places = [] if labels is None else find(names, labels)
    if places and None not in places:
        spread = np.zeros(len(names))
        spread[np.array(places)] = weights
        return spread
    if labels and not is_numbering(labels):
        unknown = [label for label, at in zip(labels, places, strict=True) if at is None]
        hint = hint_among(unknown[0], names)
        raise InputError(f"{name} names {listed(unknown)}, which the sample lacks.{hint}")
    return weights[align(None, len(weights), names, name, "the sample")]


def _grid_of_weights(
    name: str, given: Any, axes: tuple[tuple[str, ...], ...], files: FileOptions
) -> Array:
    matrix, shape = read_labelled(name, given, files), tuple(map(len, axes))
    matrix.require()
    if matrix.values.shape == shape:
        columns = align(matrix.columns, shape[1], axes[1], name, "the sample", subset=None)
        return matrix.values[:, columns].ravel()
    if matrix.values.size != math.prod(shape) or 1 not in matrix.values.shape:
        raise InputError(
            f"A row has shape {shape}, so {name} needs a weight for each of its "
            f"{math.prod(shape):,} entries, not {matrix.values.size:,}. Give an array of that "
            "shape, or a function."
        )
    return matrix.values.ravel()
