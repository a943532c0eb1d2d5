"""Whether two models saw the same outcome on the same rows, without keeping the data.

Sums of hashes identify the outcome's values in any order. That is not enough for a
binary outcome, whose values say only how many rows are positive. So each feature, and
the grouping, leaves a *witness*: a summary of how it pairs with the outcome that no
order of the rows, change of units or relabelling alters.
"""

import hashlib
from typing import Any, Literal

import numpy as np

from skdirichlet._table.containers import Table

Match = Literal["same", "size", "outcome", "rows", "unsure"]


def fingerprint(outcome: np.ndarray, table: Table) -> dict[str, Any]:
    """Summarise an outcome of shape (n,) or (n, d) and its rows in plain values."""
    hashes = _hash_rows(outcome)
    weights = (hashes >> np.uint64(11)) / 2.0**53
    witnesses = []
    if np.ptp(weights) > 0:
        weights = (weights - weights.mean()) / weights.std()
        columns = [*table.values.T, table.offset]
        witnesses = [w for column in columns if (w := _witness(column, weights))]
    two_valued = _is_two_valued(hashes)
    run_lengths = np.diff(np.flatnonzero(hashes[1:] != hashes[:-1]))
    return {
        "n_rows": len(hashes),
        "values": int(hashes.sum()),
        "sequence": hashlib.sha256(hashes.astype("<u8").tobytes()).hexdigest(),
        "two_valued": two_valued,
        # Sorted or alternating classes look the same in any balanced sample.
        "patterned": two_valued and len(np.unique(run_lengths)) <= 2,
        "witnesses": witnesses,
        "grouping": _grouping_witness(table.codes, hashes),
    }


def match_fingerprints(a: dict[str, Any], b: dict[str, Any]) -> Match:
    """Compare two fingerprints.

    Returns
    -------
    str
        "same"; "size" if the row counts differ; "outcome" if the outcome's values do;
        "rows" if the same values come in another order and nothing shows the rows to
        be the same; "unsure" if their order is the same but proves nothing.
    """
    if a["n_rows"] != b["n_rows"]:
        return "size"
    if a["values"] != b["values"]:
        return "outcome"
    if a["sequence"] != b["sequence"]:
        return "same" if _witnesses_agree(a, b) else "rows"
    if a["patterned"] and a["witnesses"] and b["witnesses"]:
        return "same" if _witnesses_agree(a, b) else "unsure"
    return "same"


def _witnesses_agree(a: dict[str, Any], b: dict[str, Any]) -> bool:
    """Ask for one match that cannot be chance, or else for every possible match."""
    fewer, more = sorted([a["witnesses"], b["witnesses"]], key=len)
    others = np.array([witness["moments"] for witness in more])
    matches = [
        bool((np.abs(others - witness["moments"]).max(axis=1) < 1e-6).any()) for witness in fewer
    ]
    if any(m and not w["two_valued"] for m, w in zip(matches, fewer, strict=True)):
        return True
    if a["grouping"] is not None and b["grouping"] is not None:
        matches.append(a["grouping"] == b["grouping"])
    return any(matches) and (all(matches) or not a["two_valued"])


def _witness(column: np.ndarray, weights: np.ndarray) -> dict[str, Any] | None:
    """Return the weighted moments of a standardised column, unless it is constant."""
    z = column - column[0]
    spread = z.std()
    if spread == 0:
        return None
    two_valued = _is_two_valued(z)
    z -= z.mean()
    z /= spread
    term, moments = weights * z, []
    for _ in range(3):
        moments.append(float(term.mean()))
        term *= z
    return {"moments": moments, "two_valued": two_valued}


def _grouping_witness(codes: np.ndarray, hashes: np.ndarray) -> int | None:
    """Hash the groups' outcomes, unless there is one group or one row in each."""
    n_groups = int(codes.max()) + 1
    if n_groups <= 1 or n_groups == len(codes):
        return None
    totals = np.zeros(n_groups, dtype=np.uint64)
    np.add.at(totals, codes, hashes)
    return int(_mix(totals).sum())


def _is_two_valued(values: np.ndarray) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def _hash_rows(outcome: np.ndarray) -> np.ndarray:
    """Hash each row, whatever the order of the outcome's columns."""
    matrix = np.asarray(outcome, dtype=np.float64).reshape(len(outcome), -1)
    # Adding zero turns -0.0 into 0.0.
    columns = [_mix((column + 0.0).view(np.uint64)) for column in matrix.T]
    hashes = np.zeros(len(matrix), dtype=np.uint64)
    for column in sorted(columns, key=lambda column: int(column.sum())):
        hashes = _mix(hashes + column)
    return hashes


def _mix(words: np.ndarray) -> np.ndarray:
    """Scramble 64-bit words by SplitMix64 (Steele, Lea and Flood 2014).

    Stored fingerprints depend on it, so it cannot be a library's changeable hash.
    """
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
