"""The step that outcomes were rounded to.

On tied values a mixture of normals gains without limit from one spike per value. So the model
takes each rounded value as a cell of that width, which holds an exact value that nobody saw.
"""

from __future__ import annotations

import numpy as np

from skdirichlet._table import warn

HEAVY_TIE = 5  # so many rows at one value are a tie that a spike could use
_HEAVY_SHARE = 0.2  # of the rows, in such ties: far more than chance gives to exact values
_STRAYS = 0.05  # of the rows may lie between the ties, as imputed values do
_MOST_POINT_MASSES = 3  # such as a zero, a cap and a code for a missing value


def detect_step(column: np.ndarray) -> float:
    """The usual gap between neighbouring values if ties are heavy, or else 0."""
    levels, counts = np.unique(column, return_counts=True)
    apart = np.append(True, np.diff(levels) > 1e-13 * np.abs(levels).max())  # 0.1 + 0.2 is 0.3
    levels, counts = levels[apart], np.add.reduceat(counts, np.flatnonzero(apart))
    is_tie = counts >= HEAVY_TIE
    if is_tie.sum() > _MOST_POINT_MASSES and counts[~is_tie].sum() < _STRAYS * len(column):
        levels, counts = levels[is_tie], counts[is_tie]
    if not len(gaps := np.diff(levels)):
        return 0.0
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    # A common value with no close neighbour is a point mass, and says nothing of the rounding.
    usual = np.sort(counts)[-_MOST_POINT_MASSES - 1 :][0]
    counts = np.where(np.isclose(nearest, gaps.min(), atol=0), counts, np.minimum(counts, usual))
    n_rows, n_tied = counts.sum(), counts[counts >= HEAVY_TIE].sum()
    if 2 * len(counts) > n_rows and n_tied < _HEAVY_SHARE * n_rows:
        return 0.0
    # A median over rows, so that sparse tails do not count.
    step = np.quantile(nearest, 0.5, weights=counts, method="inverted_cdf")
    return float(f"{step:.9g}")


def resolve_resolution(resolution: object, outcomes: np.ndarray, names: list[str]) -> np.ndarray:
    """Check what the user gave, and return a step for each outcome. 0 is no rounding."""
    detected = np.array([detect_step(column) for column in outcomes.T])
    if isinstance(resolution, str) and resolution == "auto":
        return detected
    steps = _given_steps(resolution, len(names))
    for column in np.flatnonzero((steps == 0) & (detected > 0)):
        warn(
            f"The outcome {names[column]!r} has many ties, about {detected[column]:g} apart, but "
            "`resolution` takes it as exact, so components may collapse onto single values. Use "
            "resolution='auto', or give the step that it was rounded to."
        )
    return steps


def _given_steps(resolution: object, n_outcomes: int) -> np.ndarray:
    problem = (
        "`resolution` must be 'auto', None, or the step that outcomes were rounded to: a number, "
        f"0 or more, or one for each of the {n_outcomes} outcome(s); got {resolution!r}."
    )
    steps = np.asarray(0.0 if resolution is None else resolution, dtype=object)
    numeric = all(np.asarray(step).dtype.kind in "iuf" for step in steps.flat)
    if not numeric or steps.shape not in ((), (n_outcomes,)):
        raise ValueError(problem)
    steps = np.full(n_outcomes, steps, dtype=float)
    if not (np.isfinite(steps) & (steps >= 0)).all():
        raise ValueError(problem)
    return steps
