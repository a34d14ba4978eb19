"""How kernels are compiled: without the GIL, and cached wherever a cache can be kept."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast("Function", numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast("Function", numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function with strict IEEE arithmetic, so that every CPU gives the same bits."""
    return _compile(function, fastmath=False)


def fast_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered and fused, as BLAS's are."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inline(function: Function) -> Function:
    """Compile a small helper into each kernel that calls it."""
    return cast("Function", numba.njit(inline="always", error_model="numpy")(function))
