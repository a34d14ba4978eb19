"""The population of paths: a target, and the process of ``times`` and ``autocorr``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, frozen
from rvdask.core.errors import InputError
from rvdask.core.job import Job
from rvdask.core.layout import Axes
from rvdask.core.target import Target
from rvdask.core.text import counted
from rvdask.files.inputs import single_number, source_of
from rvdask.files.matrices import read_vector
from rvdask.kinds.normal.row_counts import least_exact_rows
from rvdask.kinds.paths.guarantee import checked_guarantee
from rvdask.kinds.paths.process import Process, process_at
from rvdask.model.population import Details, Population
from rvdask.options import Options, required

#: The most values in one path.
MAX_VALUES = 1_000_000
#: The most entries in the covariances of all the times, which a task holds several times over.
MAX_COVARIANCES = 2**24
#: Past this, sums of the times' squares could leave float64's range.
_LARGEST_TIME = 1e100


@dataclass(frozen=True, eq=False, kw_only=True)
class PathPopulation(Population[Target]):
    """A process whose target is that of one unit of time or, if it is stationary, of every time."""

    process: Process

    @property
    def title(self) -> str:
        times = self.process.times
        span = f"{counted(len(times), 'time')} from {times[0]:g} to {times[-1]:g}"
        return f"The paths are {self.process.description}, at {span}"

    @property
    def axes(self) -> Axes:
        return {"time": tuple(self.process.times.tolist()), **super().axes}

    @property
    def settings(self) -> Job:
        return self._process_options | super().settings

    @property
    def options(self) -> dict[str, Any]:
        return self._process_options | super().options

    def details(self, ddof: int) -> Details:
        """Say how many exact paths there must be, or refuse a target that none can meet."""
        checked_guarantee(self.process, self.target, ddof=ddof, dtype="float64", exact=True)
        times = len(self.process.times)
        least = max(least_rows(times, self.target.rank), ddof + 1)
        sentence = f"{self.title}. To be exact they need n={least} or more."
        return Details({"times": times, "least_n": least}, [sentence])

    @property
    def _process_options(self) -> Job:
        return {"times": as_recorded(self.process.times), "autocorr": self.process.autocorr}


def least_rows(times: int, rank: int) -> int:
    """Return the fewest unpaired paths that can be exact.

    >>> least_rows(1, 5), least_rows(252, 5)
    (6, 16)
    """
    return least_exact_rows(directions_spanned(times, rank), antithetic=False)[0]


def directions_spanned(times: int, rank: int) -> int:
    """Return the most directions that one correction spans: those of a time, and of two others."""
    return min(times, 3) * rank


def read_process(options: Options) -> Process:
    """Return the process that the options describe."""
    given = required("times", options.times, "times=252 (--times 252)")
    if (count := single_number(given)) is not None:
        times = _counted(count)
    else:
        times = _listed(given, options)
    if (autocorr := options.autocorr) is not None:
        _check_autocorr(autocorr, times)
    elif times[0] < 0 or times[-1] == 0:
        raise InputError(
            f"Brownian motion starts at time 0, so times must go on from there, and not hold "
            f"{'' if times[0] else 'only '}{times[0]:g}. Shift them, or give autocorr for "
            "stationary paths."
        )
    return process_at(frozen(times + 0.0), autocorr)


def check_path_size(times: int, k: int) -> None:
    """Refuse paths past the limits, before anything of their size is built."""
    if times * k > MAX_VALUES:
        raise InputError(
            f"A path would have {times * k:,} values, and the limit is {MAX_VALUES:,}. Use fewer "
            "times, or draw independent groups of variables apart, each with its own key."
        )
    if times * k * k > MAX_COVARIANCES:
        raise InputError(
            f"Every time has a {k:,} x {k:,} covariance of its own to keep exact, so the limit is "
            f"{MAX_COVARIANCES // k**2:,} times, not {times:,}. Use fewer, or draw independent "
            "groups of variables apart, each with its own key."
        )


def as_recorded(times: Array) -> int | Array:
    """Return the times as a job holds them: as their count, if they are 1, 2, and so on."""
    return len(times) if np.array_equal(times, np.arange(1, len(times) + 1)) else times


def _counted(count: float) -> Array:
    if not (count >= 1 and count.is_integer()):
        raise InputError(
            f"times is {count:g}, but a single number is a count, for the times 1, 2, and so on. "
            "Give a whole number, 1 or more, or a list of times such as [0.5]."
        )
    check_path_size(int(count), 1)
    return np.arange(1.0, count + 1)


def _listed(given: object, options: Options) -> Array:
    if getattr(getattr(given, "dtype", None), "kind", None) in ("M", "m"):
        raise InputError(
            "times holds dates or durations. Give numbers, in the unit of time that the target is "
            "for, such as (dates - start) / np.timedelta64(365, 'D')."
        )
    times = read_vector("times", given, options.files).values
    source = source_of("times", given)
    check_path_size(len(times), 1)
    if (farthest := np.abs(times).max()) > _LARGEST_TIME:
        raise InputError(f"{source} reaches {farthest:g}, past {_LARGEST_TIME:g}. Change its unit.")
    if len(falls := np.flatnonzero(np.diff(times) <= 0)):
        i = falls[0]
        raise InputError(
            f"{source} must increase, but {times[i + 1]}, at position {i + 1:,}, follows "
            f"{times[i]}. Sort the times, and give each once."
        )
    return times


def _check_autocorr(autocorr: float, times: Array) -> None:
    if not -1 < autocorr < 1:
        raise InputError(
            f"autocorr is {autocorr:g}, but must lie strictly between -1 and 1. For a random walk, "
            "leave it out."
        )
    steps = np.diff(times)
    if autocorr < 0 and (steps % 1).any():
        raise InputError(
            f"A negative autocorr has no power {steps[(steps % 1).argmax()]}, so the times must be "
            "whole numbers apart. Count them in steps, or give an autocorr of 0 or more."
        )
