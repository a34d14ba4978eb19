"""Random samples whose *sample* mean and covariance are exact, at any size."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

import rvdask.core.imports as _imports  # First, since it governs how the rest is imported.
from rvdask.api.analysis import estimate, moments, report
from rvdask.api.jobs import run
from rvdask.api.paths import paths
from rvdask.api.samples import correct, generate, multivariate_normal
from rvdask.api.simplex import probability_vectors, transition_matrices
from rvdask.api.stores import export, open, verify
from rvdask.api.targets import nearest_correlation, read_target
from rvdask.core.errors import InputError, RvdaskError, RvdaskWarning, StoreError
from rvdask.core.version import __version__ as __version__
from rvdask.distribution import Distribution

__all__ = [
    "Distribution",
    "Estimate",
    "InputError",
    "Moments",
    "Report",
    "RvdaskError",
    "RvdaskWarning",
    "StoreError",
    "Target",
    "Verification",
    "correct",
    "estimate",
    "export",
    "generate",
    "moments",
    "multivariate_normal",
    "nearest_correlation",
    "open",
    "paths",
    "probability_vectors",
    "read_target",
    "report",
    "run",
    "transition_matrices",
    "verify",
]

if _TYPE_CHECKING:
    from rvdask.core.moments import Moments
    from rvdask.core.target import Target
    from rvdask.estimates.result import Estimate
    from rvdask.pipeline.verify import Verification
    from rvdask.reports.result import Report
else:
    # These need NumPy and Numba, which `rvdask --help` should not wait for.
    _HOMES = {
        "Estimate": "estimates.result",
        "Moments": "core.moments",
        "Target": "core.target",
        "Report": "reports.result",
        "Verification": "pipeline.verify",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'rvdask' has no attribute {name!r}")
        return getattr(_imports.import_module(f"rvdask.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
