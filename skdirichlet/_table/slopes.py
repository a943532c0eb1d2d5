"""Random slopes: those that are columns of the fixed part, and those the data cannot identify."""

import numpy as np

from skdirichlet._table.containers import Layout, Random, Table
from skdirichlet._table.messages import listing, warn

_ROUNDING = 1e-12  # a smaller share of a column's variance than this is rounding error


def slopes_among_fixed(layout: Layout, columns: list[int]) -> Random:
    """Describe a random intercept with correlated slopes on these columns of `Table.values`."""
    margins = layout["margins"]
    return {
        "has_intercept": True,
        "names": [layout["names"][j] for j in columns],
        "blocks": [list(range(1 + len(columns)))],
        "fixed": list(columns),
        "margins": [[at for at, k in enumerate(columns) if k in margins[j]] for j in columns],
    }


def copy_slopes(values: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
    """Return `Table.slopes`, where each slope is a column of the fixed part."""
    return tuple(values.take(random["fixed"], axis=1) for random in layout["random"])


def screen_slopes(table: Table, layout: Layout, weights: np.ndarray | None, noisy: bool) -> None:
    """Warn of slopes whose variances the data cannot tell. `noisy`: the noise's is learned too."""
    names = [layout["group_name"] or "groups", *(factor["name"] for factor in layout["others"])]
    factors = zip(names, layout["random"], table.slopes, [table.codes, *table.other_codes])  # noqa: B905
    for name, random, slopes, codes in factors:
        if not random["names"] or codes[0] < 0:
            continue
        n_terms = random["has_intercept"] + len(random["names"])
        if (tied := _tied(slopes, codes, random["has_intercept"])).any():
            which = listing(np.array(random["names"], dtype=object)[tied])
            if tied.sum() > 1:
                which = f"A combination of {which}"
            warn(
                f"{which} is constant within each group of {name!r}, so the data cannot tell its "
                "random slope from a random intercept, and the priors divide the variance between "
                "them. Take it out of that factor's slopes. For a category that does vary within "
                "groups, write a single bar, not ||."
            )
        elif noisy and n_terms > 1 and np.bincount(codes, weights).max() <= n_terms:
            warn(
                f"No group of {name!r} has more rows than its {n_terms} effects, so the data can "
                f"hardly tell the random slope(s) on {listing(random['names'])} from the noise, "
                "and the priors divide the variance between them. Use fewer slopes."
            )


def _tied(slopes: np.ndarray, codes: np.ndarray, has_intercept: bool) -> np.ndarray:
    """Flag the slopes that enter a combination which is constant within every group."""
    member = np.empty(codes.max() + 1, dtype=np.intp)
    member[codes] = np.arange(len(codes))
    overall = slopes - slopes[0]
    within = slopes - slopes[member][codes]
    sizes = np.sqrt(np.einsum("ij,ij->j", overall, overall))
    sizes[sizes == 0] = 1.0

    def constant(gaps: np.ndarray) -> np.ndarray:
        """The projection onto the combinations in which these gaps vanish."""
        variances, directions = np.linalg.eigh(gaps.T @ gaps / np.outer(sizes, sizes))
        null = directions[:, variances < _ROUNDING]
        return null @ null.T

    tied = constant(within)
    if not has_intercept and round(np.trace(everywhere := constant(overall))) == 1:
        tied -= everywhere  # a category's levels in full stand in for the intercept
    return np.diag(tied) > np.sqrt(_ROUNDING)
