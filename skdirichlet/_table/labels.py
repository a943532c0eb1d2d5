"""Labels of groups, categories and classes, in one plain form whatever their dtype."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.messages import listing, warn

_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_WHOLE = re.compile(r"(?<=\d)\.0(?=[,)\]])")


def factorize_labels(
    labels: pd.Series | np.ndarray, title: str = "groups"
) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct labels in sorted order.

    Returns
    -------
    codes : ndarray of shape (n_rows,)
        Each row's index into `levels`, or -1 where its label is missing or blank.
    levels : ndarray
        The labels that occur, holding nothing of pandas: numbers, booleans, NumPy
        dates (in UTC, if they had a time zone) or Python strings.
    """
    try:
        codes, distinct = pd.factorize(_unwrapped(labels))
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"{title} holds lists, dicts or the like, but each entry of the argument "
            "must be a string or a number. Unpack it into plain columns."
        ) from error
    if isinstance(distinct, pd.Categorical):
        distinct = distinct.categories.take(distinct.codes)
    array = np.asarray(distinct)
    if array.dtype.kind in "biuf":
        levels, order = np.unique(array, return_inverse=True)
        order = order.astype(np.intp, copy=False)
        if array.dtype.kind == "f" and len(levels) and np.isnan(levels[-1]):
            levels, order = levels[:-1], np.where(np.isnan(array), -1, order)
    elif set(map(type, texts := array.tolist())) == {str} and all(map(str.strip, texts)):
        ranked = sorted(range(len(texts)), key=texts.__getitem__)
        levels, order = array[ranked].astype(object, copy=False), np.argsort(ranked)
    else:
        plain = [_plain(label) for label in array]
        ordered = sorted(set(plain) - {None}, key=lambda v: (kind_of(v), v))
        rank = {label: code for code, label in enumerate(ordered)}
        order = np.array([rank.get(label, -1) for label in plain], dtype=np.intp)
        levels = _pack(ordered)
    return np.append(order, -1)[codes], levels


def match_labels(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Find each label among the known ones, or give -1. The number 3.0 matches 3."""
    wanted, offered = comparable(labels), comparable(known)
    if np.float32 in (labels.dtype, known.dtype):  # its 0.1 is not float64's
        wanted, offered = (
            [float(np.float32(v)) if isinstance(v, float) and v % 1 else v for v in side]
            for side in (wanted, offered)
        )
    index = {label: code for code, label in enumerate(offered)}
    found = np.array([index.get(label, -1) for label in wanted], dtype=np.intp)
    if known.dtype == object and (found < 0).any():
        index = {_by_value(label): code for code, label in enumerate(offered)}
        found[found < 0] = [index.get(_by_value(wanted[i]), -1) for i in np.flatnonzero(found < 0)]
    return found


def declared_levels(column: pd.Series, title: str) -> np.ndarray:
    """Return all of a categorical's levels, in the order in which they were declared."""
    codes, levels = factorize_labels(column.dtype.categories.to_flat_index(), title)
    return levels[pd.unique(codes[codes >= 0])]


def comparable(levels: np.ndarray) -> list[Any]:
    """Turn levels into Python values that are equal when they mean the same."""
    if levels.dtype.kind in "mM":
        return list(pd.Index(levels))
    return list(levels.tolist())


def kind_of(label: object) -> str:
    """Name the kind of a plain label: only labels of one kind can be ordered."""
    if isinstance(label, str):
        return "text"
    if isinstance(label, datetime.date):
        return "dates"
    return "durations" if isinstance(label, datetime.timedelta) else "numbers"


def check_one_kind(levels: np.ndarray, title: str) -> None:
    """Refuse labels such as [1, "1", "a"], which may or may not name the same things."""
    if levels.dtype != object or len(set(map(type, levels))) == 1:
        return
    examples = {kind_of(label): label for label in levels}
    if len(examples) > 1:
        raise ValueError(
            f"{title} mixes {' and '.join(examples)}, such as "
            f"{listing(examples.values())}. Give all its labels one type, as with "
            "astype(str)."
        )


def warn_of_lookalikes(labels: Iterable[object], title: str) -> None:
    """Warn of distinct labels that are probably one label, typed in two ways."""
    texts = [label for label in labels if isinstance(label, str)]
    if len(set(folded := list(map(fold, texts)))) < len(texts):
        spellings: dict[str, list[str]] = {}
        for key, label in zip(folded, texts, strict=True):
            spellings.setdefault(key, []).append(label)
        clashes = [same for same in spellings.values() if len(same) > 1]
        others = f" (and {len(clashes) - 1:,} more such sets)" * (len(clashes) > 1)
        warn(
            f"{title} has labels that differ only by case or spaces, or by a stray character: "
            f"{listing(clashes[0])}{others}. They are kept apart. If they mean the same, "
            "clean them first, as with .str.normalize('NFKC').str.strip().str.lower(). If not, "
            "declare them with astype('category')."
        )


def fold(text: str) -> str:
    """Remove case, spaces, a final full stop, and differences that do not show on a screen."""
    if not (text.isascii() and text.isprintable()):
        text = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", text)))
    return text.replace(" ", "").removesuffix(".").casefold()


def _unwrapped(labels: pd.Series | np.ndarray) -> Any:
    """Factorizing a Series would build an index of the result, which takes as long again."""
    if not isinstance(labels, pd.Series | pd.Index):
        return labels
    return labels.to_numpy() if isinstance(labels.dtype, np.dtype) else labels.array


def _plain(label: Any) -> Any:
    """Return a string, number, Timestamp or Timedelta, or None for no label."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, str):
        return str.__str__(label) if label.strip() else None
    if isinstance(label, (datetime.date, np.datetime64)):
        moment = pd.Timestamp(label)
        return moment if moment.tz is None else moment.tz_convert(None)
    if isinstance(label, (datetime.timedelta, np.timedelta64)):
        return pd.Timedelta(label)
    if isinstance(label, (float, np.floating, Decimal)):
        if label != label:
            return None
        whole = isinstance(label, Decimal) and label.is_finite() and label == int(label)
        return int(label) if whole else float(label)
    if isinstance(label, (int, np.integer, np.bool_)):
        return label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return str(_plain_parts(label))
    if isinstance(label, frozenset):
        return f"frozenset({{{', '.join(sorted(map(repr, _plain_parts(label))))}}})"
    return str(label)  # periods, intervals, UUIDs and the like


def _plain_parts(label: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(
        _plain_parts(part) if isinstance(part, tuple) else None if pd.isna(part) else _plain(part)
        for part in label
    )


def _by_value(label: Any) -> Any:
    """Give one spelling to tuples and intervals that are equal, but hold other types of number."""
    if not (isinstance(label, str) and label.startswith(("(", "["))):
        return label
    label = _WHOLE.sub("", _NUMPY_SCALAR.sub(r"\1", label))
    return re.sub(r"(?<=[( ])(np\.)?(True|False)_?(?=[,)])", lambda m: "01"[m[2] == "True"], label)


def _pack(labels: list[Any]) -> np.ndarray:
    """Put plain labels in the narrowest array that holds them exactly."""
    kinds = {kind_of(label) for label in labels}
    if kinds in ({"dates"}, {"durations"}):
        return np.asarray(pd.Index(labels))
    if kinds == {"numbers"}:
        packed = np.array(labels)
        # NumPy makes floats of [0.5, 2**60], and even of [-1, 2**63].
        if packed.dtype.kind != "f" or all(isinstance(v, float) or abs(v) < 2**53 for v in labels):
            return packed
    return np.array(labels, dtype=object)
