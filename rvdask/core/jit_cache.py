"""Where compiled kernels are kept from one process to the next."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, keyed on all that a kernel imports, and never the cause of a failure.

    Numba looks only at the kernel's own file, so after an upgrade it would keep running old
    copies of the functions and constants that came from other files.
    """

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        # The digest goes into the files' names, since Numba writes its index before the code.
        self._stem, self._digest = self._impl.filename_base, digest
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._stem}.{digest}", stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import its whole compiler and SciPy's linear algebra, which takes
        # 0.4 s. Code that is compiled already needs only the runtime.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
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
