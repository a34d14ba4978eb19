"""The normal distribution under ``sampler="direct"``: exact, with no pass that measures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

from rvdask.core.errors import InputError
from rvdask.core.job import Job
from rvdask.core.layout import Grain, power_of_two
from rvdask.models.gaussian import Gaussian
from rvdask.models.sampling import SAMPLING_OPTIONS, TAIL_OPTIONS
from rvdask.options import Options
from rvdask.targets.resolve import TARGET_OPTIONS
from rvdask.transforms.direct import Direct

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine

#: A thread holds nine matrices of this size for each level of the tree: 1 GB for 1e15 rows.
MAX_RANK = 1000
#: Each block pays for some factorisations, so it has so many rows for each variable, as far as
#: so many values allow. These fix a seed's values.
_ROWS_PER_COMPONENT, _MOST_BLOCK_VALUES = 64, 2**22
_SAMPLER = "sampler='direct'"


@dataclass(frozen=True, eq=False)
class DirectGaussian(Gaussian):
    """Blocks of normal rows, each under the map that gives it its share of the target's moments."""

    title = f"{_SAMPLER}, which draws normal rows with a full covariance matrix"
    reads = (*TARGET_OPTIONS, *SAMPLING_OPTIONS, "partial")

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        _check(options)
        model = super().from_options(options.without("sampler"), engine)
        if model.target.rank > MAX_RANK:
            raise InputError(
                f"The target has rank {model.target.rank:,}, and {_SAMPLER} takes at most "
                f"{MAX_RANK:,}. Use the default sampler, which is as quick at that size."
            )
        return replace(model, layout=replace(model.layout, grain=_grain(model.layout.width)))

    @property
    def raw_width(self) -> int:
        return max(self.target.rank, 1)

    @cached_property
    def transform(self) -> Direct:
        assert self.streams is not None
        sampling = self.sampling
        return Direct(self.target, sampling.ddof, self.layout.blocks, self.streams, sampling.basis)

    @property
    def settings(self) -> Job:
        return (
            super().settings | {"sampler": "direct", "method": None} | self.sampling.basis_setting
        )


def _grain(width: int) -> Grain:
    dense = Grain.dense(width)
    rows = power_of_two(min(_ROWS_PER_COMPONENT * width, _MOST_BLOCK_VALUES // width))
    return replace(dense, block_rows=max(dense.block_rows, rows))


def _check(options: Options) -> None:
    """Refuse what would make the rows other than normal, and what would make no difference."""
    options.refuse(*TAIL_OPTIONS, because=f"to {_SAMPLER}, whose rows have no weights")
    if not options.exact:
        raise InputError(
            f"exact=False does not apply to {_SAMPLER}, whose rows are always exact. Use the "
            "default sampler: with exact=False it too takes one pass."
        )
    options.refuse("df", because=f"to {_SAMPLER}, whose method holds only for normal rows")
    options.refuse("scramble", "forced", "grid", "per_circle", because=f"to {_SAMPLER}")
    options.refuse("flip", because=f"to {_SAMPLER}, where no raw variable has a column of its own")
    if options.antithetic:
        options.refuse("antithetic", because=f"to {_SAMPLER}, whose rows cannot come in pairs")
    options.refuse("method", because=f"to {_SAMPLER}, which has every method's distribution")
