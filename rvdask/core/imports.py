"""rvdask imports one thing at a time, whichever threads call it.

Its functions import what they need when they run, so that a small job never waits for Dask,
pandas or matplotlib. Python locks each module on its own, though, and two threads that enter a
package by different modules can each be left with half of it, for good. Importing everything at
the first call would cost five seconds.

One lock around those imports is the cure, but there are hundreds of them, and most reach a library
through another module of ours, so a ``with`` at each could not be kept complete. Instead every
module of rvdask is given its own ``__import__``, which holds the lock. Importing this file sets
that up. No other package's imports change.
"""

import builtins
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from itertools import accumulate
from types import ModuleType

from rvdask.core.forks import fork_safe_lock

_lock = fork_safe_lock()


def import_module(name: str) -> ModuleType:
    """Import a module by name, under the same lock as rvdask's other imports."""
    _import(name)
    return sys.modules[name]


def imported(name: str) -> ModuleType | None:
    """Return a module if the process uses it, once any thread that is importing it has done so."""
    return import_module(name) if sys.modules.get(name) else None


def _import(
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> ModuleType:
    # Only a module's top level has locals. It holds that module's lock, so it must not wait.
    if locals is None:
        with _lock:
            return _import(name, globals, {}, fromlist, level)
    # Packages go before their modules, in case another library is importing one meanwhile.
    for package in accumulate(name.split(".")[:-1], "{}.{}".format):
        builtins.__import__(package, globals, locals, (), level)
    return builtins.__import__(name, globals, locals, fromlist, level)


_BUILTINS = vars(builtins) | {"__import__": _import}


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = _BUILTINS
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith("rvdask.") else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


sys.meta_path.insert(0, _Finder)
