"""Work that Numba can skip as it compiles kernels.

These shortcuts use Numba's internals, so they are taken only on the versions that they were tried
on. On any other, the same kernels just take about twice as long to compile.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from skdirichlet._numerics.cache import CONFIG

_FIRST_TRIED, _LAST_TRIED = (0, 62), (0, 68)
_IS_DEBUGGED = CONFIG.DISABLE_JIT or CONFIG.BOUNDSCHECK or CONFIG.DEBUGINFO_DEFAULT
ARE_TAKEN = _FIRST_TRIED <= numba.version_info.short <= _LAST_TRIED and not _IS_DEBUGGED

if ARE_TAKEN:
    from skdirichlet._numerics.shortcuts import linking


def body(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, for a function that only kernels call."""
    if ARE_TAKEN:
        options["pipeline_class"] = linking.BodyCompiler
    return numba.njit(function, no_cpython_wrapper=True, **options)


def entry(function: Callable[..., Any], cache: bool = False, **options: Any) -> Any:
    """`numba.njit`, for a function that Python may call too."""
    if not ARE_TAKEN:
        return numba.njit(function, cache=cache, **options)
    return linking.Entry(body(function, **options), cache)
