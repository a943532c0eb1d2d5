"""The outcome `y`: binary, ordered, successes, counts, amounts, shares or continuous."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.labels import (
    check_one_kind,
    comparable,
    declared_levels,
    factorize_labels,
    match_labels,
    warn_of_lookalikes,
)
from skdirichlet._table.messages import listing, warn, which_rows
from skdirichlet._table.numeric import check_spread, column_kind, missing_error, read_numbers
from skdirichlet._table.sources import open_vector

SORTED_LABELS = (
    "scikit-learn's cross_val_predict, probability scorers and ensembles take classes in sorted "
    "order, whatever was declared. Give them labels that sort as they rank, such as y.cat.codes."
)
_FAR = 4  # standard errors, which chance passes once in 30,000 times


def read_continuous(y: Any, n_rows: int) -> np.ndarray:
    """Return a float64 copy of a numeric outcome."""
    values = np.array(read_numbers(_open(y, n_rows), "y"))
    check_spread(values, "y")
    return values


def read_counts(y: Any, n_rows: int) -> np.ndarray:
    """Return a float64 copy of a count outcome."""
    counts = read_continuous(y, n_rows)
    if counts.min() < 0:
        raise ValueError(
            f"y must hold counts, but is negative in {which_rows(counts < 0)}. Correct "
            "or drop those rows, or use DirichletLinearRegressor."
        )
    fractional = counts != np.round(counts)
    if fractional.any():
        warn(
            f"y should hold counts, but is not a whole number in {which_rows(fractional)}"
            ", so the intervals and the marginal likelihood are not those of a Poisson "
            "model. If y is a rate, pass the count, with its denominator as the "
            "exposure_column; if a proportion of trials, use DirichletBinomialRegressor."
        )
    return counts


def read_positive(y: Any, n_rows: int) -> np.ndarray:
    """Return a float64 copy of an outcome such as a cost."""
    values = read_continuous(y, n_rows)
    if values.min() <= 0:
        raise ValueError(
            f"y must be above 0, but is not in {which_rows(values <= 0)}. If zeros are real, fit "
            "two models: DirichletLogitClassifier for y > 0, and this one to the rows where it is. "
            "The product of their predictions is the mean."
        )
    return values


def read_shares(y: Any, n_rows: int) -> np.ndarray:
    """Return a float64 copy of an outcome between 0 and 1."""
    values = read_continuous(y, n_rows)
    if (outside := (values < 0) | (values > 1)).any():
        raise ValueError(
            f"y must be a share between 0 and 1, but is not in {which_rows(outside)}. Divide "
            "percentages by 100."
        )
    if (ends := (values == 0) | (values == 1)).any():
        raise ValueError(
            f"y is exactly 0 or 1 in {which_rows(ends)}, which a beta distribution never is. For "
            "successes out of trials, use DirichletBinomialRegressor. If the ends come from "
            "rounding, pass (y * (n - 1) + 0.5) / n for n rows (Smithson and Verkuilen 2006)."
        )
    return values


def read_successes(y: Any, trials: np.ndarray) -> np.ndarray:
    """Return a float64 copy of the number of successes in each row's trials."""
    successes = read_continuous(y, len(trials))
    if successes.min() < 0:
        raise ValueError(
            f"y must count successes, but is negative in {which_rows(successes < 0)}. Correct or "
            "drop those rows."
        )
    whole = np.round(successes)
    # A proportion times its trials is whole only to rounding error.
    if (fractional := np.abs(successes - whole) > 1e-9 * np.maximum(whole, 1)).any():
        raise ValueError(
            f"y must count successes, but is not a whole number in {which_rows(fractional)}. If it "
            "holds proportions, pass (y * trials).round(), with the trials as the trials_column."
        )
    if (above := whole > trials).any():
        raise ValueError(
            f"y has more successes than the trials_column has trials in {which_rows(above)}. The "
            "trials_column must name the column of successes plus failures; without one, each row "
            "is one trial. For counts with no upper limit, use DirichletPoissonRegressor."
        )
    return whole


