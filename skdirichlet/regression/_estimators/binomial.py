"""The estimator for successes out of trials."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from skdirichlet._core.base import check_choice
from skdirichlet._table import (
    Table,
    read_continuous,
    read_successes,
    read_weights,
    warn,
)
from skdirichlet.regression._estimators.docstrings import with_shared_sections
from skdirichlet.regression._estimators.inputs import find_outcome
from skdirichlet.regression._estimators.regressor import Regressor


@with_shared_sections
@dataclass(kw_only=True, repr=False, eq=False)
class DirichletBinomialRegressor(Regressor):
    """Mixed binomial regression (a GLMM), with a learned distribution of the random effects.

    ``y ~ Binomial(trials, p)``, with ``link(p) = eta``. ``y`` holds the successes, and ``predict``
    gives their expected number.

    {model}

    Parameters
    ----------
    trials_column : str or int, default=None
        The column of ``X`` with each row's number of trials; in a formula, ``cbind(successes,
        failures)`` does as well. With neither, every row is taken to have as many trials as the
        largest ``y``, with a warning unless ``y`` is all 0 and 1.
    link : {"logit", "probit", "cloglog"}, default="logit"
        The function of p that is linear.
    sampler : {"auto"}, default="auto"
        The MCMC scheme. This family has no other.
    {parameters}

    Attributes
    ----------
    {coefficients}
    {attributes}

    See Also
    --------
    DirichletLogitClassifier : For one trial a row.
    DirichletBetaRegressor : For shares that have no denominator.
    {see_also}

    References
    ----------
    {references}

    Examples
    --------
    >>> from skdirichlet.datasets import load_contraception
    >>> women = load_contraception().frame
    >>> cells = women.groupby(["district", "urban"])["use"].agg(["sum", "size"]).reset_index()
    >>> model = DirichletBinomialRegressor(
    ...     formula="cbind(sum, size - sum) ~ urban + (1 | district)",
    ...     random_effects="mixture",
    ...     inference="variational",
    ... )
    >>> bool(0.55 < model.fit(cells).coef_[0] < 0.75)  # the log odds ratio of living in a town
    True
    """

    trials_column: Any = None
    link: str = "logit"

    def _family_name(self) -> str:
        check_choice(self.link, "link", ("logit", "probit", "cloglog"))
        return f"binomial {self.link}"

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        if table.trials is not None:
            return read_successes(y, table.trials)
        successes = read_continuous(y, table.n_rows)
        if not fitting or successes.min() < 0:
            return read_successes(y, np.full(table.n_rows, np.inf))
        self._assumed_trials = max(float(np.ceil(successes.max())), 1.0)
        if not np.isin(successes, (0, 1)).all():
            warn(
                "y is not all 0 and 1, but there is no trials_column, so every row is taken to "
                f"have {self._assumed_trials:g} trial(s). Unless that is so, pass whole numbers of "
                "successes as y, and name the column of trials as the trials_column."
            )
        return successes

    def _completed(self, table: Table) -> Table:
        if table.trials is None and self._assumed_trials > 1:
            return replace(table, trials=np.full(table.n_rows, self._assumed_trials))
        return table

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """D², the share of the binomial deviance that `predict` explains."""
        predictive, table = self._read_for_means(X, groups)
        successes = read_continuous(find_outcome(self, X, y), table.n_rows)
        trials, weights = predictive.family.known(table, predictive.units), np.ones(table.n_rows)
        if sample_weight is not None:
            weights = read_weights(sample_weight, table.n_rows)

        def deviance(chance: np.ndarray) -> float:
            expected = trials * np.clip(chance, 1e-300, 1 - 2.0**-53)
            terms = special.rel_entr(successes, expected)
            return float(
                weights @ (terms + special.rel_entr(trials - successes, trials - expected))
            )

        ours, null = (
            deviance(predictive.mean(table) / trials),
            deviance(weights @ successes / (weights @ trials)),
        )
        return 1 - ours / null if null > 1e-12 else float(ours <= 1e-12)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
