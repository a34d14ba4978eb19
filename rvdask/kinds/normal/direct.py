"""The normal distribution under ``sampler="direct"``: exact, with no pass that measures."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

from rvdask.core.errors import InputError
from rvdask.core.job import Job
from rvdask.core.layout import Sizing, power_of_two
from rvdask.kinds.normal import Gaussian
from rvdask.kinds.normal.direct_transform import Direct
from rvdask.kinds.normal.sampling import TAIL_OPTIONS
from rvdask.options import Options
from rvdask.target.resolve import TARGET_OPTIONS

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine

#: A thread holds nine matrices of this size for each level of the tree: 1 GB for 1e15 rows.
MAX_RANK = 1000
#: A block's rows for each variable, which spread the cost of its factorisations, and the most
#: values in a block. Changing either changes a seed's values.
_ROWS_PER_COMPONENT, _MOST_BLOCK_VALUES = 64, 2**22
_SAMPLER = "sampler='direct'"


@dataclass(frozen=True, eq=False)
class DirectGaussian(Gaussian):
    """Blocks of normal rows, each under the map that gives it its share of the target's moments."""

    title = f"{_SAMPLER}, which draws normal rows with a full covariance matrix"
    reads = (
        *TARGET_OPTIONS,
        "sampler",
        "exact",
        "antithetic",
        "basis",
        "edition",
        "ddof",
        "partial",
    )
    refuses: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(TAIL_OPTIONS, f"to {_SAMPLER}, whose rows have no weights"),
        "exact=False": f"to {_SAMPLER}, whose rows are always exact. With exact=False the default "
        "sampler takes one pass too",
        "df": f"to {_SAMPLER}, whose method holds only for normal rows",
        "flip": f"to {_SAMPLER}, where no raw variable has a column of its own",
        "antithetic=True": f"to {_SAMPLER}, whose rows cannot come in pairs",
        "method": f"to {_SAMPLER}, which has every method's distribution",
    }

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        model = super().from_options(options.without("sampler"), engine)
        if model.target.rank > MAX_RANK:
            raise InputError(
                f"The target has rank {model.target.rank:,}, and {_SAMPLER} takes at most "
                f"{MAX_RANK:,}. Use the default sampler, which is as quick at that size."
            )
        return replace(model, layout=replace(model.layout, sizing=_sizing(model.layout.width)))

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


def _sizing(width: int) -> Sizing:
    dense = Sizing.dense(width)
    rows = power_of_two(min(_ROWS_PER_COMPONENT * width, _MOST_BLOCK_VALUES // width))
    return replace(dense, block_rows=max(dense.block_rows, rows))
