"""How often each update of a mixture is made, and how hard it tries."""

from __future__ import annotations

from typing import NamedTuple

from skdirichlet._numerics.compile import inlined
from skdirichlet._numerics.stream import Stream, uniform

SCAN, JUMP, ALLOCATION = range(3)


class Tuning(NamedTuple):
    """Kernels are given it as an argument, so that tests can make every move run on few rows."""

    jump_share: float = 0.45  # of the updates: reversible jumps
    allocation_share: float = 0.25  # sequentially allocated splits and merges; the rest are scans
    least: float = 4.0  # a lighter component would too often be left empty by the jumps
    fewest_rows: float = 40.0  # for the jumps
    fewest_tries: float = 24.0
    most_tries: float = 120.0
    tries_a_node: float = 4.0  # times the rows that a node stands for
    rows_to_bin: float = 80.0  # fewer rows are their own nodes
    coarseness: float = 8.0  # a bin's rows times its squared width, in variances


TUNING = Tuning()


@inlined
def choose_update(tuning: Tuning, d: int, n_rows: int, stream: Stream) -> int:
    """The kind of the next update. On a line, the jumps do most of the allocations' work."""
    u, binned = uniform(stream), d == 1 and n_rows >= tuning.rows_to_bin
    if u < tuning.jump_share and n_rows >= tuning.fewest_rows:
        return JUMP
    return ALLOCATION if u > 1 - tuning.allocation_share * (0.3 if binned else 1.0) else SCAN


@inlined
def count_tries(tuning: Tuning, n_rows: int, n_nodes: int) -> int:
    """Jumps in one update: about as much work as the passes over the rows that it needs."""
    wanted = tuning.tries_a_node * n_rows / n_nodes
    return int(min(max(wanted, tuning.fewest_tries), tuning.most_tries))
