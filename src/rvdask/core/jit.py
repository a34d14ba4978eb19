"""How kernels are compiled: without the GIL, and cached wherever a cache can be kept."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from rvdask.core.version import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, keyed on the whole package's source, and never the cause of a failure.

    Numba looks only at the kernel's own file, so after an upgrade it would keep running old
    copies of the functions and constants that came from other files.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The digest goes into the files' names, since Numba writes its index before the code.
        self._stem, self._digest = self._impl.filename_base, source_digest()
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(
            self.cache_path, f"{self._stem}.{self._digest}", stamp
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a torn file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # Such as a full quota.
            for old in Path(self.cache_path).glob(f"{self._stem}.*nb[ic]"):
                if self._digest not in old.name:
                    old.unlink(missing_ok=True)
            super().save_overload(sig, data)


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder can be written.
        compiled._cache = _Cache(function)
    return cast("Function", compiled)


def kernel(function: Function) -> Function:
    """Compile a function with strict IEEE arithmetic, so that every CPU gives the same bits."""
    return _compile(function, fastmath=False)


def fast_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered and fused, as BLAS's are."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inline(function: Function) -> Function:
    """Compile a small helper into each kernel that calls it."""
    return cast("Function", numba.njit(inline="always", error_model="numpy")(function))
