"""The distributions that a sample is judged against.

Each turns rows into *scores*, which are standard normal if the rows follow the distribution. So
one battery, made for N(0, I), serves them all, and its p-values stay calibrated under heavy tails.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from rvdask.core.arrays import EPS, Array, Indices, Mask, correlations, reciprocal
from rvdask.core.guarantee import Guarantee
from rvdask.core.summary import Mergeable
from rvdask.model.reference.products import Expectation
from rvdask.model.reference.rows import RowBatch
from rvdask.model.reference.whitening import Whitener

#: A correlation matrix of float64 cannot show a share of variance much below this.
_THINNEST = 1e-14
#: How near to 0 or 1 a probability may come before it is turned into a score.
LEAST_TAIL = EPS / 2


@dataclass(frozen=True, eq=False)
class Scores:
    """Some rows as their distribution sees them.

    Attributes
    ----------
    joint
        Columns that are independent standard normals.
    single
        Columns that are each standard normal, or None if ``joint`` serves.
    impossible
        The rows that the distribution cannot give.
    standardised
        The columns that `Reference.expectation` is about, if there is one.
    """

    joint: Array
    single: Array | None
    impossible: Mask
    standardised: Array | None = None


@dataclass(frozen=True)
class Check:
    """A test of the sample as a whole, what to say if it fails, and the variables that it names."""

    name: str
    pvalue: float
    problem: str
    components: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Uncorrected:
    """The moments of rows before their correction. Their target is N(0, I) if ``is_standard``."""

    mean: Array
    cov: Array
    meaning: str
    is_standard: bool = False


@dataclass(frozen=True, eq=False)
class Traces:
    """One variable through time: some rows, shaped (times, rows), and the target's mean and sd."""

    name: str
    times: Array
    values: Array
    mean: Array
    sd: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """What some entries of ``count`` rows, rounded to ``dtype``, are held to.

    This class knows their moments alone. A subclass adds the shape of their distribution.

    Attributes
    ----------
    origin, remarks
        Where the target came from, and what a reader of the report must know.
    guarantee
        What an exact job guaranteed of these entries.
    is_promised
        Whether a sample that misses the guarantee is at fault. If not, its job is not known, and
        meeting the guarantee only shows that it was made exact.
    exact_part
        How the page describes the covariance if the guarantee is met, and covers only a part of it.
    lost_degrees
        The degrees of freedom that such a guarantee uses up.
    paired
        Whether the rows are mirrored pairs, which count as one in whatever ignores signs.
    stated_mean, stated_sd
        The target's, where ``mean`` and ``cov`` are the sample's own.
    has_mean, has_sd
        Which entries have a target for these. For the others, ``mean`` and ``cov`` only stand in.
    has_corr
        Whether the correlations in ``cov`` are a target, and not the sample's own.
    skew, kurtosis
        The target's, if it has them, with NaN for an entry that has none.
    grids
        For each discrete entry, one of its values and the least gap between two of them.
    expectation
        What is tested where the joint scores leave variables out.
    """

    names: tuple[str, ...]
    mean: Array
    cov: Array
    count: int
    dtype: str
    origin: str = ""
    remarks: tuple[str, ...] = ()
    guarantee: Guarantee[Any] | None = None
    is_promised: bool = True
    exact_part: str = ""
    lost_degrees: int = 0
    before: Uncorrected | None = None
    paired: bool = False
    stated_mean: Array | None = None
    stated_sd: Array | None = None
    has_mean: Mask | bool = True
    has_sd: Mask | bool = True
    has_corr: bool = True
    skew: Array | None = None
    kurtosis: Array | None = None
    grids: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    expectation: Expectation | None = None

    #: Whether the scores are held to a distribution. If not, they only rank the outliers.
    tests_scores: ClassVar[bool] = True

    @classmethod
    def on(cls, target: Reference, **more: Any) -> Self:
        """Return this kind of reference for another's target, with ``more`` of its fields."""
        return cls(**{each.name: getattr(target, each.name) for each in fields(Reference)} | more)

    def testing_moments(self, components: Indices | None = None) -> Self:
        """Return this reference with tests of the moments of some variables, or of all."""
        chosen = np.flatnonzero(self.sd) if components is None else components
        chosen = chosen[self.sd[chosen] > 0]
        mean, sd, support = self.mean[chosen], self.sd[chosen], self.support[:, chosen]
        corr = correlations(self.cov[np.ix_(chosen, chosen)])[1]
        errors = np.full(len(sd), 10 * self.accuracy + self.rounding)
        expectation = Expectation(chosen, False, mean, sd, support, corr, errors)
        return replace(self, expectation=expectation)

    @property
    def description(self) -> str:
        return "not known, so only the moments are judged"

    @property
    def target_mean(self) -> Array:
        return self.mean if self.stated_mean is None else self.stated_mean

    @property
    def target_sd(self) -> Array:
        return self.sd if self.stated_sd is None else self.stated_sd

    @property
    def target_skew(self) -> Array | None:
        return self.skew

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @cached_property
    def rounding(self) -> float:
        """The most that storing a value moves it, in sd."""
        offset = (np.abs(self.mean) * reciprocal(self.sd)).max()
        return float(np.finfo(self.dtype).eps * (1 + offset))

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener.of(self.mean, self.cov, self.thinnest(self.rounding, self.count))

    @staticmethod
    def thinnest(rounding: float, count: int) -> float:
        """Return the share of variance below which ``count`` rows would show rounding as excess."""
        return min((rounding**2 + _THINNEST) * math.sqrt(count), 0.01)

    @property
    def is_normal(self) -> bool:
        return False

    def matches(self, error: float) -> bool:
        """Tell whether an error of the moments, in sd, is rounding and far below chance."""
        return error <= self.negligible

    @property
    def negligible(self) -> float:
        return min(1e-9 + 2 * self.rounding, 0.01 / math.sqrt(self.count))

    @property
    def accuracy(self) -> float:
        """How far rounding and tables may move a valid sample's CDF from this one."""
        return self.rounding / 4

    @property
    def support(self) -> Array:
        """The least and the greatest value of each variable, shaped (2, k)."""
        return np.outer([-np.inf, np.inf], np.ones(len(self.names)))

    @property
    def joint(self) -> Indices:
        """The variables that `Scores.joint` stands for."""
        return np.arange(0)

    @property
    def single(self) -> Indices:
        """The variables that `Scores.single` stands for."""
        return self.joint

    def judged_values(self, values: Array) -> Array:
        """Return the entries that are examined on the scale of `mean` and `cov`."""
        return values

    def scores(self, rows: RowBatch, values: Array) -> Scores:
        """Score some rows. ``values`` are the entries that are examined, as float64."""
        expected = self.expectation
        columns = expected.standardised(values[:, expected.components]) if expected else None
        return Scores(values[:, :0], None, np.zeros(len(values), bool), columns)

    def cdf(self, component: int, x: Array) -> Array:
        """Return the probability that a variable is at most ``x``, or NaN if it is not known."""
        return np.full(x.shape, np.nan)

    def guaranteed_values(self, rows: RowBatch, values: Array) -> Array:
        """Return what `guarantee` is about: the entries that are examined, or else whole rows."""
        return values

    def examine_whole(self, rows: RowBatch) -> Mergeable | None:
        """Return what is kept of whole rows, if the entries that are examined do not tell all."""
        return None

    def whole_checks(self, found: Mergeable, count: float) -> list[Check]:
        """Return the tests of what `examine_whole` found, in as good as ``count`` free rows."""
        return []

    def traces(self, found: Mergeable, entries: list[int]) -> list[Traces]:
        """Return the variables of some entries through time, from what `examine_whole` found."""
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class Elliptical(Reference):
    """The normal distribution or, with ``df``, the multivariate t."""

    df: float | None = None

    @property
    def description(self) -> str:
        return "normal" if self.df is None else f"multivariate t, df = {self.df:g}"

    @property
    def is_normal(self) -> bool:
        return self.df is None

    @property
    def target_skew(self) -> Array | None:
        return np.zeros(len(self.names)) if self.df is None or self.df > 3 else None

    @property
    def joint(self) -> Indices:
        return self.whitener.free

    def scores(self, rows: RowBatch, values: Array) -> Scores:
        white = self.whitener.whiten(values)
        impossible = self.whitener.strays(values, white)
        if self.df is not None and white.size:
            white *= normal_radii(white, self.df)[:, None]
        return Scores(white, None, impossible)

    def cdf(self, component: int, x: Array) -> Array:
        z = (x - self.mean[component]) / self.sd[component]
        if self.df is None:
            return np.asarray(special.ndtr(z))
        return np.asarray(special.stdtr(self.df, z * math.sqrt(self.df / (self.df - 2))))


@dataclass(frozen=True, eq=False, kw_only=True)
class AnyDistribution(Reference):
    """Rows that may have any distribution. Their outliers are listed, and flag nothing."""

    tests_scores: ClassVar[bool] = False

    @property
    def description(self) -> str:
        return "none was named, so only the moments are judged"

    @property
    def joint(self) -> Indices:
        return self.whitener.free

    @property
    def single(self) -> Indices:
        return np.arange(0)

    def scores(self, rows: RowBatch, values: Array) -> Scores:
        white, found = self.whitener.whiten(values), super().scores(rows, values)
        return Scores(white, values[:, :0], found.impossible, found.standardised)


def normal_radii(white: Array, df: float) -> Array:
    """Return the factors that move whitened t rows to the normal radii of the same rank."""
    k, squares = white.shape[1], np.einsum("ij,ij->i", white, white)
    beyond = special.fdtrc(k, df, squares * (df / (df - 2) / k)).clip(1e-300, 1 - LEAST_TAIL)
    return np.asarray(np.sqrt(special.chdtri(k, beyond) * reciprocal(squares)))
