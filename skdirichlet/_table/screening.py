"""Telling real features from ids, dates and numbers that arrived as text."""

import re

import numpy as np
import pandas as pd

from skdirichlet._table.messages import listing, warn
from skdirichlet._table.numeric import date_error, text_error, worst_first

MAX_LEVELS = 100

_NUMBER = re.compile(
    r"""
    (?!\d+(st|nd|rd|th)\b)                  # "2nd" is a category
    [-+\u2212(]?\s*([$€£¥]|[A-Z]{3}\s)?\s*[-+\u2212]?
    (\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?
    ([%‰$€£¥°]|[^\W\d_]{1,8}([/²³][^\W_]{0,4})?|°\s?[CF])?[-)]?
    """,
    re.VERBOSE,
)
_DATE = re.compile(
    r"""
    (\d{4}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](\d\d){1,2} | (19|20)\d\d-\d\d
     | \d\d?[-\s][A-Za-z]{3,9}[-\s,]+\d{2,4} | [A-Za-z]{3,9}\.?\s\d\d?,?\s\d{4}
     | \d\d?:\d\d(:\d\d)?)
    ([T\s].*)?
    """,
    re.VERBOSE,
)
_NO_VALUE = re.compile(
    r"n\.?/?[ad]\.?|nan|null|none|missing|unknown|-?inf|#.+|[-\u2013\u2014.?*]+", re.I
)
_OPEN_ENDED = re.compile(r"\d+\s*(\+|or \w+)|[>≥]=?\s*\d+")
_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|index|rownames|unnamed: \d+)|.*[a-z]I[dD]")


def screen_text(levels: list[str], title: str) -> None:
    """Refuse text that is really dates or numbers."""
    sample = [level.strip() for level in levels[:: 1 + len(levels) // 1000]]
    texts = [text for text in sample if not _NO_VALUE.fullmatch(text)]
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise date_error(title)
    words = [text for text in texts if not _NUMBER.fullmatch(text)]
    n_numbers = len(texts) - len(words)
    if words:
        # "0", "1", "2", "3+" is a category; a few stray words among numbers are not.
        capped = len(texts) <= 12 and all(map(_OPEN_ENDED.fullmatch, words))
        numeric = n_numbers > max(len(words), 2) and not capped
    else:
        numeric = n_numbers > 0
    if numeric:
        raise text_error(
            worst_first(levels),
            title,
            " If the values are categories, say so with astype('category'); if they are "
            "ids, drop the column.",
        )


def screen_levels(levels: np.ndarray, n_rows: float, title: str) -> None:
    """Refuse a category with so many levels that it must be an id."""
    if len(levels) > MAX_LEVELS or len(levels) > max(n_rows / 2, 9):
        raise ValueError(
            f"{title} has {len(levels):,} different values in {n_rows:,.0f} rows "
            f"({listing(levels, 3)}), so it looks like an id rather than a feature. Drop "
            "it, or make it the group_column. To give each value a coefficient all the "
            "same, encode it with OneHotEncoder."
        )


def screen_integers(column: pd.Series, name: str, title: str, n_rows: float) -> None:
    """Warn of integers that number the rows, or whose name says that they are ids."""
    if column.dtype.kind not in "iu" or column.hasnans:
        return
    low, high = int(column.min()), int(column.max())
    counts_rows = low in (0, 1) and 50 <= high - low + 1 == n_rows and column.is_unique
    if counts_rows or (high - low > 1 and _ID_NAME.fullmatch(name)):
        warn(
            f"{title} looks like an id, but is used as a numeric feature. Drop it, or "
            "make it the group_column. If it is a real quantity, say so with "
            "astype(float)."
        )
