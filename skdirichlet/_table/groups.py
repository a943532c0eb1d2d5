"""Which group each row belongs to."""

from collections.abc import Sequence
from itertools import combinations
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

Parts = Sequence[tuple[pd.Series, str]]  # a factor's columns, each with its title for messages


def learn_groups(parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """Return the training rows' codes, and the sorted labels that they index."""
    factorized = [_factorize(column, title) for column, title in parts]
    for (column, title), (codes, groups) in zip(parts, factorized, strict=True):
        if codes.min() < 0:
            raise ValueError(
                f"{title} has a missing group label (NaN, None or blank) in "
                f"{which_rows(codes < 0)}. Every row needs a group in fit: drop those "
                "rows, or give them a label."
            )
        check_one_kind(groups, title)
        if groups.dtype == object and not isinstance(column.dtype, pd.CategoricalDtype):
            warn_of_lookalikes(groups, title)
    return _combine(factorized)


def match_groups(parts: Parts, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return new rows' codes among the fitted groups, and the rows' own labels."""
    own_codes, levels = _combine([_factorize(column, title) for column, title in parts])
    found = match_labels(levels, groups)
    if (found < 0).any():
        title = " with ".join(title for _, title in parts)
        _check_unseen(comparable(levels[found < 0]), comparable(groups), title)
    if own_codes.min() < 0:
        levels = np.array([*comparable(levels), None], dtype=object)
    return np.append(found, -1)[own_codes], levels[own_codes]


def check_same_grouping(parts: Parts, groups: pd.Series) -> None:
    """Allow `groups=` beside `group_column`, as routing sends it, if the two agree."""
    codes = _combine([factorize_labels(column, title) for column, title in parts])[0]
    if not _same_partition(codes, factorize_labels(groups)[0]):
        raise ValueError(
            f"{' with '.join(title for _, title in parts)} is the group_column, but groups= was "
            "given too, and it groups the rows differently. Use one of them. If groups= is meant "
            "for a splitter only, call set_fit_request(groups=False) and "
            "set_score_request(groups=False) on the estimator."
        )


def screen_factors(factors: list[tuple[str, np.ndarray]]) -> None:
    """Warn of factors, given by name and codes, whose variances the data cannot tell."""
    for name, codes in factors:
        if codes.max() == 0:
            warn(
                f"The factor {name!r} has only one level, so its effect cannot be told from the "
                "intercept, and its variance is the prior's. Leave it out."
            )
    for (first, a), (second, b) in combinations(factors, 2):
        if a.max() == b.max() > 0 and _same_partition(a, b):
            warn(
                f"The factors {first!r} and {second!r} group the rows identically, so only the "
                "sum of their effects is learned, and the priors divide it. Leave one out."
            )


def screen_position(groups: np.ndarray, title: str, parameter: str) -> None:
    """Warn if the labels at a position look like a feature that a transformer has moved there."""
    if groups.dtype.kind == "f" and ((groups % 1).any() or groups.tolist() == [0, 1]):
        warn(
            f"{title}, which {parameter} gives by position, holds {listing(groups, 3)}. Those look "
            "like a scaled or encoded feature, not like group labels. A ColumnTransformer moves "
            "the columns that it changes to the front: name the column instead, and keep the "
            "names with set_output(transform='pandas')."
        )


def _same_partition(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])


def _combine(factorized: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Cross several columns' codes and levels into one factor, with labels such as "north:3"."""
    if len(factorized) == 1:
        return factorized[0]
    complete = np.all([codes >= 0 for codes, _ in factorized], axis=0)
    joint = np.zeros(np.count_nonzero(complete), dtype=np.intp)
    for codes, levels in factorized:
        _, first, joint = np.unique(
            joint * len(levels) + codes[complete], return_index=True, return_inverse=True
        )
    spelled = [_spell(levels)[codes[complete][first]] for codes, levels in factorized]
    combined = np.full(len(complete), -1, dtype=np.intp)
    combined[complete] = joint
    return combined, np.array([":".join(row) for row in zip(*spelled, strict=True)], dtype=object)


def _spell(levels: np.ndarray) -> np.ndarray:
    """Write levels so that equal ones read alike, and no two combinations of them do."""
    texts = []
    for level in levels if levels.dtype.kind == "f" else comparable(levels):
        whole = isinstance(level, (bool, float, np.floating)) and float(level).is_integer()
        text = str(int(level) if whole else level)
        if kind_of(level) == "dates":
            text = text.removesuffix(" 00:00:00")
        texts.append(repr(text) if ":" in text or text[0] in "'\"" else text)
    return np.array(texts, dtype=object)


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
    spelled = {_loosely(label): label for label in groups if isinstance(label, str)}
    near = [label for label in unseen if isinstance(label, str) and _loosely(label) in spelled]
    if near:
        warn(
            f"{title} has {len(near):,} label(s) that differ only by case or spaces from "
            f"a fitted group, such as {near[0]!r} and {spelled[_loosely(near[0])]!r}. They "
            "are treated as new groups. If they are not, spell and type them as in fit."
        )


def _loosely(label: str) -> str:
    """Fold a label, and in a tuple let the text '1' pass for the number."""
    return fold(label.replace("'", "") if label.startswith("(") else label)


def _as_written(label: Any) -> Any:
    """Reduce a label to what it would be after a trip through a text file."""
    text = str(label).strip()
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return text.replace("T", " ").removesuffix(" 00:00:00")
