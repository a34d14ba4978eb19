"""The model of ``correct(keep=...)``: some columns stay as they are, and the others move."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np

from rvdask.core.errors import InputError
from rvdask.kinds.correct import Correction
from rvdask.options import METHODS, Options

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine


@dataclass(frozen=True, eq=False)
class KeepingCorrection(Correction):
    """The affine map that moves the points least, of those that leave the ``kept`` columns."""

    title = "correct with keep, whose map is linear and leaves some columns as they are"
    reads = (*(name for name in Correction.reads if name != "partial"), "keep")
    refuses: ClassVar[Mapping[str, str]] = {
        f"method={method}": "with keep, which always moves the other columns least"
        for method in METHODS
        if method != "nearest"
    }

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        model = super().from_options(options, engine)
        for name in cast("list[str]", model.stated.get("keep", [])):
            own = model.extra_columns.columns[name].dtype
            if options.dtype == "float32" and not np.can_cast(own, options.dtype):
                raise InputError(f"float32 would round {name!r}, which is kept. Leave dtype out.")
        return model
