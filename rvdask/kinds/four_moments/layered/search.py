"""The search for the layers that give a sample its skewness, kurtosis and correlations.

Where the tuning of a layer stalls, as with few rows or with correlations that no Gaussian copula
has, the layer is kept as it is, and another is tuned on its values. That is the alternation of
Høyland, Kaut and Wallace (2003).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from rvdask.core.arrays import Array, Indices, Mask, correlations, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.moments import MomentSummary
from rvdask.core.power_sums import SKEW_AND_KURTOSIS, skew_and_kurtosis_of
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.correct.keeping_transform import MoveOthers, nearest_root
from rvdask.kinds.four_moments.curve import straight_curves
from rvdask.kinds.four_moments.equations import residuals
from rvdask.kinds.four_moments.layered.layers import Layer, Means, stacked
from rvdask.kinds.four_moments.layered.tuning import Outcome, Tuning
from rvdask.kinds.normal.affine import Affine, in_one_stage

_MOST_LAYERS = 24
#: An attempt is given up when this many layers have not cut its residual by a tenth.
_IDLE_LAYERS = 3
#: A drawn sample may have no solution by bad luck, as when one row is the extreme of two columns.
#: It is then tried in other rotations, up to this many rows in all and this many attempts.
_ATTEMPTED_ROWS, _MOST_ATTEMPTS = 20_000, 12
#: How near a first layer goes to the least kurtosis, as a share of that fourth moment, and how
#: many times nearer each next one does.
_FIRST_ROOM, _NARROWING = 0.05, 3.0


class LayerSearch:
    """One fit of a stack. ``latent`` and ``curves`` are the first layer, as it starts.

    Rows that are ``supplied`` by a user may lie far from zero, and must not be rotated.
    """

    def __init__(
        self,
        target: Target,
        latent: Affine | MoveOthers,
        curves: Array,
        supplied: bool,
        measure: Measure[MomentSummary],
    ) -> None:
        self._target, self._latent, self._curves, self._measure = target, latent, curves, measure
        self._raw = raw = measure({})
        self._k, self._corr = len(curves), correlations(target.cov)[1]
        self._centre = {"centre": raw.mean} if supplied else {}
        self._kept = latent.kept if isinstance(latent, MoveOthers) else []
        self._layers: list[Layer] = []
        self._depth, self._with_raw = np.ones(len(raw.mean)), np.zeros(raw.mean.shape)
        #: For each batch, the least residual of any attempt, and the moments that it left.
        self._nearest: dict[int, tuple[float, Array, Array]] = {}

    def run(self, batches: Indices | None = None) -> Parameters:
        """Return the maps of some batches or of all, or refuse if any has none."""
        first = self._latent.fit(lambda trial: self._measure(trial) if trial else self._raw)
        matrix = in_one_stage(first)["matrix"]
        if self._kept:  # That map leads to the target's sds, and a layer starts from 1.
            matrix = self._latent.as_affine(first)[0] * reciprocal(sd_of(self._target))
        matrix = np.broadcast_to(matrix, (len(self._depth), self._k, self._k))
        mean = self._raw.mean - self._centre.get("centre", 0.0)
        offset = -(mean[:, None] @ matrix)
        unsolved = np.arange(len(mean)) if batches is None else batches
        for number in range(self._attempts):
            turn = _rotation(self._latent.target, number)
            unsolved = self._attempt(unsolved, matrix[unsolved] @ turn, offset[unsolved] @ turn)
            if not len(unsolved):
                with_raw = {"with_raw": self._with_raw} if self._centre else {}
                return stacked(self._layers, self._depth) | self._centre | with_raw
        raise self._refusal(*self._nearest[int(unsolved[0])][1:])

    @property
    def _attempts(self) -> int:
        if self._centre or getattr(self._latent, "axis", None) is not None:
            return 1
        return min(max(_ATTEMPTED_ROWS // self._raw.count, 1), _MOST_ATTEMPTS)

    def _attempt(self, batches: Indices, matrix: Array, offset: Array) -> Indices:
        """Add layers to some batches until each is solved or stuck, and return the stuck ones."""
        start = _starting(matrix, offset[:, 0], self._curves)
        latent, unsolved = correlations(self._latent.target.cov)[1], batches
        record, idle = np.full(len(batches), np.inf), np.zeros(len(batches))
        for number in range(_MOST_LAYERS):
            self._depth[batches] = number + 1
            try_layer = partial(self._try, batches, number)
            aim = self._target if self._centre else eased(self._target, number)
            found, solved = Tuning(aim, start, latent, try_layer, self._kept).run()
            is_finite = np.isfinite(found.size)
            if aim is self._target:
                progress = found.size < 0.9 * record
                record, idle = np.where(progress, found.size, record), (idle + 1) * ~progress
            else:
                found, solved = replace(found, size=found.size + np.inf), np.zeros_like(solved)
            self._keep(batches, number, found, solved)
            unsolved = np.setdiff1d(unsolved, batches[solved])
            goes_on = ~solved & (idle < _IDLE_LAYERS) & is_finite
            if not goes_on.any():
                break
            batches, record, idle = batches[goes_on], record[goes_on], idle[goes_on]
            matrix = _nearest_mixing(found.corr[goes_on], self._corr, self._kept)
            latent = self._corr
            start = _starting(matrix, np.zeros(matrix.shape[:2]), straight_curves(self._k))
        return unsolved

    def _try(self, batches: Indices, number: int, layer: Layer, differentiates: bool) -> Means:
        self._set(batches, number, layer)
        active = np.zeros(len(self._depth))
        active[batches] = 1.0
        trial = stacked(self._layers[: number + 1], self._depth) | self._centre | {"active": active}
        trial |= {"derivatives": active} if differentiates else {}
        return Means.of(self._measure(trial).mean[batches], self._k)

    def _set(self, batches: Indices, number: int, layer: Layer) -> None:
        if number == len(self._layers):
            self._layers.append(Layer(*(np.zeros((len(self._depth), *a.shape[1:])) for a in layer)))
        for kept, values in zip(self._layers[number], layer, strict=True):
            kept[batches] = values

    def _keep(self, batches: Indices, number: int, found: Outcome, solved: Mask) -> None:
        """Keep a layer, placed at the target's mean and sd if it is the last, else at 0 and 1."""
        sd, raw = sd_of(self._target), self._raw
        sample_sd = sd * np.sqrt(raw.divisor / raw.weight)[batches, None]
        scale = np.where(solved[:, None], sample_sd, sd > 0) / found.sd
        loc = np.where(solved[:, None], self._target.mean, 0.0) - scale * found.mean
        places = np.stack([loc, scale], axis=-1)
        self._set(batches, number, Layer(found.matrix, found.offset, found.curves, places))
        self._with_raw[batches] = found.with_raw
        for i in np.flatnonzero(~solved):
            nearest = self._nearest.get(batch := int(batches[i]))
            if nearest is None or found.size[i] < nearest[0]:
                self._nearest[batch] = found.size[i], found.skew_kurt[i], found.corr[i]

    @np.errstate(all="ignore")
    def _refusal(self, found: Array, corr: Array) -> InputError:
        names, asked = self._target.names, skew_and_kurtosis_of(self._target)
        own, between = np.abs(residuals(found, asked)), np.abs(corr - self._corr)
        if between.max() > own.max():
            i, j = divmod(int(between.argmax()), self._k)
            worst = f"the correlation of {names[i]!r} and {names[j]!r}"
            reached, wanted = corr[i, j], self._corr[i, j]
        else:
            j, which = divmod(int(own.argmax()), 2)
            worst = f"the {SKEW_AND_KURTOSIS[which]} of {names[j]!r}"
            reached, wanted = found[j, which], asked[j, which]
        return InputError(
            f"No {self._raw.count:,} rows were found with these shapes and correlations: at best, "
            f"{worst} came to {reached:.6g}, not {wanted:.6g}. Variables of unlike shapes cannot "
            "correlate closely, and an extreme shape needs many rows of many distinct values. "
            "Use weaker correlations, milder shapes or more rows."
        )


