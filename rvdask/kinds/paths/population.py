"""The population of paths: a process, and the options that state it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rvdask.core.arrays import Array, outer
from rvdask.core.errors import InputError
from rvdask.core.job import Job, JobValue
from rvdask.core.layout import Axes
from rvdask.core.target import Target, check_sds, make_target, spectrum_of
from rvdask.core.text import counted
from rvdask.engine.executor import Engine
from rvdask.kinds.normal.row_counts import least_exact_rows
from rvdask.kinds.paths.guarantee import checked_guarantee
from rvdask.kinds.paths.process import Process, TermStructure
from rvdask.kinds.paths.reading import ProcessTarget, default_start, read_process
from rvdask.model.population import Details, Population
from rvdask.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class PathPopulation(Population[Target]):
    """A process, normal or t. Its ``target`` has the first row of any term structure.

    ``shocks`` is the target that has the process's ``cov``.
    """

    process: Process
    shocks: Target

    @classmethod
    def read(cls, options: Options, engine: Engine) -> Self:
        process, shocks = read_process(options, engine)
        if options.df is not None and process.geometric.any():
            raise InputError(
                "df does not apply to geometric paths, since the exponential of a t has no mean "
                "that could grow. Leave out one of the two."
            )
        target, sd = shocks, process.sd
        if not sd.is_flat:
            check_sds(sd.values.max(axis=0), shocks.names)
            target = make_target(shocks.mean, shocks.cov * outer(sd.values[0]), shocks.names)
        return cls(target=target, df=options.df, process=process, shocks=shocks)

    @property
    def rank(self) -> int:
        """The independent values at each time. Variables that move apart have one each."""
        return self.shocks.rank if self.process.moves_alike else len(self.shocks.names)

    @property
    def title(self) -> str:
        times = self.process.times
        span = f"{counted(len(times), 'time')} from {times[0]:g} to {times[-1]:g}"
        paths = "The paths" if self.df is None else f"The t paths, with df={self.df:g},"
        title = f"{paths} are {self.process.description}, at {span}"
        is_flat = self.process.mean.is_flat and self.process.sd.is_flat
        return title if is_flat else f"{title}. The target is that of the first period"

    @property
    def axes(self) -> Axes:
        return {"time": tuple(self.process.times.tolist()), **super().axes}

    @property
    def settings(self) -> Job:
        process, names, cov = self.process, self.shocks.names, self.shocks.cov
        mean = self.shocks.mean if process.mean.is_flat else self._recorded(process.mean)
        spread: Job = (
            {"cov": cov} if process.sd.is_flat else {"sd": self._recorded(process.sd), "corr": cov}
        )
        return self._traits | {"names": names, "mean": mean} | spread

    @property
    def options(self) -> dict[str, Any]:
        terms = {"mean": self.process.mean, "sd": self.process.sd}
        tables = {name: self._columns(term) for name, term in terms.items() if not term.is_flat}
        shocks = self.shocks
        like = ProcessTarget(
            shocks.names, shocks.mean, shocks.cov, spectrum_of(shocks), process=self.process
        )
        return self._traits | tables | {"like": like, "df": self.df}

    def details(self, ddof: int) -> Details:
        """Say how many exact paths there must be, or refuse a target that none can meet."""
        checked_guarantee(self.process, self.target.names, ddof=ddof, dtype="float64", exact=True)
        times = len(self.process.times)
        least = least_exact_rows(directions_spanned(times, self.rank), antithetic=False)[0]
        least = max(least, ddof + 1)
        sentence = f"{self.title}. To be exact they need n={least} or more."
        return Details({"times": times, "least_n": least}, [sentence])

    @property
    def _traits(self) -> Job:
        """The times, and how each variable moves. What is as usual is None, and so not recorded."""
        process = self.process
        autocorr, start, geometric = process.autocorr, process.start, process.geometric
        traits: Job = {"times": as_recorded(process.times)}
        if (autocorr != 1).any():
            traits["autocorr"] = autocorr if np.ptp(autocorr) else float(autocorr[0])
        if not np.array_equal(start, default_start(autocorr, geometric), equal_nan=True):
            by_name = zip(self.target.names, start.tolist(), strict=True)
            stated = {name: value for name, value in by_name if not np.isnan(value)}
            traits["start"] = start if len(stated) == len(start) else stated
        if geometric.any():
            traits["geometric"] = bool(geometric.all()) or geometric.tolist()
        return traits

    def _recorded(self, term: TermStructure) -> JobValue:
        has_same_times = len(term.ends) > 1 and np.array_equal(term.ends, self.process.times)
        return term.values if has_same_times else self._columns(term)

    def _columns(self, term: TermStructure) -> Job:
        columns = zip(self.target.names, term.values.T.tolist(), strict=True)
        return {"time": term.ends.tolist(), **dict(columns)}


def directions_spanned(times: int, rank: int) -> int:
    """Return the most directions that one correction spans: those of a time, and of two others."""
    return min(times, 3) * rank


def as_recorded(times: Array) -> int | Array:
    """Return the times as a job holds them: as their count, if they are 1, 2, and so on."""
    return len(times) if np.array_equal(times, np.arange(1, len(times) + 1)) else times
