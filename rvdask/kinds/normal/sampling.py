"""The options that say how raw rows of unit covariance are drawn, and how they are made exact."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rvdask.core.errors import InputError, suggestion, warn
from rvdask.core.job import Job, has_basis, has_edition, recorded_edition
from rvdask.kinds.normal.rotations import rotation_for
from rvdask.kinds.normal.row_counts import RowCounts
from rvdask.options import Method, Options, in_groups
from rvdask.sampling.antithetic import Antithetic, Flipped
from rvdask.sampling.normal import Normal
from rvdask.sampling.registry import OWN_OPTIONS, POINT_SETS, Sampler, point_set
from rvdask.sampling.source import Source

if TYPE_CHECKING:
    from rvdask.core.arrays import Array
    from rvdask.model import Model
    from rvdask.sampling.points import PointSet
    from rvdask.sampling.tails.source import MixedTail
    from rvdask.sampling.tails.tilted import Tail

SAMPLING_OPTIONS = (*in_groups("Sampling"), "exact", "ddof", "method", "df")
#: Read by the models that can aim their rows, as `rvdask.kinds.normal.tail` describes.
TAIL_OPTIONS = in_groups("Tail")
#: What every model that has a `Sampling` refuses. See `Model.refuses`.
SAMPLING_CONFLICTS = {
    "sampler=direct": "here, since it draws only normal rows with a full covariance matrix, whose "
    "sums of products it shares out by Wishart's distribution",
    "loss+direction+tail": "with direction, which stands for it",
    "loss+mixture+tail": "with mixture, which stands for it",
    "tail+sampler=systematic": "to sampler='systematic', whose grid is not made for weighted rows",
    "tail+sampler=circles": "to sampler='circles', since its fixed radii never reach the ends of a "
    "distribution",
    "scramble=False+tail": "with tail, whose weights need random points",
    "flip+tail": "with tail, which it would turn away from the loss",
}


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How a model's raw rows are drawn, and whether and how they are made exact.

    Attributes
    ----------
    points
        The forced or quasi-random points, or None for plain draws.
    flipped
        The position and the name of each variable whose raw sign is reversed.
    tail
        Where the rows are aimed, if they are.
    edition
        The way of drawing, or None if every edition draws these rows alike.
    """

    sampler: Sampler
    points: PointSet | None
    flipped: dict[int, str]
    antithetic: bool
    df: float | None
    exact: bool
    ddof: int
    method: Method
    basis: str = "fixed"
    edition: str | None = None
    tail: Tail | MixedTail | None = None

    @classmethod
    def of(
        cls, options: Options, n: int, names: tuple[str, ...], rank: int, remedy: str = ""
    ) -> Sampling:
        """Check the options, for n rows of the raw variables ``names``.

        Raises `InputError` if n rows cannot be drawn that way or, for an exact job, cannot reach
        ``rank``. The message names the nearest n that works, and then any other ``remedy``.
        """
        check_drawable(options, n, len(names))
        k, batches, exact, ddof = len(names), options.batches or 1, options.exact, options.ddof
        points = _point_set(options, n, k)
        flipped = {i: names[i] for i in _positions(options.flip or (), names)}
        RowCounts(points, options.antithetic, k, rank if exact else 0, batches).check(n, remedy)
        if points:
            _warn_of_hazards(points, k, batches)
            if options.key and options.df is None and not points.scramble and points.forced == k:
                warn("With scramble=False nothing is random, so every key gives the same points.")
        if exact and n <= ddof:
            raise InputError(
                f"A covariance's divisor is n - ddof, so with ddof={ddof}, n must be at least "
                f"{ddof + 1}, not {n}."
            )
        drawing = {"sampler": options.sampler, "exact": exact, "df": options.df}
        drawing["marginals"] = options.has("marginals", "rank_corr")
        drawing["skew"] = options.has("skew", "kurtosis", "match")
        return cls(
            sampler=options.sampler,
            points=points,
            flipped=flipped,
            antithetic=options.antithetic,
            df=options.df,
            exact=exact,
            ddof=ddof,
            method=options.method or "symmetric",
            basis=options.basis,
            edition=options.edition if has_edition(drawing) else None,
        )

    def with_tail(self, options: Options, inexact: Model) -> Sampling:
        """Return this with its rows aimed at any tail that the options ask for.

        ``inexact`` is the model with no tail and ``exact=False``, whose map a pilot explores.
        """
        if not options.has(*TAIL_OPTIONS):
            return self
        from rvdask.kinds.normal.tail import find_tail

        return replace(self, tail=find_tail(options, inexact))

    @property
    def exact_df(self) -> float | None:
        """The ``df`` of an exact t. The first edition treated one as it did normal rows."""
        return self.df if self.exact and self.edition != "first" else None

    def refuse_heavy_tails(self, where: str, least: int = 4) -> None:
        """Refuse an exact t whose tails are too heavy for a model's correction."""
        if (df := self.exact_df) and df < least:
            raise InputError(
                f"{where}, an exact sample needs a df of at least {least}, not {df:g}: a few far "
                "rows would decide its moments, and correcting those would distort all the other "
                "rows. Use exact=False (--no-exact)."
            )

    @property
    def source(self) -> Source:
        if self.tail:
            return self.signed(self.tail.source(self.points, self.df, self.antithetic))
        source = self.signed(self.points or Normal())
        if self.df is None:
            return source
        from rvdask.sampling.student import Student

        return Student(source, self.df, self.antithetic)

    def signed(self, source: Source) -> Source:
        """Return a source with any flips, and in any mirrored pairs."""
        if self.flipped:
            source = Flipped(source, tuple(self.flipped))
        return Antithetic(source) if self.antithetic else source

    @property
    def axis(self) -> Array | None:
        """The unit vector in the raw space along which the rows are aimed, if they are."""
        return self.tail.axis if self.tail else None

    @property
    def rotation(self) -> str:
        """The name of the rotation that `Affine` uses for ``method``."""
        return rotation_for(self.method, self.points is not None, self.basis)

    @property
    def settings(self) -> Job:
        """The options that decide the raw rows and how they are made exact, for the job."""
        fields = ("forced", "scramble", *OWN_OPTIONS.get(self.sampler, ())) if self.points else ()
        return {
            "ddof": self.ddof,
            "exact": self.exact,
            "method": self.method,
            "sampler": self.sampler,
            "antithetic": self.antithetic,
            **{name: getattr(self.points, name) for name in fields},
            "flip": list(self.flipped.values()) or None,
            "df": self.df,
            "edition": recorded_edition(self.edition),
            "tail": self.tail.level if self.tail else None,
            "direction": self.tail.direction if self.tail else None,
            "mixture": self.tail.mixture.to_json() if self.tail and self.tail.mixture else None,
            **(self.basis_setting if has_basis({"method": self.method}) else {}),
        }

    @property
    def basis_setting(self) -> Job:
        """The ``basis`` of a job that has one. Version 0.2.0 recorded none, and used LAPACK's."""
        return {"basis": "fixed" if self.basis == "fixed" else None}


