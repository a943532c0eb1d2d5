"""The data of a regression, and how kernels evaluate a family on it.

Each family's `row_terms` is compiled as a C function, which kernels call through its address. So a
sampler compiles once for all families, and a family costs nothing until it is used.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from skdirichlet._numerics.compile import c_function, inlined
from skdirichlet._numerics.stream import caller_of

_DOUBLES = types.CPointer(types.float64)
# y, eta, the log-likelihood and the score; their length; and `Likelihood.constants`.
_SIGNATURE = types.int32(*[_DOUBLES] * 4, types.intp, _DOUBLES)
_call = caller_of(types.int32(*[types.intp] * 6))
_compiled: dict[Callable[..., int], Any] = {}
_compiling = threading.Lock()


class Rows(NamedTuple):
    """The data. With no effects, `z` has no terms and all rows are one group."""

    y: np.ndarray
    weight: np.ndarray  # multiplies the row's log-likelihood
    offset: np.ndarray
    x: np.ndarray  # (coefficient, row)
    z: np.ndarray  # (random term, row)
    starts: np.ndarray  # group g holds rows starts[g] to starts[g + 1]


class Likelihood(NamedTuple):
    """A family at given parameters, as the kernels see it. Valid in this process only."""

    address: int
    constants: np.ndarray  # whatever the family's `row_terms` reads
    scale: float  # multiplies the quadratic approximation
    exact: bool  # whether that quadratic is the likelihood itself


class RowTerms(NamedTuple):
    """Scratch for `evaluate_rows`."""

    eta: np.ndarray
    loglik: np.ndarray
    score: np.ndarray  # the log-likelihood's derivative in eta


def blank_terms(count: int) -> RowTerms:
    """Scratch for up to `count` rows."""
    return RowTerms(np.zeros(count), np.empty(count), np.empty(count))


def compiled(row_terms: Callable[..., int]) -> Any:
    """The C function, compiled if need be."""
    if row_terms not in _compiled:
        with _compiling:  # a second copy would free the first while a kernel runs it
            if row_terms not in _compiled:
                _compiled[row_terms] = c_function(row_terms, _SIGNATURE)
    return _compiled[row_terms]


@inlined
def evaluate_rows(likelihood: Likelihood, y: np.ndarray, count: int, work: RowTerms) -> None:
    """Fill the first `count` log-likelihoods and scores, unweighted, from `y` and `work.eta`."""
    _call(
        likelihood.address,
        (
            y.ctypes.data,
            work.eta.ctypes.data,
            work.loglik.ctypes.data,
            work.score.ctypes.data,
            count,
            likelihood.constants.ctypes.data,
        ),
    )