def eased(target: Target, layer: int) -> Target:
    """Return what a layer aims at: the target, but for any kurtosis that is very near its least.

    One curve that went all the way would split the rows in two before their shares were right.
    """
    skew, kurtosis = skew_and_kurtosis_of(target).T
    least = np.nan_to_num(skew) ** 2 - 2
    floor = least + (least + 3) * _FIRST_ROOM / _NARROWING**layer
    is_near = (kurtosis < floor).any()
    return replace(target, kurtosis=np.maximum(kurtosis, floor)) if is_near else target


def _starting(matrix: Array, offset: Array, curves: Array) -> Layer:
    places = np.broadcast_to([0.0, 1.0], (*offset.shape, 2))
    return Layer(matrix, offset, np.tile(curves, (len(matrix), 1, 1)), places)


def _rotation(latent: Target, attempt: int) -> Array:
    """Return a matrix that turns latent rows into others of the same distribution and moments."""
    turn, varies = np.eye(len(latent.names)), np.flatnonzero(sd_of(latent))
    if attempt:
        among, k = np.ix_(varies, varies), len(varies)
        root = np.linalg.cholesky(latent.cov[among]).T
        # Any rotation will do, so long as each attempt has its own, and every run the same.
        rotation = np.linalg.qr(np.sin((attempt + np.arange(k * k)) ** 2.0).reshape(k, k)).Q
        turn[among] = np.linalg.solve(root, (-1) ** attempt * rotation @ root)
    return turn


def _nearest_mixing(found: Array, wanted: Array, kept: list[int]) -> Array:
    """Return the matrices that give standardised rows other correlations, and move them least."""
    values, vectors = np.linalg.eigh(found)
    lengths, root = np.sqrt(values.clip(min=1e-14))[..., None, :], np.linalg.cholesky(wanted).T
    if kept:
        roots = [nearest_root(own, wanted, kept, len(kept)) for own in (vectors * lengths).mT]
        return np.asarray((vectors / lengths) @ np.array(roots))
    left, _, right = np.linalg.svd((vectors * lengths).mT @ root.T)
    return np.asarray((vectors / lengths) @ left @ right @ root)
