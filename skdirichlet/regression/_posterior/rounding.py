"""Say what in a table makes its effects too large for its noise."""

from __future__ import annotations

import numpy as np

from skdirichlet.regression._model.build import Training

_WILD = 1e4  # times the typical distance from the median: no effect is so far out, but a code is


def explain_rounding(training: Training) -> str:
    y, table = training.y, training.table
    distances = np.abs(y - np.median(y))
    at, cause = (
        int(distances.argmax()),
        "the groups differ by about a million times the noise, or more",
    )
    remedy = "Check that the features and groups do not give y, or state a noise_prior"
    if distances[at] > _WILD * np.median(distances) > 0:
        group = "" if table.labels is None else f" in group {table.labels[at]}"
        cause = f"y is {y[at]:.15g}{group}, so far out that the other values are lost beside it"
        remedy = "If that is a code for a missing value, drop those rows"
    return (
        f"Rounding error defeats this model: {cause}. {remedy}. Or else use "
        "random_effects='normal' with one factor and few features, which has no such limit."
    )
