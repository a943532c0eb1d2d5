"""A fitted regression's draws, labelled for ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import export
from skdirichlet._table import check_memory, warn
from skdirichlet.regression._estimators.fitted import FittedRegression
from skdirichlet.regression._estimators.inputs import (
    effect_names,
    find_outcome,
    read_counts_of_rows,
    write_out,
)
from skdirichlet.regression._posterior.predictive import Predictive

_CELLS = 2**25  # rows times draws, past which the draws are thinned: 256 MB an array
_THINNED_CELLS = 10_000_000  # ArviZ's leave-one-out holds several copies
_FEWEST_DRAWS = 100  # fewer leave its Pareto fit no tail
_DIMENSIONS = {"thresholds": "threshold", "other_variance": "factor", "other_covariance": "pair"}


class Exported(FittedRegression):
    """`to_arviz`."""

    def _upgrade(self, version: int) -> None:
        if version < 2:  # only the units said which columns had random slopes
            self._layout["slopes"] = list(self._predictive["units"]["slopes"])
        super()._upgrade(version)

    def to_arviz(
        self, X: Any = None, y: Any = None, groups: Any = None, sample_weight: Any = None
    ) -> Any:
        """The draws, for ArviZ.

        ``posterior`` has ``posterior_``, the draws of `effect_draws` as ``group_effects``, and each
        additional factor's as ``other_effects[name]``. The main factor's name is in the attributes
        of its variables. If the effects were kept at only some of the draws, and there is no ``X``,
        they stand apart in ``posterior_effects``.

        ``sample_stats`` has ``acceptance_rate``, the chance that the sweep's step for the
        coefficients was taken (1 if it is exact; the least, with several factors), and
        ``diverging``, for a step that lost over 700 in log density. Fits stored before these were
        recorded need a refit to have them.

        Parameters
        ----------
        X, y, groups : optional
            The training data, which the estimator does not keep. With them, the result also has
            ``observed_data``, ``posterior_predictive`` and the pointwise ``log_likelihood``, given
            each group's effect. It then holds only the draws whose effects were kept. Past 33
            million rows times draws it thins those to 10 million, with a warning. Observed times
            come with their ``event``, and predicted ones are not censored.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen, as in `fit`. Each row is then repeated so often, and
            leave-one-out leaves out one case at a time.

        Returns
        -------
        xarray.DataTree or, before ArviZ 1, arviz.InferenceData
        """
        check_is_fitted(self)
        y = y if X is None else find_outcome(self, X, y)
        if (X is None) != (y is None):
            raise ValueError("to_arviz needs both X and y for the log-likelihood, or neither.")
        predictive, (n_chains, n_draws) = self._restore(), self.posterior_["intercept"].shape
        parts, chosen = {"posterior": dict(self.posterior_)}, np.arange(n_draws)
        if hasattr(self, "_acceptance"):
            # A chance underflows to 0 when its log is below -745, and is 0 for NaN.
            stats = {"acceptance_rate": self._acceptance, "diverging": self._acceptance == 0}
            parts["sample_stats"] = stats
        if X is not None:
            table = self._read(X, groups, noisy=True)[1]
            outcome = self._read_outcome(y, table, fitting=False)
            weights = read_counts_of_rows(self, X, sample_weight, table.n_rows)
            rows = write_out(weights, "to_arviz", 3 * 8 * _FEWEST_DRAWS)
            table, outcome = table.take(rows), outcome[rows]
            predictive, chosen = _within_memory(predictive, n_chains, table.n_rows)
            for part in parts.values():
                part |= {name: draws[:, chosen] for name, draws in part.items()}
            replicas = predictive.sample(
                table, np.arange(predictive.n_draws), np.random.default_rng(0)
            ).T
            log_likelihood = predictive.log_likelihood(table, outcome)
            if predictive.family.is_discrete and not (outcome % 1).any():
                # ArviZ tells counts by their type.
                replicas = np.minimum(replicas, 2.0**62, out=replicas).astype(np.int64)
                outcome = outcome.astype(np.int64)
            shape = n_chains, len(chosen), table.n_rows
            parts["posterior_predictive"] = {"y": replicas.reshape(shape)}
            parts["log_likelihood"] = {"y": log_likelihood.reshape(shape)}
            timed, events = predictive.family.comparable(table, outcome)
            observed = {"y": outcome} if timed.exit is None else {"y": timed.exit, "event": events}
            parts["observed_data"] = observed

        dims, coords = self._dimensions()
        effects = {}
        for name, draws in self._effects(predictive).items():
            effects[name] = np.moveaxis(draws, -1, 0).reshape(n_chains, -1, *draws.shape[:-1])
        if X is not None or len(predictive.kept) == n_draws or not effects:
            parts["posterior"] |= effects
            effects = {}
        whole = export.to_arviz(parts.pop("posterior"), dims, coords, others=parts)
        if effects:
            whole["posterior_effects"] = export.at_draws(effects, dims, coords, predictive.kept)
        main = {"factor": self._factor_name(0), "terms": ", ".join(self._effect_names)}
        export.annotate(whole, ["group_effects", "effect_variance"], main)
        return whole

    def _factor_name(self, factor: int) -> str:
        """0 is the main one, which has no name of its own under `groups=` or with no groups."""
        if factor:
            return self._layout["others"][factor - 1]["name"]
        return self._layout["group_name"] or ("row" if self._layout["groups"] is None else "group")

    def _effects(self, predictive: Predictive) -> dict[str, np.ndarray]:
        """With the draws last."""
        effects = {}
        if predictive.has_effects:
            main = predictive.group_effects()
            effects["group_effects"] = main if main.shape[1] > 1 else main[:, 0]
        for at, factor in enumerate(self._layout["others"], 1):
            draws = predictive.group_effects(at)
            effects[f"other_effects[{factor['name']}]"] = (
                draws if draws.shape[1] > 1 else draws[:, 0]
            )
        return effects

    def _dimensions(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        dims = {"coef": ["feature"], "event": ["row"]}
        coords: dict[str, Any] = {"feature": list(self.coef_names_)}
        if hasattr(self, "group_effects_"):
            dims["group_effects"], coords["group"] = ["group"], self.groups_
            if len(self._effect_names) > 1:
                dims["group_effects"].append("term")
                dims["effect_variance"] = ["term", "other_term"]
                coords |= {"term": self._effect_names, "other_term": self._effect_names}
        for at, factor in enumerate(self._layout["others"], 1):
            name, terms = factor["name"], effect_names(self._layout, at)
            own: dict[str, Any] = {f"level[{name}]": factor["levels"]}
            own |= {f"term[{name}]": terms} if len(terms) > 1 else {}
            dims[f"other_effects[{name}]"], coords = list(own), coords | own
        for key, names in self._entries().items():
            dims[key] = [dimension := _DIMENSIONS.get(key, f"{key}_entry")]
            coords[dimension] = names
        return dims, coords


def _within_memory(
    predictive: Predictive, n_chains: int, n_rows: int
) -> tuple[Predictive, np.ndarray]:
    """The draws to give for each row, and which of each chain's they are."""
    n_kept = len(predictive.kept)
    count = n_kept
    if n_rows * predictive.n_draws > _CELLS:
        count = min(-(-max(_THINNED_CELLS // n_rows, _FEWEST_DRAWS) // n_chains), n_kept)
    check_memory(
        3 * 8 * n_rows * n_chains * count,
        f"The log-likelihood and replicas of {n_rows:,} rows at {n_chains * count:,} draws",
        "Pass a subset of the rows.",
    )
    if count == n_kept:
        return predictive, predictive.kept
    warn(
        f"To fit {n_rows:,} rows in memory, to_arviz gives {count:,} of the {n_kept:,} kept draws "
        "of each chain. For more, pass a subset of the rows, or none."
    )
    picks = np.linspace(0, n_kept - 1, count).round().astype(int)
    every = (n_kept * np.arange(n_chains)[:, None] + picks).ravel()
    return predictive.at(every), predictive.kept[picks]
