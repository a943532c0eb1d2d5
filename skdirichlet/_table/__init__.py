"""A user's table, turned into checked arrays and group codes."""

from skdirichlet._table.containers import Layout, Table
from skdirichlet._table.fingerprints import fingerprint, match_fingerprints
from skdirichlet._table.labels import factorize_labels
from skdirichlet._table.limits import check_memory
from skdirichlet._table.messages import warn
from skdirichlet._table.outcomes import (
    encode_binary,
    read_binary,
    read_continuous,
    read_counts,
)
from skdirichlet._table.reading import read_new, read_training
from skdirichlet._table.selection import positions_of

__all__ = [
    "Layout",
    "Table",
    "check_memory",
    "encode_binary",
    "factorize_labels",
    "fingerprint",
    "match_fingerprints",
    "positions_of",
    "read_binary",
    "read_continuous",
    "read_counts",
    "read_new",
    "read_training",
    "warn",
]
