"""How kernels are compiled: when first called, without the GIL, and cached where that can be.

Numba takes longer to import than a small job takes to run, so nothing imports it before then.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from typing import Any, TypeVar, cast

from rvdask.core.forks import fork_safe_lock
from rvdask.core.version import module_digest

Function = TypeVar("Function", bound=Callable[..., Any])

#: The largest array for which NumPy is quicker than loading a kernel.
SMALL = 2**15

_lock = fork_safe_lock()


class _Kernel:
    """Stands in for Numba's dispatcher of a function, in Python and inside other kernels."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, options
        self._compiled: Any = None

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._dispatcher()(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        """Answer for the dispatcher, which is how Numba types and inlines a call to this."""
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._dispatcher(), name)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _dispatcher(self) -> Any:
        if self._compiled is None:
            with _lock:
                if self._compiled is None:
                    self._compiled = _dispatcher_of(self._function, self._options)
        return self._compiled


def _dispatcher_of(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba

    from rvdask.core.jit_cache import KernelCache

    compiled = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if "forceinline" not in options:  # A helper is kept as a part of its kernels.
        with suppress(RuntimeError):  # Neither the install nor the user's cache can be written.
            compiled._cache = KernelCache(function, module_digest(function.__module__))
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function with strict IEEE arithmetic, so that every CPU gives the same bits."""
    return cast("Function", _Kernel(function, nogil=True, fastmath=False))


def fast_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered and fused, as BLAS's are."""
    return cast("Function", _Kernel(function, nogil=True, fastmath={"reassoc", "contract"}))


def inline(function: Function) -> Function:
    """Compile a small helper into each kernel that calls it.

    It is compiled once, with the arithmetic of its first caller, so a `kernel` and a `fast_kernel`
    must not share one. LLVM inlines it: Numba's own inlining takes up to four times as long.
    """
    return cast("Function", _Kernel(function, forceinline=True))
