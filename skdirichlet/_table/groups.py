"""Which group each row belongs to."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.labels import (
    check_one_kind,
    comparable,
    factorize_labels,
    fold,
    kind_of,
    match_labels,
    warn_of_lookalikes,
)
from skdirichlet._table.messages import listing, warn, which_rows


def learn_groups(column: pd.Series, title: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the training rows' codes, and the sorted labels that they index."""
    codes, groups = _factorize(column, title)
    if codes.min() < 0:
        raise ValueError(
            f"{title} has a missing group label (NaN, None or blank) in "
            f"{which_rows(codes < 0)}. Every row needs a group in fit: drop those "
            "rows, or give them a label."
        )
    check_one_kind(groups, title)
    if groups.dtype == object:
        warn_of_lookalikes(groups, title)
    return codes, groups


def match_groups(
    column: pd.Series, title: str, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return new rows' codes among the fitted groups, and the rows' own labels."""
    own_codes, levels = _factorize(column, title)
    found = match_labels(levels, groups)
    if (found < 0).any():
        _check_unseen(comparable(levels[found < 0]), comparable(groups), title)
    if own_codes.min() < 0:
        levels = np.array([*comparable(levels), None], dtype=object)
    return np.append(found, -1)[own_codes], levels[own_codes]


def check_same_grouping(column: pd.Series, groups: pd.Series, title: str) -> None:
    """Allow `groups=` beside `group_column`, as routing sends it, if the two agree."""
    first, second = (pd.factorize(labels)[0] for labels in (column, groups))
    if not np.array_equal(first, second):
        raise ValueError(
            f"{title} is the group_column, but groups= was given too, and it groups "
            "the rows differently. Use one of them. If groups= is meant "
            "for a splitter only, call set_fit_request(groups=False) and "
            "set_score_request(groups=False) on the estimator."
        )


def _factorize(column: pd.Series, title: str) -> tuple[np.ndarray, np.ndarray]:
    codes, levels = factorize_labels(column, title)
    if levels.dtype.kind == "f":
        inexact = np.abs(levels) >= 2.0 ** (np.finfo(levels.dtype).nmant + 1)
        if inexact.any():
            raise ValueError(
                f"{title} has labels such as {levels[inexact][0]}, too large for "
                f"{levels.dtype} to hold exactly, so different groups may have merged. "
                "Keep the ids as text or integers (dtype 'Int64' allows missing ones) "
                "from the moment they are read."
            )
    return codes, levels


def _check_unseen(unseen: list[Any], groups: list[Any], title: str) -> None:
    """Catch labels that look new only because their type or spelling changed."""
    fitted_kind = kind_of(groups[0])
    if all(kind_of(label) == fitted_kind != "text" for label in unseen):
        return
    retyped = [label for label in unseen if kind_of(label) != fitted_kind]
    if retyped:
        known = {_as_written(label): label for label in groups}
        for label in retyped:
            if _as_written(label) in known:
                raise ValueError(
                    f"{title} has the label {listing([label])} among "
                    f"{kind_of(label)}, but in fit the groups were {fitted_kind}, such "
                    f"as {listing([known[_as_written(label)]])}. Convert the labels to "
                    "the type that they had in fit."
                )
    spelled = {fold(label): label for label in groups if isinstance(label, str)}
    near = [label for label in unseen if isinstance(label, str) and fold(label) in spelled]
    if near:
        warn(
            f"{title} has {len(near):,} label(s) that differ only by case or spaces from "
            f"a fitted group, such as {near[0]!r} and {spelled[fold(near[0])]!r}. They "
            "are treated as new groups. If they are not, spell them as in fit."
        )


def _as_written(label: Any) -> Any:
    """Reduce a label to what it would be after a trip through a text file."""
    text = str(label).strip()
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return text.replace("T", " ").removesuffix(" 00:00:00")
