"""The clusterer's parameters, its fit, and how it reads later tables."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import diagnostics
from skdirichlet._core.base import BayesianEstimator
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.partitions import summary_partition
from skdirichlet._core.runner import Chains, Run, run_chains
from skdirichlet._table import Table, fingerprint, read_new, read_training, warn
from skdirichlet._table.messages import listing
from skdirichlet.cluster._evidence.estimate import estimate_marginal_likelihood
from skdirichlet.cluster._evidence.runs import Runs
from skdirichlet.cluster._inference import routes
from skdirichlet.cluster._inference.draws import BASE_SCALE
from skdirichlet.cluster._inference.papers.blocked import BlockedSampler, truncation_error
from skdirichlet.cluster._inference.variational.fitting import fit_variational
from skdirichlet.cluster._model.building import build_model
from skdirichlet.cluster._model.columns import split_columns, usable_outcomes, warn_of_collinearity
from skdirichlet.cluster._model.defaults import as_wishart
from skdirichlet.cluster._model.discrete_outcomes import (
    ROLE,
    Discrete,
    check_resolution,
    learn_outcome,
    locate_outcome,
    read_outcome,
)
from skdirichlet.cluster._model.model import NestedModel, count_categories
from skdirichlet.cluster._model.options import Options
from skdirichlet.cluster._model.records import NORMAL
from skdirichlet.cluster._model.rounding import resolve_resolution
from skdirichlet.cluster._model.screening import screen_ignored_y, screen_outcome
from skdirichlet.cluster._posterior import checks, descriptions, summaries
from skdirichlet.cluster._posterior.kept import Predictive, RowClusters
from skdirichlet.cluster._posterior.small_area import (
    Deviations,
    category_deviations,
    measure_deviations,
)
from skdirichlet.priors import (
    Gamma,
    HalfNormal,
    HalfStudentT,
    InverseGamma,
    Normal,
    NormalInverseGamma,
    NormalInverseWishart,
)


@dataclass(kw_only=True, repr=False, eq=False)
class BaseClusterer(BayesianEstimator):
    """All of `NestedDPClusterer` that is not public."""

    covariates: Any = None
    group_concentration: Gamma | float | None = None
    observation_concentration: Gamma | float | None = None
    shared_concentration: Gamma | float | None = None
    base_prior: NormalInverseGamma | NormalInverseWishart | Gamma | str | None = None
    coef_prior: Normal | None = None
    resolution: Any = "auto"
    sampler: str = "auto"
    truncation: tuple[int, int] | None = None
    init: str = "auto"
    outcome: str = "continuous"
    exposure_column: Any = None
    random_intercept: bool = False
    effect_prior: HalfNormal | HalfStudentT | InverseGamma | None = None
    discount: float = 0.0
    common_variance: bool = False
    inference: str = "mcmc"

    if TYPE_CHECKING:  # what a fit sets, which are no parameters
        labels_: np.ndarray = field(init=False)
        groups_: np.ndarray = field(init=False)
        group_labels_: np.ndarray = field(init=False)
        resolution_: Any = field(init=False)
        _columns: dict[str, np.ndarray] = field(init=False)
        _discrete: Discrete | None = field(init=False)
        _group_totals: np.ndarray | None = field(init=False)
        _predictive: Predictive = field(init=False)
        _row_clusters: RowClusters = field(init=False)
        _partitions: np.ndarray = field(init=False)
        _group_sizes: np.ndarray | None = field(init=False)
        _deviations: Deviations | None = field(init=False)
        _covariate_means: np.ndarray | None = field(init=False)

    @property
    def _is_discrete(self) -> bool:
        """Whether the marginal likelihood is a probability, and not a density."""
        return self.outcome != "continuous"

    if not TYPE_CHECKING:  # it would hide every misspelt attribute from the type checker

        def __getattr__(self, name: str) -> Any:
            if name.startswith("marginal_likelihood_") and "lower_bound_" in vars(self):
                raise AttributeError(
                    f"A variational fit has no {name}, only lower_bound_. Use inference='mcmc'."
                )
            return object.__getattribute__(self, name)

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        run, options = (
            self._run(),
            Options(**{f.name: getattr(self, f.name) for f in fields(Options)}),
        )
        routes.check_settings(
            options, self.inference, self.sampler, self.init, self.truncation, self.n_particles
        )
        table, outcomes, covariates = self._learn_table(X, groups, options)
        screen_ignored_y(y, outcomes, self._names("outcomes"), table.codes)
        model = self._build(table, outcomes, covariates, options)
        seeds, self.truncation_error_ = seed_sequence(self.random_state).spawn(2), 0.0
        if self.inference == "variational":
            chains, self.lower_bound_ = fit_variational(model, run, seeds[0])
            self.inference_ = routes.describe_variational()
            self._summarise(model, chains)
        else:
            chains = self._sample(model, run, *seeds)
        self._deviations = self._check(model, chains, table.codes, outcomes, covariates)

    def _sample(
        self,
        model: NestedModel,
        run: Run,
        chain_seed: np.random.SeedSequence,
        evidence_seed: np.random.SeedSequence,
    ) -> Chains:
        """Run and summarise the chains, and estimate the marginal likelihood."""
        sampler = routes.choose_sampler(model, run, self.sampler, self.init, self.truncation)
        check = partial(self._has_settled, model)
        chains = run_chains(sampler, run, chain_seed, routes.snapshots_a_chain(model, run), check)
        run = replace(run, n_draws=chains.trace.shape[1], is_auto=False)
        partitions = self._summarise(model, chains)

        advice = ""
        if isinstance(sampler, BlockedSampler):
            self.truncation_error_ = truncation_error(sampler)
            summaries.warn_if_truncated(sampler, chains)
            advice = ", or use sampler='auto', which mixes faster"
        units = "rows" if self._layout["groups"] is None else "groups"
        summaries.warn_if_chains_disagree(partitions, units, advice)
        diagnostics.warn_if_unconverged(self.summary(), run, advice)

        self.inference_ = routes.describe(sampler)
        if self.compute_marginal_likelihood:
            groups = getattr(self, "group_labels_", np.zeros(1, np.int64))
            found, method, reason = estimate_marginal_likelihood(
                model,
                chains,
                (groups, self.observation_labels_),
                Runs(run, evidence_seed),
                self.n_particles,
            )
            self.marginal_likelihood_, self.marginal_likelihood_se_ = found
            self.inference_["marginal_likelihood"] = method
            self.inference_["reason"] += f" {reason}"
            diagnostics.warn_if_evidence_is_rough(found.se, "Raise n_draws")
        return chains

    def _has_settled(self, model: NestedModel, chains: Chains) -> bool:
        """Whether n_draws="auto" may stop. `posterior_` is set again once the chains end."""
        self.posterior_ = summaries.named_draws(model, chains, self._layout["groups"] is not None)
        return diagnostics.is_settled(self._named_draws())

    def _learn_table(
        self, X: Any, groups: Any, options: Options
    ) -> tuple[Table, np.ndarray, np.ndarray]:
        """Read the training table, and remember how."""
        if self.exposure_column is not None and self.outcome != "count":
            raise ValueError("`exposure_column` is for outcome='count'. Set that, or leave it out.")
        roles: dict[str, Any] = {"exposure_column": self.exposure_column}
        if self.outcome != "continuous":
            if self.covariates is not None and np.size(self.covariates):
                raise ValueError(
                    f"outcome={self.outcome!r} takes no `covariates` for now. Drop those columns, "
                    "or use a regression with random_effects='dirichlet'."
                )
            roles[ROLE] = locate_outcome(X, self.outcome, self.group_column, self.exposure_column)
        table, layout = read_training(X, group_column=self.group_column, groups=groups, **roles)
        self._keep_layout(layout)
        if ROLE in roles:
            self._columns = {role: np.empty(0, np.intp) for role in ("outcomes", "covariates")}
            self._discrete = learn_outcome(X, layout, self.outcome)
            if self._discrete["categories"] is not None:
                self.categories_ = self._discrete["categories"]
            check_resolution(self.resolution, self.outcome)
            self.resolution_ = 0.0
            return table, *self._split(X, table)
        self._discrete, self._columns = None, split_columns(layout, self.covariates)
        outcomes, names = self._split(X, table)[0], self._names("outcomes")
        usable = usable_outcomes(outcomes, names, may_drop=options.given_base is None)
        steps = resolve_resolution(self.resolution, outcomes, names)[usable]
        self.resolution_ = float(steps[0]) if len(steps) == 1 else steps
        self._columns["outcomes"] = self._columns["outcomes"][usable]
        outcomes, covariates = self._split(X, table)
        for column, name in zip(outcomes.T, self._names("outcomes"), strict=True):
            screen_outcome(column, name)
        warn_of_collinearity(covariates, self._names("covariates"))
        return table, outcomes, covariates

    def _build(
        self, table: Table, outcomes: np.ndarray, covariates: np.ndarray, options: Options
    ) -> NestedModel:
        """Settle the priors, and keep what later questions need of the table."""
        codes = None if self._layout["groups"] is None else table.codes
        steps, n_categories = np.atleast_1d(self.resolution_), len(getattr(self, "categories_", ()))
        model = build_model(outcomes, covariates, codes, steps, options, n_categories)
        observed = outcomes[:, : len(self._names("outcomes"))]
        self._fingerprint = fingerprint(
            observed, Table(covariates, table.codes, table.labels, table.offset)
        )
        self.priors_, self._group_sizes = model.priors, model.sizes
        self._group_totals = np.bincount(self._codes(table), outcomes[:, 0])
        # A count is described at its mean exposure, as other outcomes are at their covariates.
        self._covariate_means = (covariates if self._discrete is None else outcomes[:, 1:]).mean(
            axis=0
        )
        return model

    def _check(
        self,
        model: NestedModel,
        chains: Chains,
        codes: np.ndarray,
        outcomes: np.ndarray,
        covariates: np.ndarray,
    ) -> Deviations | None:
        """Warn of clusters that mislead, and measure how far the groups stray from theirs."""
        if self._layout["groups"] is None:
            return None
        labels, residuals = self.group_labels_, outcomes
        if self.outcome == "categorical":
            return category_deviations(count_categories(model), labels)
        if self.outcome == "count":
            return measure_deviations(
                outcomes[:, :1] / outcomes[:, 1:] * outcomes[:, 1].mean(), codes, labels
            )
        if covariates.size:
            residuals = outcomes - np.einsum("ij,dj->id", covariates, np.atleast_2d(self.coef_))
        if model.has_effects:
            last = [draw for draw in chains.snapshots[-1] if draw.components is not None][-1]
            residuals = residuals - model.unit * last.effects[codes, None]
        elif outcomes.shape[1] == 1:
            checks.warn_if_continuum(residuals[:, 0], codes, labels)
        components = summaries.row_partitions(model, chains)[-1, -1]
        scales = np.diag(as_wishart(model.priors["base_prior"]).scale)
        scales = scales * np.median(chains.trace[:, :, BASE_SCALE]) ** 2
        for at, name in enumerate(self._names("outcomes") * (not self.common_variance)):
            checks.warn_if_scale_merges(
                name, outcomes[:, at], residuals[:, at], components, (codes, labels), scales[at]
            )
        return None if model.has_effects else measure_deviations(residuals, codes, labels)

    def _summarise(self, model: NestedModel, chains: Chains) -> np.ndarray:
        """Set what the draws give, and return their partitions (chain, draw, group or row)."""
        groups = self._layout["groups"]
        self.posterior_ = summaries.named_draws(model, chains, groups is not None)
        self._predictive = summaries.make_predictive(model, chains, groups is not None)
        if "coef" in self.posterior_:
            self.coef_ = self.posterior_["coef"].mean(axis=(0, 1))
            self.coef_names_ = np.array(self._names("covariates"), dtype=object)
        partitions = (
            summaries.row_partitions(model, chains)
            if groups is None
            else summaries.group_partitions(chains)
        )
        self._partitions = np.concatenate(partitions)
        summary = summary_partition(self._partitions)
        self.n_clusters_ = int(summary.max()) + 1
        if groups is None:
            self.labels_, self.observation_labels_ = summary, summary.copy()
            self._row_clusters = summaries.make_row_clusters(model, chains, summary)
        else:
            self.groups_, self.group_labels_ = groups, summary
            self.labels_ = summary[model.group[np.argsort(model.source)]]
            self.observation_labels_ = summaries.labels_within(model, chains, self.labels_)
        return partitions

    def _named_draws(self) -> list[tuple[str, np.ndarray]]:
        named = [(name, draws) for name, draws in self.posterior_.items() if name != "coef"]
        if "coef" not in self.posterior_:
            return named
        coef, names = self.posterior_["coef"], self._coefficient_rows().values()
        columns = np.moveaxis(coef.reshape(*coef.shape[:2], -1), 2, 0)
        return [*zip(names, columns, strict=True), *named]

    def _coefficient_rows(self) -> dict[str, str]:
        """Each coefficient's row of `summary`, which no other parameter's row can share."""
        outcomes = self._names("outcomes")
        prefixes = [""] if len(outcomes) == 1 else [f"{outcome}: " for outcome in outcomes]
        names = [prefix + name for prefix in prefixes for name in self._names("covariates")]
        names = diagnostics.keep_apart(names, [])
        rows = diagnostics.keep_apart(names, set(self.posterior_) - {"coef"})
        return dict(zip(names, rows, strict=True))

    def _typical_covariates(self) -> np.ndarray:
        check_is_fitted(self)
        if self._covariate_means is not None:
            return self._covariate_means
        warn(
            "This stored fit did not keep its covariates' means, so outcomes are described at "
            "covariates of 0. Fit again to describe them at the means."
        )
        return self._predictive["frame"]["origin"]

    def _sizes(self) -> np.ndarray:
        """The groups' rows. Where a stored fit lacks them, a cluster's groups count equally."""
        if self._group_sizes is not None:
            return self._group_sizes
        return (np.bincount(self.labels_) / np.bincount(self.group_labels_))[self.group_labels_]

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        if version < 2:
            # The default base prior applies at the covariates' means.
            origin, self._group_sizes = self._predictive["frame"]["origin"], None
            self._deviations = None
            self._covariate_means = origin if origin.any() or not origin.size else None
        if version < 3:
            self._discrete = self._group_totals = None
            self._predictive["discount"], self._predictive["frame"]["family"] = 0.0, NORMAL
            for old, new in (("_voters", "_row_clusters"), ("_departures", "_deviations")):
                if old in vars(self):
                    setattr(self, new, self.__dict__.pop(old))
            if "_row_clusters" in vars(self):
                self._row_clusters["frame"] = self._predictive["frame"]
            self.inference_ = routes.describe_stored(
                self.sampler, "marginal_likelihood_" in vars(self)
            )

    def _names(self, role: str) -> list[str]:
        if self._discrete is not None and role == "outcomes":
            return [self._discrete["name"]]
        return [self._layout["names"][column] for column in self._columns[role]]

    def _split(self, X: Any, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes and the covariates. A count has its exposure beside it."""
        outcomes, covariates = (
            table.values.take(self._columns[role], 1) for role in ("outcomes", "covariates")
        )
        if self._discrete is not None:
            outcomes = read_outcome(X, self._layout, self._discrete, table)
        return outcomes, covariates

    def _tabulate(self, intervals: np.ndarray) -> pd.DataFrame:
        """The columns of `cluster_summary` and `group_summary`."""
        statistics = descriptions.STATISTICS
        if hasattr(self, "categories_"):
            statistics = [f"P({category})" for category in self.categories_]
        elif "exposure_column" in self._layout["roles"]:
            rates = intervals[:, :, :1] / self._typical_covariates()[0]
            statistics, intervals = ["rate", *statistics], np.concatenate([rates, intervals], 2)
        return descriptions.tabulate_statistics(intervals, self._names("outcomes"), statistics)

    def _need_groups(self, method: str, instead: str) -> None:
        check_is_fitted(self)
        if self._layout["groups"] is None:
            raise ValueError(
                f"{method} needs a model fitted with groups. Set group_column and fit again, or "
                f"use {instead}."
            )

    def _fitted_codes(
        self, table: Table, outcomes: np.ndarray, codes: np.ndarray, groups: np.ndarray
    ) -> np.ndarray:
        """For each of a table's groups, its code if these are its rows in the fit, or else -1."""
        fitted = np.empty(len(groups), np.intp)
        fitted[codes] = table.codes
        is_same = np.ones(len(groups), bool)
        if self._group_sizes is not None:
            is_same &= np.bincount(codes) == self._group_sizes[fitted]
        if self._group_totals is not None:
            gaps = np.bincount(codes, outcomes[:, 0]) - self._group_totals[fitted]
            is_same &= np.abs(gaps) <= 1e-9 * np.bincount(codes, np.abs(outcomes[:, 0]))
        if (others := (fitted >= 0) & ~is_same).any():
            warn(
                f"The groups {listing(groups[others])} were in the fit with other rows, which "
                "cannot be left out, so their scores as new groups are too high. Pass each "
                "group's rows as they were fitted, or hold out whole groups with GroupKFold."
            )
        return np.where(is_same, fitted, -1)

    def _read(self, X: Any, groups: Any) -> tuple[Table, np.ndarray, np.ndarray]:
        check_is_fitted(self)
        table = read_new(X, self._layout, groups=groups, owner=type(self).__name__)
        return table, *self._split(X, table)

    def _codes(self, table: Table) -> np.ndarray:
        """With no groups, every row is in the one group that the model then has."""
        return table.codes + (self._layout["groups"] is None)
