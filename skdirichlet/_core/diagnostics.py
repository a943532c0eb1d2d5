"""Summaries of draws, and the warnings for results that cannot be trusted."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skdirichlet._core.mixing import ess_and_r_hat
from skdirichlet._core.runner import MOST_DRAWS, Run
from skdirichlet._table import warn

MAX_R_HAT = 1.05
MIN_ESS = 100
SETTLED_R_HAT = 1.01
SETTLED_ESS = 400
MAX_EVIDENCE_SE = 0.5


def tail_probabilities(level: float) -> tuple[float, float]:
    """The two quantiles that bound a central interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"`level` must lie strictly between 0 and 1, such as 0.9; got {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def shortest_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """The ends of the shortest interval that holds more than this share of the draws."""
    ordered, span = np.sort(draws, axis=None), int(level * draws.size)
    first = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return ordered[[first, first + span]]


def keep_apart(names: Iterable[str], ours: Iterable[str], tag: str = "coef") -> list[str]:
    """The user's names, with any that is also one of ours written as "coef[name]"."""
    names, ours = list(names), set(ours)
    taken, apart = ours | set(names), []
    for name in names:
        if name in ours:
            while name in taken:
                name = f"{tag}[{name}]"
            taken.add(name)
        ours.add(name)
        apart.append(name)
    return apart


def summarise(
    draws: list[tuple[str, np.ndarray]], level: float, shortest: bool = False
) -> pd.DataFrame:
    """A row for each named (chain, draw) array.

    R-hat is rank-normalised and split, and the effective sample size is the bulk one (Vehtari and
    others 2021). Both are NaN for a quantity that never moves, and with fewer than 8 draws a chain.
    """
    rows = []
    for _, values in draws:
        values = values.astype(float)
        bounds = np.quantile(values, tail_probabilities(level))
        if shortest:
            bounds = shortest_interval(values, level)
        rows.append([values.mean(), values.std(), *bounds, *ess_and_r_hat(values)])
    columns = ["mean", "sd", "lower", "upper", "ess", "r_hat"]
    return pd.DataFrame(rows, index=[name for name, _ in draws], columns=columns, dtype=float)


def diagnose(draws: list[tuple[str, np.ndarray]]) -> pd.DataFrame:
    """The last two columns of `summarise`."""
    rows = [ess_and_r_hat(values.astype(float)) for _, values in draws]
    return pd.DataFrame(rows, [name for name, _ in draws], ["ess", "r_hat"], dtype=float)


def is_settled(draws: list[tuple[str, np.ndarray]]) -> bool:
    """Whether n_draws="auto" may stop. The bounds are those of Vehtari and others (2021)."""
    found = diagnose(draws)
    return not (found["r_hat"].max() > SETTLED_R_HAT or found["ess"].min() < SETTLED_ESS)


def warn_if_unconverged(summary: pd.DataFrame, run: Run, advice: str) -> None:
    """Name the worst quantity, and what to change."""
    n_draws = run.n_draws
    if n_draws < 8:
        problem = f"{n_draws} draws a chain are too few to check"
    elif summary["r_hat"].max() > MAX_R_HAT:
        worst = summary["r_hat"].idxmax()
        problem = f"R-hat is {summary['r_hat'].max():.3f} for {worst}, above {MAX_R_HAT}"
    elif summary["ess"].min() < MIN_ESS:
        worst = summary["ess"].idxmin()
        problem = f"{worst} has {summary['ess'].min():.0f} effective draws, under {MIN_ESS}"
    else:
        return
    auto = " (or n_draws='auto', which runs until they do)" if 4 * n_draws <= MOST_DRAWS else ""
    warn(
        f"The chains have not converged: {problem}. Try n_draws={max(4 * n_draws, 1000)} and "
        f"n_warmup={max(2 * run.n_warmup, 500)}{auto}{advice}. summary() shows every quantity.",
        ConvergenceWarning,
    )


def warn_if_evidence_is_rough(se: float, remedy: str, side: str = "low") -> None:
    """Say when the marginal likelihood is too rough to compare models with."""
    if not se <= MAX_EVIDENCE_SE:
        warn(
            f"marginal_likelihood_ has a standard error of {se:.2g}, above {MAX_EVIDENCE_SE}, and "
            f"errs {side} when it is this rough. {remedy}, or set "
            "compute_marginal_likelihood=False if you do not compare models. The rest of the fit "
            "is not affected.",
        )
