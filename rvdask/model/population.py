"""What is drawn, apart from how it is drawn and where it goes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from rvdask.core.grid import Grid
from rvdask.core.job import Job
from rvdask.core.layout import Axes
from rvdask.core.target import MeanAndCovariance
from rvdask.target.derived import check_df

AnyTarget = TypeVar("AnyTarget", bound=MeanAndCovariance)
#: The variables that ``rvdask check`` shows, and the columns of correlations or loadings.
SHOWN_ROWS, SHOWN_COLUMNS = 20, 8


class Details(NamedTuple):
    """What ``rvdask check`` shows of a population beyond a dense target: as JSON, and as text."""

    figures: dict[str, Any]
    lines: list[str]


def shown_name(name: str) -> str:
    """Return a variable's name as ``rvdask check`` shows it."""
    return " ".join(name.split())[:40]


@dataclass(frozen=True, eq=False, kw_only=True)
class Population(Generic[AnyTarget]):
    """A distribution with every option resolved: normal or, with ``df``, a multivariate t.

    Other kinds extend it. Users hold one as a `rvdask.Distribution`. ``inputs`` tells what it was
    read from, for the record of an estimate, and ``cells`` is any grid that its variables lie on.
    """

    target: AnyTarget
    df: float | None = None
    inputs: Mapping[str, Any] = field(default_factory=dict)
    cells: Grid | None = None

    def __post_init__(self) -> None:
        check_df(self.df)

    @property
    def title(self) -> str:
        """What it is, in a few words."""
        return "Normal" if self.df is None else f"Multivariate t with df={self.df:g}"

    @property
    def axes(self) -> Axes:
        """The dims of one row, each with its labels."""
        return {"component": self.target.names}

    @property
    def settings(self) -> Job:
        """Its part of a job, but for ``df``, which the raw rows are drawn with."""
        return {"names": self.target.names, "mean": self.target.mean, "cov": self.target.cov}

    @property
    def options(self) -> dict[str, Any]:
        """The options that state it again, and of which any may be overridden."""
        return {"like": self.target, "df": self.df}

    def details(self, ddof: int) -> Details:
        return Details({}, [])
