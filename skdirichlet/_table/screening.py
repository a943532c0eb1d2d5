"""Telling real features from ids, dates and numbers that arrived as text."""

import re

import numpy as np
import pandas as pd

from skdirichlet._table.messages import listing, warn
from skdirichlet._table.numeric import date_error, text_error, worst_first

MAX_LEVELS = 100  # undeclared text with more is likelier an id or free text than a category
FEW_LEVELS = 15  # a scale or a list of arms seldom has more
_FEWEST_GROUPS = 8  # fewer values are a code or a count, and too few to show a trend
_FAR = 5  # standard errors: a table may have many columns, each a chance of a false alarm
FEW_AMOUNTS = 6  # "5 mg", "10 mg" are a trial's arms; more such labels are measurements
_DECLARE = " If the values are categories, say so with astype('category')."

_DIGITS = r"(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?"
_PLAIN_NUMBER = re.compile(rf"[-+\u2212]?\s*{_DIGITS}")
_NUMBER = re.compile(
    rf"""
    (?!\d+(st|nd|rd|th)\b)                  # "2nd" is a category
    [-+\u2212(]?\s*([$€£¥]|[A-Z]{{3}}\s)?\s*[-+\u2212]?
    {_DIGITS}
    ([%‰$€£¥°]|[^\W\d_]{{1,8}}([/²³][^\W_]{{0,4}})?|°\s?[CF])?[-)]?
    """,
    re.VERBOSE,
)
_MONTH = r"(?i:jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[^\W\d]*\.?"
_WHOLE_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    r"|\d\d?\.?[-\s]?MONTH[-\s,]*\d{2,4}|MONTH\s\d\d?,?\s\d{4})([T\s].*)?".replace("MONTH", _MONTH)
)
_MONTH_OR_TIME = re.compile(r"((19|20)\d\d-\d\d|\d\d?:\d\d(:\d\d)?)([T\s].*)?")
_SEASON = re.compile(r"\d\d(\d\d)-(\d\d)")
_LETTERED = re.compile(r"(\d+)\s?[A-Za-z]")
_NO_VALUE = re.compile(
    r"n\.?/?[ad]\.?|na[nt]|<na>|\\n|null|nil|none|missing|unk(nown)?|refused|declined|dk"
    r"|do(n.?t| not) know|no (answer|data|response)|not (a\w+|known|recorded|reported|stated)"
    r"|-?inf|#[^\d\s].*|[-\u2013\u2014.?*]+",
    re.I,
)
_OPEN_ENDED = re.compile(r"\d+\s*(\+|or \w+)|[>≥]=?\s*\d+")
_PAST_A_LIMIT = re.compile(r"[<>≤≥]=?\s*\d*[.,]\d+")  # a measurement, such as "<0.1"
_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|index|rownames|unnamed: \d+)|.*[a-z]I[dD]")


def screen_text(levels: list[str], counts: np.ndarray, title: str) -> None:
    """Refuse text that is really dates or numbers. `counts` are the rows at each level.

    A few labels, often repeated, are categories unless they are plain numbers or whole dates.
    """
    step = 1 + len(levels) // 1000
    sample = zip(levels[::step], counts[::step], strict=True)
    rows = {text.strip(): n for text, n in sample if not _NO_VALUE.fullmatch(text.strip())}
    texts = list(rows)
    few = len(texts) <= min(FEW_LEVELS, counts.sum() / 2)
    amounts = len(texts) > FEW_AMOUNTS and _share_a_unit(texts)
    dates = [text for text in texts if _WHOLE_DATE.fullmatch(text)]
    if not few and not all(map(_is_season, texts)):
        dates += filter(_MONTH_OR_TIME.fullmatch, texts)
    if 2 * len(dates) > len(texts):
        raise date_error(title, _DECLARE)

    number = _PLAIN_NUMBER if (few and not amounts) or _are_lettered(texts) else _NUMBER
    words = [t for t in texts if not (number.fullmatch(t) or _PAST_A_LIMIT.fullmatch(t))]
    n_numbers = sum(bool(number.fullmatch(text)) for text in texts)
    if words:
        # "0", "1", "2", "3+" is a category; a few stray words among numbers are not.
        capped = len(texts) <= FEW_LEVELS and all(map(_OPEN_ENDED.fullmatch, words))
        stray = not few or all(rows[word] <= 1 for word in words)
        numeric = n_numbers > max(len(words), 2) and stray and not capped
    else:
        numeric = n_numbers > 0
    if numeric:
        raise text_error(
            worst_first(levels), title, _DECLARE + " If they are ids, drop the column."
        )