def check_batches(options: Options) -> None:
    """Refuse batches that do not say whether they are exact, since neither choice is safe."""
    if options.batches is not None and not options.has("exact"):
        raise InputError(
            "With batches, exact must be given. Exact batches (exact=True, --exact) suit a "
            "standard error, and ruin a power study, which needs exact=False (--no-exact)."
        )


def check_drawable(options: Options, n: int, k: int) -> None:
    """Refuse a method that only `correct` has, and a bad tail, before any advice on n is given."""
    if options.method == "reorder":
        raise InputError(
            "method='reorder' belongs to correct, which has a sample to reorder. To draw one "
            "with given distributions, use marginals."
        )
    if options.method == "reweight":
        raise InputError("method='reweight' belongs to correct. Draw the sample, and give it that.")
    if options.tail is not None:
        from rvdask.kinds.normal.tail import check_tail

        check_tail(options, options.tail, n, k)


def row_counts(options: Options, n: int, k: int, rank: int) -> RowCounts:
    """Return which numbers of rows near n give k raw variables a rank, as the options draw them."""
    return RowCounts(_point_set(options, n, k), options.antithetic, k, rank, options.batches or 1)


def _point_set(options: Options, n: int, k: int) -> PointSet | None:
    sampler, forced, batches = options.sampler, options.forced or k, options.batches or 1
    own = OWN_OPTIONS.get(sampler, ())
    for other, names in OWN_OPTIONS.items():
        foreign = [name for name in names if name not in own]
        options.refuse(*foreign, because=f"to sampler={sampler!r}, only to {other!r}")
    if sampler not in POINT_SETS:
        options.refuse("scramble", "forced", because=f"to sampler={sampler!r}, which has no points")
        return None
    if forced > k:
        raise InputError(
            f"forced={forced} is more than the number of variables, {k:,}. "
            "Use at most that, or leave it out to force them all."
        )
    fields = {name: getattr(options, name) for name in ("scramble", *own)}
    if "grid" in own and (options.edition == "first" or not options.scramble):
        fields["grid"] = options.grid or "midpoint"
    points = point_set(sampler)(n=n, forced=forced, mirrored=options.antithetic, **fields)
    points.check(k)
    if batches > 1 and not points.scramble and forced == k:
        raise InputError(
            f"With scramble=False all {batches:,} batches would hold the same points. "
            "Leave scramble on, or leave batches out."
        )
    return points


def _warn_of_hazards(points: PointSet, k: int, batches: int) -> None:
    if hazard := points.hazard(k, batches):
        warn(hazard)
    if batches > 1 and not points.scramble:
        warn(
            "With scramble=False every batch has the same forced variables, so the batches' "
            "spread leaves out their error. Leave scramble on for a standard error."
        )


def _positions(flip: tuple[str, ...], names: tuple[str, ...]) -> tuple[int, ...]:
    """Find variables by name or, where no variable has that name, by position."""
    places = {str(i): i for i in range(len(names))} | {name: i for i, name in enumerate(names)}
    found: set[int] = set()
    for entry in flip:
        if entry not in places:
            raise InputError(
                f"flip holds {entry!r}, which is neither a variable's name nor a position from "
                f"0 to {len(names) - 1}.{suggestion(entry, names)}"
            )
        if places[entry] in found:
            raise InputError(f"flip holds {names[places[entry]]!r} twice. Give each once.")
        found.add(places[entry])
    return tuple(sorted(found))
