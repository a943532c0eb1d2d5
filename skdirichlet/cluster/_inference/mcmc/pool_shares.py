"""The update of a pool's shares, through the Chinese restaurant franchise."""

from __future__ import annotations

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import Stream, gamma, uniform
from skdirichlet.cluster._model.pool import SHARE, SHARED, WITHIN, count_fields
from skdirichlet.cluster._model.records import COUNT, END, MASS


@lean_kernel
def count_draws(d: int, pool: np.ndarray, stream: Stream) -> float:
    """Draw how often the clusters took each component from H, into `MASS`; return the total.

    These are the franchise's tables (Teh and others 2006), with Antoniak's (1974) distribution.
    """
    (first, last), total = count_fields(d, pool), 0.0
    for slot in range(1, int(pool[0, END])):
        prior, count = pool[0, WITHIN] * pool[slot, SHARE], 0.0
        for field in range(first, last if pool[slot, COUNT] > 0 else first):
            count += pool[slot, field] > 0
            for earlier in range(1, int(pool[slot, field])):
                count += uniform(stream) * (prior + earlier) < prior
        pool[slot, MASS] = count
        total += count
    return total


@lean_kernel
def draw_shares(pool: np.ndarray, stream: Stream) -> None:
    """After `count_draws`, draw H's weights from their Dirichlet distribution."""
    pool[0, MASS], total = pool[0, SHARED], 0.0
    for slot in range(int(pool[0, END])):
        pool[slot, SHARE] = gamma(stream, pool[slot, MASS]) if pool[slot, MASS] > 0 else 0.0
        total += pool[slot, SHARE]
    for slot in range(int(pool[0, END])):
        pool[slot, SHARE] /= total
