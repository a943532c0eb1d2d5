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

Match = Literal["same", "size", "outcome", "rows", "weights", "trials", "entry", "unsure"]


def fingerprint(
    outcome: np.ndarray, table: Table, weights: np.ndarray | None = None
) -> dict[str, Any]:
    """Summarise an outcome of shape (n,) or (n, d) and its rows in plain values.

    Whole `weights` give the sums and witnesses of the table with its rows repeated.
    """
    hashes = _hash_rows(outcome)
    counts = np.ones(len(hashes)) if weights is None else weights
    total, shares = counts.sum(), counts / counts.sum()
    scores = (hashes >> np.uint64(11)) / 2.0**53
    witnesses = []
    if np.ptp(scores) > 0:
        scores = _standardise(scores, shares) * shares
        columns = [*table.values.T, table.offset]
        witnesses = [w for column in columns if (w := _witness(column, scores, shares))]
    two_valued = _is_two_valued(hashes)
    run_lengths = np.diff(np.flatnonzero(hashes[1:] != hashes[:-1]))
    repeated = _repeat(hashes, counts)
    in_order = hashes if weights is None else _mix(hashes + weights.view(np.uint64))
    mark = {
        "n_rows": round(total),
        "values": int(repeated.sum()),
        "sequence": hashlib.sha256(in_order.astype("<u8").tobytes()).hexdigest(),
        "two_valued": two_valued,
        # Sorted or alternating classes look the same in any balanced sample.
        "patterned": two_valued and len(np.unique(run_lengths)) <= 2 and np.ptp(counts).item() == 0,
        "witnesses": witnesses,
        "grouping": _grouping_witness(table.codes, repeated, total),
    }
    if weights is not None:
        mark["weighted"] = True
    for name, column in (("trials", table.trials), ("entry", table.entry)):
        if column is not None and column.any():
            mark[name] = int(_repeat(_mix(hashes + column.view(np.uint64)), counts).sum())
    return mark


def mark_groups(
    outcome: np.ndarray, table: Table, weights: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Return (group, 2) sums, of its outcomes' hashes and of its features, that tell its rows."""
    scores = 1 + (_hash_rows(outcome) >> np.uint64(11)) / 2.0**53
    features = table.values @ np.sqrt(np.arange(table.values.shape[1]) + np.pi)
    return np.column_stack([np.bincount(codes, weights * each) for each in (scores, features)])


def match_fingerprints(a: dict[str, Any], b: dict[str, Any]) -> Match:
    """Compare two fingerprints.

    Returns
    -------
    str
        "same"; "size" if the row counts differ; "outcome" if the outcome's values do;
        "rows" if the same values come in another order and nothing shows the rows to
        be the same; "weights" for any of those three if either fit was weighted; "trials" or
        "entry" if those differ; "unsure" if the values' order is the same but proves nothing.
    """
    match = _match_rows(a, b)
    if match not in ("same", "unsure"):
        return "weights" if "weighted" in a or "weighted" in b else match
    if a.get("entry") != b.get("entry"):
        return "entry"
    return "trials" if "trials" in a and "trials" in b and a["trials"] != b["trials"] else match


def _match_rows(a: dict[str, Any], b: dict[str, Any]) -> Match:
    if a["n_rows"] != b["n_rows"]:
        return "size"
    if a["values"] != b["values"]:
        return "outcome"
    if any(not mark["witnesses"] and mark["grouping"] is None for mark in (a, b)):
        return "same"  # a model with no features or groups sees only the values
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


def _witness(column: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> dict[str, Any] | None:
    """Return a standardised column's moments, weighted by the scores, unless it is constant."""
    z = column - column[0]
    if not z.any():
        return None
    two_valued = _is_two_valued(z)
    z = _standardise(z, shares)
    term, moments = scores * z, []
    for _ in range(3):
        moments.append(float(term.sum()))
        term *= z
    return {"moments": moments, "two_valued": two_valued}


def _standardise(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    centred = values - shares @ values
    return centred / np.sqrt(shares @ centred**2)


def _repeat(hashes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return what each row adds to a sum of hashes: its own, `counts` times over."""
    whole = (counts == np.round(counts)) & (counts < 2.0**63)
    times = np.where(whole, counts, 0).astype(np.uint64)
    return np.where(whole, hashes * times, _mix(hashes + counts.view(np.uint64)))


def _grouping_witness(codes: np.ndarray, hashes: np.ndarray, n_rows: float) -> int | None:
    """Hash the groups' outcomes, unless there is one group or one row in each."""
    n_groups = int(codes.max()) + 1
    if n_groups <= 1 or n_groups == n_rows:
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
