"""A user's table, turned into checked arrays and group codes."""

from skdirichlet._table.containers import (
    Layout,
    Random,
    Table,
    columns_beside_fixed,
    reserved_columns,
)
from skdirichlet._table.events import read_events
from skdirichlet._table.fingerprints import fingerprint, match_fingerprints
from skdirichlet._table.labels import factorize_labels
from skdirichlet._table.limits import check_memory
from skdirichlet._table.messages import warn
from skdirichlet._table.outcomes import (
    encode_classes,
    read_binary,
    read_continuous,
    read_counts,
    read_ordinal,
    read_positive,
    read_shares,
    read_successes,
)
from skdirichlet._table.reading import read_new, read_training
from skdirichlet._table.selection import positions_of
from skdirichlet._table.sources import check_alignment, open_table, open_vector
from skdirichlet._table.upgrades import upgrade_layout
from skdirichlet._table.weights import read_weights

__all__ = [
    "Layout",
    "Random",
    "Table",
    "check_alignment",
    "check_memory",
    "columns_beside_fixed",
    "encode_classes",
    "factorize_labels",
    "fingerprint",
    "match_fingerprints",
    "open_table",
    "open_vector",
    "positions_of",
    "read_binary",
    "read_continuous",
    "read_counts",
    "read_events",
    "read_new",
    "read_positive",
    "read_shares",
    "read_ordinal",
    "read_successes",
    "read_training",
    "read_weights",
    "reserved_columns",
    "upgrade_layout",
    "warn",
]
