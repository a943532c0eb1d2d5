"""Reading the bundled tables. Each is a CSV file, described in a text file beside it."""

from importlib.resources import files
from typing import Any

import pandas as pd
from sklearn.utils import Bunch


def load_contraception(return_X_y: bool = False) -> Any:
    """Load contraceptive use by 1,934 women in 60 districts: a binary outcome.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        ``data`` (the features and the column ``"district"``), ``target``, ``frame`` (both),
        ``feature_names`` (the columns of ``data``), ``group_column`` and ``DESCR``.

    Examples
    --------
    >>> from skdirichlet.datasets import load_contraception
    >>> X, y = load_contraception(return_X_y=True)
    >>> list(X.columns), y.name
    (['district', 'age', 'children', 'urban'], 'use')
    """
    return _load("contraception", "district", "use", return_X_y, dtype={"children": "category"})


def load_epilepsy(return_X_y: bool = False) -> Any:
    """Load four seizure counts for each of 59 patients: a count outcome.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        ``data`` (the features and the column ``"patient"``), ``target``, ``frame`` (both),
        ``feature_names`` (the columns of ``data``), ``group_column`` and ``DESCR``.

    Examples
    --------
    >>> from skdirichlet.datasets import load_epilepsy
    >>> X, y = load_epilepsy(return_X_y=True)
    >>> list(X.columns), y.name
    (['patient', 'treated', 'log_baseline', 'age', 'period'], 'seizures')
    """
    return _load("epilepsy", "patient", "seizures", return_X_y)


def load_schools(return_X_y: bool = False) -> Any:
    """Load the mathematics scores of 7,185 pupils in 160 schools: a continuous outcome.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        ``data`` (the features and the column ``"school"``), ``target``, ``frame`` (both),
        ``feature_names`` (the columns of ``data``), ``group_column`` and ``DESCR``.

    Examples
    --------
    >>> from skdirichlet.datasets import load_schools
    >>> X, y = load_schools(return_X_y=True)
    >>> list(X.columns), y.name
    (['school', 'ses', 'minority', 'female', 'catholic'], 'score')
    """
    return _load("schools", "school", "score", return_X_y)


def load_sleep_study(return_X_y: bool = False) -> Any:
    """Load ten days of reaction times for 18 subjects: a continuous outcome with slopes.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        ``data`` (the features and the column ``"subject"``), ``target``, ``frame`` (both),
        ``feature_names`` (the columns of ``data``), ``group_column`` and ``DESCR``.

    Examples
    --------
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> list(X.columns), y.name
    (['subject', 'days'], 'reaction')
    """
    return _load("sleep_study", "subject", "reaction", return_X_y)


def load_wages(return_X_y: bool = False) -> Any:
    """Load seven years of wages for 595 people: a continuous outcome with two factors.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        ``data`` (the features and the column ``"person"``), ``target``, ``frame`` (both),
        ``feature_names`` (the columns of ``data``), ``group_column`` and ``DESCR``.

    Examples
    --------
    >>> from skdirichlet.datasets import load_wages
    >>> X, y = load_wages(return_X_y=True)
    >>> list(X.columns), y.name
    (['person', 'year', 'experience', 'education', 'weeks', 'union', 'female'], 'log_wage')
    """
    return _load("wages", "person", "log_wage", return_X_y)


def _load(name: str, group: str, target: str, return_X_y: bool, dtype: Any = None) -> Any:
    folder = files("skdirichlet.datasets") / "data"
    with (folder / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file, dtype=dtype)
    data, outcome = frame.drop(columns=target), frame[target].copy()
    if return_X_y:
        return data, outcome
    return Bunch(
        data=data,
        target=outcome,
        frame=frame,
        feature_names=list(data.columns),
        group_column=group,
        DESCR=(folder / f"{name}.txt").read_text(encoding="utf-8"),
    )
