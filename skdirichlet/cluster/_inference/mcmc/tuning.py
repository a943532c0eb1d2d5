"""How often each update of a mixture is made, and how hard it tries."""

from __future__ import annotations

from typing import NamedTuple

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.stream import Stream, uniform
from skdirichlet.cluster._model.records import NORMAL, Base

SCAN, JUMP, ALLOCATION, SHARES = range(4)


class Tuning(NamedTuple):
    """Set for effective draws a second. Tests pass another, to make every move run on few rows."""

    jump_share: float = 0.45  # of the updates: reversible jumps
    allocation_share: float = 0.25  # sequentially allocated splits and merges; the rest are scans
    shares_share: float = 0.2  # of a pool's, before those: its shares
    least: float = 4.0  # a lighter component would too often be left empty by the jumps
    fewest_rows: float = 40.0  # for the jumps; scans mix fewer well enough
    fewest_tries: float = 24.0  # fewer would not repay the passes over the rows
    most_tries: float = 120.0  # more would only repeat what the nodes can say
    tries_a_node: float = 4.0  # times the rows that a node stands for
    rows_to_bin: float = 80.0  # fewer rows are their own nodes
    coarseness: float = 8.0  # a bin's rows times its squared width, in variances


TUNING = Tuning()


@inlined
def choose_update(tuning: Tuning, base: Base, n_rows: int, pooled: bool, stream: Stream) -> int:
    """The kind of the next update. On a line, the jumps do most of the allocations' work."""
    if pooled and uniform(stream) < tuning.shares_share:
        return SHARES
    u, binned = (
        uniform(stream),
        base.family == NORMAL and base.d == 1 and n_rows >= tuning.rows_to_bin,
    )
    if u < tuning.jump_share and n_rows >= tuning.fewest_rows and base.family == NORMAL:
        return JUMP
    return ALLOCATION if u > 1 - tuning.allocation_share * (0.3 if binned else 1.0) else SCAN


@inlined
def count_tries(tuning: Tuning, n_rows: int, n_nodes: int) -> int:
    """Jumps in one update: about as much work as the passes over the rows that it needs."""
    wanted = tuning.tries_a_node * n_rows / n_nodes
    return int(min(max(wanted, tuning.fewest_tries), tuning.most_tries))
