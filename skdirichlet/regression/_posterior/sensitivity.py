"""Warn where the prior, and not the data, decides a coefficient."""

from __future__ import annotations

import numpy as np

from skdirichlet._table import warn
from skdirichlet.regression._model.model import Model

_MAX_SHIFT = 0.5  # posterior standard deviations that a default prior may move a coefficient


def warn_if_prior_decides(
    model: Model, names: list[str], mean: np.ndarray, sd: np.ndarray, judge_shift: bool
) -> None:
    """From the coefficients' posterior in the model's units.

    The shift is judged only under the default prior, and with enough draws to know that posterior.
    """
    first = model.n_coef - len(names)
    if warning := model.family.warning(model.rows):
        warn(warning)
    elif tangled := _collinear(model.rows.x, names):
        warn(
            f"The data cannot tell apart the coefficients of {tangled}: these columns are constant "
            "or collinear, or outnumber the rows, so the prior decides them. Drop the redundant "
            "columns, or state what you know through coef_prior."
        )
    elif names and judge_shift:
        # To first order, widening the prior moves the mean by covariance x precision x (mean - m0).
        precision = np.diag(model.prior.coef_precision)
        shift = (sd * precision * np.abs(mean - model.prior.coef_mean))[first:]
        if swayed := _listed(names, shift > _MAX_SHIFT):
            warn(
                f"The default prior is what limits the coefficients of {swayed}. This happens when "
                "features separate the outcomes, perfectly or nearly, when their effects are very "
                "large, or when each group has one binary outcome. "
                "Trust their signs more than their sizes, or state what you know in coef_prior."
            )


def _collinear(x: np.ndarray, names: list[str]) -> str:
    """The features that take part in an exact linear dependence."""
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    involved = np.sum(vectors[:, values < 1e-10] ** 2, axis=1) > 1e-6
    return _listed(names, involved[len(x) - len(names) :])


def _listed(names: list[str], flagged: np.ndarray) -> str:
    chosen = [repr(name) for name, flag in zip(names, flagged, strict=True) if flag]
    return ", ".join(chosen[:6]) + (f" and {len(chosen) - 6} more" if len(chosen) > 6 else "")
