"""What targets and measured moments have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rvdask.core.display import Displayed

if TYPE_CHECKING:
    from rvdask.core.arrays import Array


class MeanAndCovariance(Displayed):
    """A result that holds moments and no rows. Any such result serves as ``like``."""

    if TYPE_CHECKING:

        @property
        def names(self) -> tuple[str, ...]: ...
        @property
        def mean(self) -> Array: ...
        @property
        def cov(self) -> Array: ...
