"""What reading a table gives: its arrays, and how to read the next one alike."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of one table as checked arrays, none shared with the user's.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_values)
        The features as C-ordered float64, categories treatment-coded. There may be
        no columns.
    codes : ndarray of shape (n_rows,)
        Each row's index into the fitted groups; -1 if unseen, missing or ungrouped.
    labels : ndarray of shape (n_rows,) or None
        Each row's own group label, with None for a missing one.
    offset : ndarray of shape (n_rows,)
        The offset plus the log of the exposure.
    """

    values: np.ndarray
    codes: np.ndarray
    labels: np.ndarray | None
    offset: np.ndarray

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.values)


class Feature(TypedDict):
    """How one column of X becomes columns of `Table.values`."""

    position: int  # in X
    levels: np.ndarray | None  # of a category, the reference first; None for a number


class Layout(TypedDict):
    """What `fit` learned about the table.

    It is pickled with the estimator, so it holds Python and NumPy values only.
    """

    names: list[str]  # a readable name for each column of `Table.values`
    categorical: list[bool]  # for each of those, whether it codes a category or boolean
    sources: list[int]  # for each of those, its position in X
    features: list[Feature]
    groups: np.ndarray | None  # the labels seen, sorted
    n_features_in: int
    feature_names_in: np.ndarray | None
    column_labels: list[str | int] | None  # None for an array
    roles: dict[str, int]  # the position in X of "group_column", "offset_column", ...
