"""What a fitted regression gives: summaries, predictions and draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import diagnostics
from skdirichlet._core.base import BayesianEstimator, check_choice, check_whole
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.selectors import importances
from skdirichlet._core.urn import Urn
from skdirichlet._table import (
    Table,
    check_memory,
    warn,
)
from skdirichlet._table.messages import listing
from skdirichlet.regression._estimators.deferred import Drawn, Exact
from skdirichlet.regression._estimators.inputs import effect_names, find_outcome, read_rows
from skdirichlet.regression._posterior.concentration_curve import concentration_curve
from skdirichlet.regression._posterior.moments import NormalPredictive
from skdirichlet.regression._posterior.populations import POPULATIONS
from skdirichlet.regression._posterior.predictive import Predictive
from skdirichlet.regression._posterior.report import name_draws
from skdirichlet.regression._posterior.upgrades import upgrade_predictive

_N_MEASURES = 400  # draws of G that a plot is made from


class FittedRegression(BayesianEstimator):
    """The methods that read what `MixedModel.fit` leaves."""

    posterior_, _predictive, _partitions = Drawn(), Drawn(), Drawn()
    marginal_likelihood_, marginal_likelihood_se_ = Exact(), Exact()
    _moments: dict[str, Any]  # of a variational fit
    _added_to_offset: Callable[[Table], Any] | None = None  # set on a copy, by the boosted wrapper
    _other_sizes: list[np.ndarray]
    _has_thresholds: ClassVar[bool] = False

    def _read_outcome(self, y: Any, table: Table, fitting: bool) -> np.ndarray:
        raise NotImplementedError

    def _completed(self, table: Table) -> Table:
        """The table, with whatever the family takes for granted."""
        return table

    @property
    def _is_discrete(self) -> bool:
        return self._restore().family.is_discrete

    def _restore(self) -> Predictive:
        return Predictive.restore(self._predictive, POPULATIONS[self._predictive["effects_name"]])

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        if version < 3:
            unknown = dict.fromkeys(["sampler", "marginal_likelihood"], "not recorded")
            self.inference_ = {
                "inference": "mcmc",
                **unknown,
                "reason": "stored by an earlier release",
            }
        self._predictive = upgrade_predictive(self._predictive, version)
        if version < 2:
            self._other_sizes = []

    def _named_draws(self) -> list[tuple[str, np.ndarray]]:
        has_intercept = (
            self._predictive["units"]["fixed"]["has_intercept"] and not self._has_thresholds
        )
        names = list(self._coefficient_rows().values())
        return name_draws(
            self.posterior_, names, self._effect_names, has_intercept, self._entries()
        )

    def _entries(self) -> dict[str, list[str]]:
        """A name for each entry of the vectors in `posterior_`, apart from the coefficients."""
        variances, covariances = [], []
        for at, factor in enumerate(self._layout["others"], 1):
            name, terms = factor["name"], effect_names(self._layout, at)
            variances += [name] if terms == ["intercept"] else [f"{name}, {term}" for term in terms]
            pairs = (
                pair
                for block in self._layout["random"][at]["blocks"]
                for pair in combinations(sorted(block), 2)
            )
            covariances += [f"{name}, {terms[a]}, {terms[b]}" for a, b in sorted(pairs)]
        found = {"other_variance": variances, "other_covariance": covariances}
        return {key: names for key, names in found.items() if names}

    def _coefficient_rows(self) -> dict[str, str]:
        """Each coefficient's row of `summary`, which no other parameter's row can share."""
        ours = [
            name
            for name, _ in name_draws(
                self.posterior_, [], self._effect_names, True, self._entries()
            )
        ]
        rows = diagnostics.keep_apart(self.coef_names_, {*ours, *self.posterior_} - {"coef"})
        return dict(zip(self.coef_names_, rows, strict=True))

    def _outcome_note(self) -> str | None:
        """Which way a classifier's linear predictor points."""
        if not hasattr(self, "classes_"):
            return None
        if self._has_thresholds:
            return f"order: {self.classes_[0]} up to {self.classes_[-1]}"
        return f"event: {self.classes_[1]}"

    @property
    def feature_importances_(self) -> np.ndarray:
        """For each column of X, the sd of what it adds to the linear predictor."""
        check_is_fitted(self)
        return importances(self._layout, np.ravel(self.coef_))

    def summary(self, level: float = 0.9, interval: str = "central") -> pd.DataFrame:
        notes = [self._outcome_note()]
        if hasattr(
            self, "lower_bound_"
        ):  # the draws are independent, and no chain is there to check
            check_choice(interval, "interval", ["central", "hdi"])
            named = [(name, draws.reshape(-1, 1)) for name, draws in self._named_draws()]
            table = diagnostics.summarise(named, level, interval == "hdi")
            table, notes = table.drop(columns=["ess", "r_hat"]), ["approximate", *notes]
        else:
            table = super().summary(level, interval)
        table.columns.name = "; ".join(filter(None, notes)) or None
        if hasattr(self, "classes_") and not self._has_thresholds:
            table.attrs["event"] = np.asarray(self.classes_).tolist()[-1]
        if hasattr(self, "_concentration_se"):  # an estimate, with a Wald interval on its log
            value, se = self.concentration_, self._concentration_se
            bounds = value * np.exp(ndtri(diagnostics.tail_probabilities(level)) * se / value)
            if interval == "hdi":
                grid = value * np.exp(ndtri(np.linspace(0, 1, 20_001)[1:-1]) * se / value)
                bounds = diagnostics.shortest_interval(grid, level)
            table.loc["concentration", ["mean", "sd", "lower", "upper"]] = [value, se, *bounds]
        return table

    def _fitted_effects(self, method: str) -> Predictive:
        check_is_fitted(self)
        predictive = self._restore()
        if not predictive.has_effects:
            raise ValueError(f"{method} needs group effects, but random_effects was None.")
        return predictive

    def _find_factor(self, factor: Any) -> int | None:
        """Its position among the additional factors, or None for the main one."""
        check_is_fitted(self)
        main, others = self._layout["group_name"], [each["name"] for each in self._layout["others"]]
        name = ":".join(map(str, factor)) if isinstance(factor, list | tuple) else str(factor)
        name = f"x{name}" if name not in (main, *others) and isinstance(factor, int) else name
        if factor is None or name == main:
            return None
        if name not in others:
            known = listing([each for each in (main, *others) if each], 20) or "only the default"
            raise ValueError(f"factor={factor!r} is not a grouping factor. Choose from {known}.")
        return others.index(name)

    def _effects_of(
        self, factor: Any, method: str
    ) -> tuple[int | None, np.ndarray, np.ndarray, np.ndarray]:
        """What `_find_factor` gives; its labels and sizes; and its (group, term, draw) effects."""
        if (other := self._find_factor(factor)) is None:
            effects = self._fitted_effects(method).group_effects()
            return None, self.groups_, self._group_sizes, effects
        effects = self._restore().group_effects(other + 1)
        return other, self._layout["others"][other]["levels"], self._other_sizes[other], effects

    def _mean_effects(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each factor's labels and (level, term) mean effects, from a variational fit."""
        predictive, others = NormalPredictive.restore(self._moments), self._layout["others"]
        found = [(self.groups_, self.group_effects_)] if hasattr(self, "group_effects_") else []
        for at, (factor, moments) in enumerate(
            zip(others, predictive.factors[len(found) :], strict=True), 1
        ):
            found.append((factor["levels"], moments.means @ predictive.units.effect_map(at).T))
        return found

    def _group_columns(self) -> dict[str, np.ndarray]:
        """What the family adds to `group_summary`."""
        return {}

    def group_summary(self, level: float = 0.9, factor: Any = None) -> pd.DataFrame:
        """Each group's effect, about the population's mean, on the scale of the linear predictor.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside the central interval.
        factor : str or list of str, optional
            Which grouping factor. By default, the main one.

        Returns
        -------
        DataFrame
            A row per group (per group and term, with random slopes), with ``mean``, ``sd``,
            ``lower``, ``upper``, ``size`` and, under Dirichlet and mixture effects, ``cluster``.
        """
        other, labels, sizes, effects = self._effects_of(factor, "group_summary")
        n_terms = effects.shape[1]
        effects = effects.reshape(-1, effects.shape[2])
        lower, upper = np.quantile(effects, diagnostics.tail_probabilities(level), axis=1)
        columns = {"mean": effects.mean(axis=1), "sd": effects.std(axis=1)}
        columns |= {"lower": lower, "upper": upper, "size": sizes.repeat(n_terms)}
        if other is None and hasattr(self, "group_labels_"):
            columns["cluster"] = self.group_labels_.repeat(n_terms)
        if other is None:
            columns |= {name: own.repeat(n_terms) for name, own in self._group_columns().items()}
        index = pd.Index(labels, name="group")
        if n_terms > 1:
            index = pd.MultiIndex.from_product(
                [index, effect_names(self._layout, 0 if other is None else other + 1)],
                names=["group", "term"],
            )
        found, layout = pd.DataFrame(columns, index=index), self._layout
        name = layout["group_name"] if other is None else layout["others"][other]["name"]
        found.attrs = {"factor": name}
        found.columns.name = name if layout["others"] else None
        return found

    def concentration_curve(self) -> pd.DataFrame:
        """What the data say about the concentration, found by reweighting the cluster counts.

        Returns
        -------
        DataFrame
            A row for each point of a grid that covers the posterior, with these columns:

            - ``concentration``;
            - ``log_marginal_likelihood``: of the model with the concentration fixed there. If the
              fit has no ``marginal_likelihood_``, that is taken as 0;
            - ``se``: its numerical standard error, apart from ``marginal_likelihood_se_``;
            - ``posterior``: the concentration's density. If ``concentration`` was a number there
              is none: it is NaN, and the grid stays near that number.

        Examples
        --------
        >>> from skdirichlet import DirichletLinearRegressor
        >>> from skdirichlet.datasets import load_sleep_study
        >>> model = DirichletLinearRegressor(group_column="subject", random_state=0)
        >>> curve = model.fit(*load_sleep_study(return_X_y=True)).concentration_curve()
        >>> round(float(np.trapezoid(curve["posterior"], curve["concentration"])), 2)
        1.0
        """
        check_is_fitted(self)
        if not hasattr(self, "concentration_"):
            raise ValueError(
                "This model has no concentration: fit it with random_effects='dirichlet' or "
                "'mixture'."
            )
        population, prior = self._restore().population, self.priors_["concentration"]
        held = self.concentration_ if np.ptp(self.posterior_["concentration"]) == 0 else None
        run = {"concentration": held or prior, "n_clusters": self.posterior_["n_clusters"]}
        run = getattr(self, "_pilot", run)  # which explored the concentration before it was held
        assert population.labels is not None
        urn = Urn(run["concentration"], population.labels.shape[1], population.discount)
        level = getattr(self, "marginal_likelihood_", 0.0)
        return concentration_curve(urn, run["n_clusters"], prior, held, level)

    def _effect_distribution(
        self, term: int = 0, factor: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws of one term's distribution about its mean.

        They are (draw, atom) values and weights, and the sd of the normal curve about each atom.
        """
        if (other := self._find_factor(factor)) is not None:
            predictive = self._restore().thinned(_N_MEASURES)
            to_user = predictive.units.effect_map(other + 1)[term]
            sds = np.linalg.norm(
                np.einsum("a,abs->bs", to_user, predictive.factors[other].root), axis=0
            )
            return np.zeros((len(sds), 1)), np.ones((len(sds), 1)), sds
        predictive, rng = self._fitted_effects("This plot"), np.random.default_rng(0)
        picks = np.unique(np.linspace(0, predictive.coef.shape[1] - 1, _N_MEASURES).astype(int))
        population, to_user = predictive.population, predictive.units.effect_map()[term]
        atoms, weights = map(
            np.array, zip(*(population.measure(s, 400, rng) for s in picks), strict=True)
        )
        values = atoms @ to_user
        sds = np.array([np.linalg.norm(to_user @ population.within_root(s)) for s in picks])
        return values - np.sum(values * weights, axis=1, keepdims=True), weights, sds

    def _table_of(self, X: Any, groups: Any, noisy: bool = False) -> Table:
        table = self._completed(read_rows(self, X, groups, for_outcome=noisy))
        if self._added_to_offset is None:
            return table
        return replace(table, offset=table.offset + self._added_to_offset(table))

    def _read(self, X: Any, groups: Any, noisy: bool = False) -> tuple[Predictive, Table]:
        check_is_fitted(self)
        predictive = self._restore()
        return predictive, self._table_of(X, groups, noisy)

    def _outcome(self, X: Any, y: Any, table: Table) -> np.ndarray:
        if (y := find_outcome(self, X, y)) is None:
            raise ValueError(
                "The outcome is needed too. Pass it as y or, under a formula with a left side, "
                "keep its column in X."
            )
        return self._read_outcome(y, table, fitting=False)

    def _read_for_means(self, X: Any, groups: Any) -> tuple[Predictive | NormalPredictive, Table]:
        """As `_read`, but a variational fit need not make its draws."""
        if not hasattr(self, "_moments"):
            return self._read(X, groups)
        return NormalPredictive.restore(self._moments), self._table_of(X, groups)

    def _mean(self, X: Any, groups: Any) -> np.ndarray:
        predictive, table = self._read_for_means(X, groups)
        return predictive.mean(table)

    def predict_interval(
        self, X: Any, level: float = 0.9, kind: str = "mean", groups: Any = None
    ) -> np.ndarray:
        """A central interval for each row, from the full predictive distribution.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Rows of seen or unseen groups. An unseen group's interval covers its unknown effect.
        level : float, default=0.9
            The probability inside the interval.
        kind : {"mean", "outcome"}, default="mean"
            The row's expected outcome (a probability, for classifiers), or a new outcome.
            Classifiers give outcomes as positions in ``classes_``, from 0; the ordinal one gives
            the expected position as its mean.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, 2)
        """
        check_choice(kind, "kind", ["mean", "outcome"])
        tails = diagnostics.tail_probabilities(level)
        predictive, table = self._read(X, groups, noisy=kind == "outcome")
        if hasattr(self, "_new_group_warning") and table.codes.min() < 0:
            warn(self._new_group_warning)
        return predictive.interval(table, tails, kind == "outcome")

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, groups: Any = None
    ) -> np.ndarray:
        """Draw outcomes from the posterior predictive distribution.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Within a sample, the rows of one unseen group share one new effect.
        n_samples : int, default=1
        random_state : int, Generator, RandomState or None, default=0
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            For classifiers, entries of ``classes_``.
        """
        predictive, table = self._read(X, groups, noisy=True)
        n_samples = check_whole(n_samples, "n_samples", 1)
        check_memory(
            8 * table.n_rows * n_samples,
            f"{n_samples:,} samples of {table.n_rows:,} rows",
            "Lower n_samples, or pass fewer rows at a time.",
        )
        rng = np.random.default_rng(seed_sequence(random_state))
        outcomes = predictive.sample(table, rng.integers(predictive.n_draws, size=n_samples), rng)
        return self.classes_[outcomes.astype(np.intp)] if hasattr(self, "classes_") else outcomes
