"""The columns that are not features: factors, offsets, exposures, trials, noise and entry."""

from typing import Any

import numpy as np

from skdirichlet._table.messages import which_rows
from skdirichlet._table.numeric import SMALLEST_SPREAD, read_numbers
from skdirichlet._table.selection import COLLECTIONS, locate, locate_factor
from skdirichlet._table.sources import Source

OF_OUTCOME = ("noise_sd_column", "entry_column")  # a point prediction does without them


def locate_roles(
    source: Source, group_column: Any, other_groups: Any, columns: dict[str, Any]
) -> tuple[list[int], list[list[int]], dict[str, int]]:
    """Return the positions in X of the main factor, of each other one, and of each role."""
    main = [] if group_column is None else locate_factor(group_column, "group_column", source)
    if not isinstance(other_groups, COLLECTIONS):
        other_groups = [] if other_groups is None else [other_groups]
    others = [locate_factor(factor, "other_groups", source) for factor in other_groups]
    for k, factor in enumerate(others):
        if any(set(factor) == set(earlier) for earlier in [main, *others[:k]]):
            raise ValueError(
                f"The factor {':'.join(map(source.name, factor))!r} is given twice, among "
                "group_column and other_groups. Drop the repeat."
            )
    taken = {j: "other_groups" for factor in others for j in factor}
    taken |= dict.fromkeys(main, "group_column")
    roles: dict[str, int] = {}
    for role, column in columns.items():
        if column is None:
            continue
        position = locate(column, role, source.labels, source.shape[1], source.index_names)
        if position in taken:
            raise ValueError(
                f"{source.title(position)} is both the {taken[position]} and the {role}. Give "
                "each its own column."
            )
        roles[role], taken[position] = position, role
    return main, others, roles


def read_roles(
    source: Source, roles: dict[str, int], for_outcome: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None, np.ndarray | None]:
    """Return the rows' offsets and trials and, `for_outcome`, the `OF_OUTCOME`."""

    def read(role: str) -> tuple[np.ndarray, str]:
        title = source.title(roles[role])
        return np.array(read_numbers(source.column(roles[role]), title)), f"{title}, the {role},"

    offset, trials, noise_sd, entry = np.zeros(source.shape[0]), None, None, None
    if "offset_column" in roles:
        offset += read("offset_column")[0]
    if "exposure_column" in roles:
        offset += np.log(_check_exposure(*read("exposure_column")))
    if "trials_column" in roles:
        trials = check_trials(*read("trials_column"))
    if "noise_sd_column" in roles and for_outcome:
        noise_sd = _check_noise_sd(*read("noise_sd_column"))
    if "entry_column" in roles and for_outcome:
        entry = _check_entry(*read("entry_column"))
    return offset, trials, noise_sd, entry


def check_trials(trials: np.ndarray, title: str) -> np.ndarray:
    """Return the trials, if they are whole numbers from 1 up."""
    if (fractional := trials != np.round(trials)).any():
        raise ValueError(
            f"{title} must hold whole numbers, but does not in {which_rows(fractional)}. Give the "
            "number of trials in each row. For events in a length of time, use "
            "DirichletPoissonRegressor with an exposure_column."
        )
    if trials.min() < 1:
        raise ValueError(
            f"{title} must be at least 1, but is below that in {which_rows(trials < 1)}. Drop "
            "rows with no trials."
        )
    return trials


def _check_exposure(exposure: np.ndarray, title: str) -> np.ndarray:
    if exposure.min() <= 0:
        raise ValueError(
            f"{title} must be positive, but is zero or negative "
            f"in {which_rows(exposure <= 0)}. Drop rows with no exposure. If the "
            "column is already a log, make it the offset_column."
        )
    return exposure


def _check_noise_sd(noise_sd: np.ndarray, title: str) -> np.ndarray:
    if (flat := noise_sd < SMALLEST_SPREAD).any():
        raise ValueError(
            f"{title} must be positive, but is zero or negative in {which_rows(flat)}. Give each "
            "row's standard error, or drop the rows that have none."
        )
    return noise_sd


def _check_entry(entry: np.ndarray, title: str) -> np.ndarray:
    if entry.min() < 0:
        raise ValueError(
            f"{title} is negative in {which_rows(entry < 0)}. Measure the entries and the times "
            "from one origin, before which no row is at risk."
        )
    return entry
