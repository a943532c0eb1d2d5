"""The compiler's shortcuts keep a kernel's meaning."""

import gc
import pickle
from typing import NamedTuple

import numpy as np
import pytest

from skdirichlet._numerics import shortcuts
from skdirichlet._numerics.stream import normal
from skdirichlet.regression._model.rows import Likelihood


class Nest(NamedTuple):
    table: np.ndarray
    inner: Likelihood
    count: int


Nest.__module__ = "skdirichlet.tests"  # only the package's own tuples are passed by address


def _weighted(inner, at):
    return inner.constants[at] * inner.scale if inner.exact else 0.0


def _medley(weighted):
    def medley(nest, other, out):
        table, inner, count = nest
        for i in range(-len(table), len(table)):
            for j in range(np.uintp(1), np.uintp(table.shape[1])):
                out[i, j] += table[i, j] * table[-1, np.int8(-1)] + table[i][j] + table.T[j, i]
        for i in range(count, 2):  # empty
            out[i, 0] = 1e9
        for i in range(count, 0, -2):
            out[0, 0] += i
        for i in range(count):
            out[1, 0] += weighted(inner, -i) + weighted(nest.inner, i)
            out[2, 0] += weighted(Likelihood(0, inner.constants, 1.0 * i, True), 1)
            inner = other if i % 2 else nest.inner
        return inner.scale

    return medley


@pytest.mark.parametrize("are_taken", {shortcuts.ARE_TAKEN, False})
@pytest.mark.parametrize("counts_references", [False, True])
def test_a_kernel_does_what_its_python_does(monkeypatch, are_taken, counts_references):
    monkeypatch.setattr(shortcuts, "ARE_TAKEN", are_taken)
    weighted = shortcuts.entry(_weighted, _nrt=counts_references)
    compiled = shortcuts.entry(_medley(weighted), _nrt=counts_references)
    inner, other = (Likelihood(0, np.arange(5.0) + scale, scale, True) for scale in (2.0, 3.0))
    nest = Nest(np.arange(12, dtype=np.int16).reshape(3, 4), inner, 4)
    expected, found = np.zeros((2, 3, 4), np.float32)
    assert compiled(nest, other, found) == _medley(_weighted)(nest, other, expected)
    np.testing.assert_array_equal(found, expected)
    assert weighted(inner, -1) == 12.0
    assert gc.isenabled()


def test_a_kernel_pickles():
    assert pickle.loads(pickle.dumps(normal)) is normal
