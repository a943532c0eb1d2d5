"""How kernels are compiled: with Numba, on first use, cached on disk where that is possible."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from skdirichlet._numerics.cache import CONFIG, cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
}
_KERNEL = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
_LEAN = _KERNEL | {"_nrt": False}
_placing = threading.RLock()

# Numba compiles a function again for each literal integer that it is given, but not for these.
as_index = cast(Callable[[Any], int], np.intp)
ZERO = as_index(0)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    folder = cache_folder()
    if folder is None:  # nowhere to write: compile in each process
        return compiler(function, **options)
    with _placing:  # Numba settles a function's place as it decorates it
        usual, CONFIG.CACHE_DIR = CONFIG.CACHE_DIR, folder
        try:
            return compiler(function, cache=True, **options)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
            return compiler(function, **options)
        finally:
            CONFIG.CACHE_DIR = usual


def kernel(function: Function) -> Function:
    """Compile `function` on its first call."""
    return cast(Function, _cached(numba.njit, function, **_KERNEL))


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so keeps no reference counts.

    Those are atomic, and in a loop over groups they cost more than the arithmetic.
    """
    return cast(Function, _cached(numba.njit, function, **_LEAN))


def subroutine(function: Function) -> Function:
    """A lean kernel that only other kernels call, which spares compiling a way in from Python."""
    options: dict[str, Any] = _LEAN | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it. It may not allocate."""
    options: dict[str, Any] = _LEAN | {"no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` now, for kernels to call through its `address`."""
    return _cached(lambda f, **options: numba.cfunc(signature, **options)(f), function, **_OPTIONS)


class _Notice(event.Listener):
    """Says once per process that the wait is a compilation. Cache hits raise no such event."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("skdirichlet.") and sys.stderr is not None:
            self.shown = True
            print("skdirichlet: compiling on first use; later runs reuse it.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