def read_binary(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcome as 0.0 and 1.0, and the two sorted classes that they mean."""
    column = _open(y, n_rows)
    codes, classes = _learn_classes(column)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes):,} classes: "
            f"{listing(classes)}. {_better_model(classes)}"
        )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        warn_of_lookalikes(classes, "y")
    else:
        found = match_labels(declared_levels(column, "y"), classes)
        if found[found >= 0][0] == 1:
            event, other = listing(classes[1:]), listing(classes[:1])
            warn(
                f"y declares {other} after {event}, but classes_ is sorted, so the event is "
                f"{event}: a positive coefficient makes {event} more likely. To model {other}, "
                f"pass y == {other}."
            )
    return codes.astype(np.float64), classes


def read_ordinal(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's rank among the classes, as floats, and the classes from lowest up."""
    column = _open(y, n_rows)
    codes, classes = _learn_classes(column)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical and column.cat.ordered:
        declared = declared_levels(column, "y")
        check_one_kind(declared, "y")
        return match_labels(classes, declared).astype(np.float64)[codes], declared
    if _is_fractional(classes) and not categorical:
        raise ValueError(
            f"y looks continuous, with values such as {listing(classes)}. Use "
            "DirichletLinearRegressor or, if these are grades, declare them with "
            "pandas.Categorical(y, ordered=True)."
        )
    if isinstance(classes[0], str):
        warn(
            "y is text with no declared order, so its classes are taken in sorted order: "
            f"{' < '.join(map(repr, classes))}. Declare the order with "
            "pandas.Categorical(y, categories=[...], ordered=True)."
        )
    return codes.astype(np.float64), classes


def screen_order(ranks: np.ndarray, values: np.ndarray) -> None:
    """Warn if the features put classes that were numbered from 0 in another order.

    Under the model, the mean of a linear predictor rises from each class to the next.
    """
    if ranks.max() < 2 or not values.size:
        return
    centred, codes = values - values.mean(axis=0), ranks.astype(np.intp)
    centred /= np.abs(centred).max(axis=0).clip(1e-300)
    index = centred @ np.linalg.lstsq(centred.T @ centred, centred.T @ ranks)[0]
    sizes = np.bincount(codes)
    means = np.bincount(codes, index) / sizes
    errors = np.std(index - means[codes]) * np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
    if (np.diff(means) < -_FAR * errors - 1e-9).any():
        warn(
            f"y's classes are taken in the order {' < '.join(map(str, range(len(sizes))))}, but "
            f"the features put them as {' < '.join(map(str, np.argsort(means)))}. {SORTED_LABELS}"
        )


def encode_classes(y: Any, classes: np.ndarray, n_rows: int, scoring: bool = False) -> np.ndarray:
    """Code a later outcome by its positions among the fitted classes, as floats.

    In `scoring`, a rare class that a training fold lacked is -1, and so is never predicted.
    """
    codes, levels = _factorize(_open(y, n_rows))
    found = match_labels(levels, classes)
    if found.min() < 0 and not (scoring and 2 * np.count_nonzero(found[codes] < 0) < n_rows):
        raise ValueError(
            f"y has the class(es) {listing(levels[found < 0])}, but the fitted classes "
            f"are {listing(classes)}. Code y as it was coded in fit."
        )
    return found.astype(np.float64)[codes]


def _open(y: Any, n_rows: int) -> pd.Series:
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. It may be left out "
            "only if X has the columns on a formula's left side."
        )
    return open_vector(y, "y", n_rows)


def _factorize(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    if column_kind(column, "y") == "number":
        read_numbers(column, "y")  # refuses infinity
    codes, classes = factorize_labels(column, "y")
    if codes.min() < 0:
        raise missing_error(codes < 0, "y")
    return codes, classes


def _learn_classes(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes, classes = _factorize(column)
    check_one_kind(classes, "y")
    if len(classes) == 1:
        raise ValueError(
            f"y has only one class, {listing(comparable(classes))}, and a classifier needs two. "
            "Include rows of another class; in cross-validation, use a stratified splitter."
        )
    return codes, classes


def _is_fractional(classes: np.ndarray) -> bool:
    return classes.dtype.kind == "f" and bool((classes != np.round(classes)).any())


def _better_model(classes: np.ndarray) -> str:
    """Say which estimator suits an outcome with more than two values."""
    binomial = "DirichletBinomialRegressor, with the successes as y and a trials_column"
    if _is_fractional(classes):
        if classes[0] >= 0 and classes[-1] <= 1:
            return (
                f"If these are proportions, use {binomial}; if y is continuous, "
                "DirichletLinearRegressor."
            )
        return "It looks continuous: use DirichletLinearRegressor."
    advice = "If they are ordered, use DirichletOrdinalClassifier."
    if classes.dtype.kind in "iuf" and classes[0] >= 0:
        advice += (
            f" If they are successes out of trials, use {binomial}; if other counts, "
            "DirichletPoissonRegressor or DirichletNegativeBinomialRegressor."
        )
    return f"{advice} Otherwise merge them into two, as with y == value."