def screen_levels(levels: np.ndarray, n_rows: float, title: str, declared: bool) -> None:
    """Refuse text with so many levels that it must be an id. A declared category only warns."""
    sparse = len(levels) > max(n_rows / 2, 9)
    found = (
        f"{title} has {len(levels):,} different values in {n_rows:,.0f} rows "
        f"({listing(levels, 3)}), so it looks like an id rather than a feature."
    )
    if not declared and (sparse or len(levels) > MAX_LEVELS):
        raise ValueError(
            f"{found} Drop it, or make it the group_column. To give each value a coefficient all "
            "the same, declare it with astype('category')."
        )
    if sparse:
        warn(f"{found} Each gets a coefficient, as declared. It may be better as the group_column.")


def screen_integers(column: pd.Series, name: str, title: str, n_rows: float) -> None:
    """Warn of integers that number the rows, or whose name says that they are ids."""
    if column.dtype.kind not in "iu" or column.hasnans:
        return
    integers = column.to_numpy()
    low, high = int(integers.min()), int(integers.max())
    counts_rows = low in (0, 1) and 50 <= high - low + 1 == n_rows and column.is_unique
    if counts_rows or (high - low > 1 and _ID_NAME.fullmatch(name)):
        warn(
            f"{title} looks like an id, but is used as a numeric feature. Drop it, or "
            "make it the group_column. If it is a real quantity, say so with "
            "astype(float)."
        )


def screen_for_groups(values: np.ndarray, names: list[str], ranks: np.ndarray) -> None:
    """In a table with no groups, warn of a whole-number feature that acts as their labels.

    The outcome's mean rank is a smooth function of a quantity, but jumps from label to label. So
    its second differences over the values are held to what chance would give.
    """
    for column, name in zip(values.T, names, strict=True):
        if column[0] % 1 or np.ptp(column) < _FEWEST_GROUPS - 1 or (column % 1).any():
            continue
        _, codes, sizes = np.unique(column, return_inverse=True, return_counts=True)
        if not _FEWEST_GROUPS <= len(sizes) <= len(column) / 2:
            continue
        means = np.bincount(codes, ranks) / sizes
        noise = np.sum((ranks - means[codes]) ** 2) / (len(column) - len(sizes))
        jumps = np.diff(means, 2) ** 2 / np.convolve(1 / sizes, [1, 4, 1], "valid")
        # By chance their mean is `noise`, with a variance of 35 / 9 of its square over their count.
        if jumps.mean() > noise * (1 + _FAR * np.sqrt(35 / 9 / len(jumps))):
            warn(
                f"{name!r} is used as a number, and no groups were given, so each row has an "
                f"effect of its own. But the outcome jumps between its {len(sizes):,} values as it "
                "would between groups. If they are labels, make it the group_column, or write "
                f"(1 | {name}) in a formula. For no effects at all, set random_effects=None."
            )


def _is_season(text: str) -> bool:
    """Tell "2019-20" from a year and month."""
    years = _SEASON.fullmatch(text)
    return years is not None and (int(years[1]) + 1) % 100 == int(years[2])


def _share_a_unit(texts: list[str]) -> bool:
    units = {re.sub(rf"{_DIGITS}|[-\s]", "", text) for text in texts}
    return len(units) == 1 and all(map(_NUMBER.fullmatch, texts))


def _are_lettered(texts: list[str]) -> bool:
    """Tell "7A", "7B", "8A", where most numbers come with several letters, from a unit."""
    numbers = [match[1] for text in texts if (match := _LETTERED.fullmatch(text))]
    return len(numbers) > max(len(texts) / 2, 1.5 * len(set(numbers)))
