"""What reading a table gives: its arrays, and how to read the next one alike."""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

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
    trials, noise_sd : ndarray of shape (n_rows,) or None
        Each row's number of trials, and the known sd of its noise.
    entry, exit : ndarray of shape (n_rows,) or None
        When each row's time at risk begins, and when it ends, if that is in hand.
    other_codes : ndarray of shape (n_other, n_rows)
        As `codes`, for each additional grouping factor.
    other_labels : list of ndarray of shape (n_rows,)
        As `labels`, for each additional grouping factor.
    slopes : tuple of ndarray of shape (n_rows, n_slopes)
        For each grouping factor, the main one first, the columns whose slopes vary by it.
    """

    values: np.ndarray
    codes: np.ndarray
    labels: np.ndarray | None
    offset: np.ndarray
    trials: np.ndarray | None = None
    noise_sd: np.ndarray | None = None
    entry: np.ndarray | None = None
    other_codes: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=np.intp))
    other_labels: list[np.ndarray] = field(default_factory=list)
    slopes: tuple[np.ndarray, ...] = ()
    exit: np.ndarray | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of these rows."""
        names = "values", "codes", "labels", "offset", "trials", "noise_sd", "entry", "exit"
        taken: dict[str, Any] = {n: c if (c := vars(self)[n]) is None else c[rows] for n in names}
        return Table(
            **taken,
            other_codes=self.other_codes[:, rows] if len(self.other_codes) else self.other_codes,
            other_labels=[labels[rows] for labels in self.other_labels],
            slopes=tuple(columns[rows] for columns in self.slopes),
        )


class Feature(TypedDict):
    """How one column of X becomes columns of `Table.values`."""

    position: int  # in X
    levels: np.ndarray | None  # of a category, the reference first; None for a number
    keeps_reference: bool  # whether the reference has a column too, in place of an intercept
    absent: np.ndarray | None  # levels that were declared, but that no row had


class Predictor(TypedDict):
    """A column of X that feeds the fixed part, by itself or through a formula's terms."""

    position: int  # in X
    name: str
    kind: str  # "number", "boolean", "category" or, under a formula, "date"
    levels: np.ndarray | None  # of a category, the reference first
    columns: list[int]  # the columns of `Table.values` that depend on it
    covariance: np.ndarray | None  # of those, over the training rows; None if it was not kept
    range: NotRequired[tuple[float, float]]  # of a number, over the training rows
    order: NotRequired[
        np.ndarray
    ]  # `levels` in the column's own order, where a coding may move them


class Factor(TypedDict):
    """An additional grouping factor."""

    name: str  # "a:b" for a combination of columns
    levels: np.ndarray  # the labels seen, sorted
    columns: list[int]  # positions in X


class Random(TypedDict):
    """What varies by one grouping factor. Its terms are the intercept, if any, then the slopes."""

    has_intercept: bool
    names: list[str]  # of the slopes
    blocks: list[list[int]]  # positions of terms: correlated within a block, and not between
    fixed: list[int]  # for each slope, the column of `Table.values` that equals it, or -1
    margins: list[list[int]]  # for each slope, the slopes that are marginal to it


class Moments(TypedDict):
    """Of a table's rows. Each pair is the columns' means and their covariance."""

    fixed: tuple[np.ndarray, np.ndarray]
    slopes: list[tuple[np.ndarray, np.ndarray]]  # for each grouping factor
    known_noise: float | None  # a typical row's variance, if each has its own


class Layout(TypedDict):
    """What `fit` learned about the table.

    It is pickled with the estimator, so it holds Python and NumPy values only.
    """

    names: list[str]  # a readable name for each column of `Table.values`
    categorical: list[bool]  # for each of those, whether it codes a category or boolean
    sources: list[int]  # for each of those, its position in X
    margins: list[list[int]]  # for each, those marginal to it: x and z for x:z, x for I(x**2)
    features: list[Feature]  # none under a formula, which codes the columns itself
    predictors: list[Predictor]
    slopes: NotRequired[list[int]]  # the columns of `Table.values` whose slopes vary by group
    random: list[Random]  # for each grouping factor, the main one first
    groups: np.ndarray | None  # the labels seen, sorted
    moments: NotRequired[Moments]  # of a regression's training rows, from format 3
    n_features_in: int
    n_weighted: NotRequired[int]  # the rows of X, if they came with weights
    feature_names_in: np.ndarray | None
    column_labels: list[str | int] | None  # None for an array
    roles: dict[str, int]  # the position in X of "offset_column", "trials_column", ...
    group_columns: list[int]  # the positions in X of the main factor; none under `groups=`
    group_name: str | None
    others: list[Factor]
    formula: dict[str, Any] | None


def list_predictors(layout: Layout) -> list[Predictor]:
    """Describe the features of a table that has no formula."""
    coded: dict[int, list[int]] = {}
    for j, position in enumerate(layout["sources"]):
        coded.setdefault(position, []).append(j)
    labels = layout["column_labels"] or range(layout["n_features_in"])
    predictors: list[Predictor] = []
    for feature in layout["features"]:
        position, levels = feature["position"], feature["levels"]
        columns, kind = coded.get(position, []), "category"
        if levels is None:
            kind = "boolean" if layout["categorical"][columns[0]] else "number"
        predictors.append(
            {
                "position": position,
                "name": column_name(labels[position]),
                "kind": kind,
                "levels": levels,
                "columns": columns,
                "covariance": None,
            }
        )
    return predictors


def column_name(label: str | int) -> str:
    """Name a column of X by its label or, if it has none, its position."""
    return label if isinstance(label, str) else f"x{label}"


def reserved_columns(layout: Layout) -> dict[int, str]:
    """Map the position of each column of X that has a role to the parameter that gave it."""
    reserved = {j: "other_groups" for factor in layout["others"] for j in factor["columns"]}
    reserved |= dict.fromkeys(layout["group_columns"], "group_column")
    return reserved | {position: role for role, position in layout["roles"].items()}


def columns_beside_fixed(layout: Layout) -> set[int]:
    """Return the positions in X that random slopes, or a formula's offsets and trials, read."""
    fixed = {j for random in layout["random"] for j in random["fixed"]}
    found = {each["position"] for each in layout["predictors"] if fixed & set(each["columns"])}
    if (formula := layout["formula"]) is not None:
        terms = [term for products in formula["slopes"] for term in products or []]
        slopes = [formula["variables"][j]["expression"] for t in terms for j in t["variables"]]
        for expression in [*slopes, *formula["offsets"], formula["trials"]]:
            if isinstance(expression, dict):
                found |= {column["position"] for column in expression["inputs"]}
    return found
