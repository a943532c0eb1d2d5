"""The clusterer's parameters, its fit, and how it reads later tables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import diagnostics
from skdirichlet._core.base import BayesianEstimator, check_choice
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.partitions import summary_partition
from skdirichlet._core.runner import Chains, run_chains
from skdirichlet._table import Table, fingerprint, read_new, read_training, warn
from skdirichlet.cluster._evidence.estimate import estimate_marginal_likelihood
from skdirichlet.cluster._evidence.runs import Runs
from skdirichlet.cluster._inference import routes
from skdirichlet.cluster._inference.papers.blocked import BlockedSampler, truncation_error
from skdirichlet.cluster._inference.routes import INITS, SAMPLERS, snapshots_a_chain
from skdirichlet.cluster._model.columns import split_columns, usable_outcomes, warn_of_collinearity
from skdirichlet.cluster._model.defaults import as_wishart
from skdirichlet.cluster._model.model import NestedModel, build_model
from skdirichlet.cluster._model.rounding import resolve_resolution
from skdirichlet.cluster._model.screening import screen_ignored_y, screen_outcome
from skdirichlet.cluster._posterior import checks, summaries
from skdirichlet.cluster._posterior.densities import Predictive, RowClusters
from skdirichlet.cluster._posterior.small_area import Deviations, measure_deviations
from skdirichlet.priors import Gamma, Normal, NormalInverseGamma, NormalInverseWishart


@dataclass(kw_only=True, repr=False, eq=False)
class BaseClusterer(BayesianEstimator):
    """All of `NestedDPClusterer` that is not public."""

    covariates: Any = None
    group_concentration: Gamma | float | None = None
    observation_concentration: Gamma | float | None = None
    shared_concentration: Gamma | float | None = None
    base_prior: NormalInverseGamma | NormalInverseWishart | None = None
    coef_prior: Normal | None = None
    resolution: Any = "auto"
    sampler: str = "auto"
    truncation: tuple[int, int] | None = None
    init: str = "auto"

    if TYPE_CHECKING:  # what a fit sets, which are no parameters
        labels_: np.ndarray = field(init=False)
        groups_: np.ndarray = field(init=False)
        group_labels_: np.ndarray = field(init=False)
        resolution_: Any = field(init=False)
        _columns: dict[str, np.ndarray] = field(init=False)
        _predictive: Predictive = field(init=False)
        _row_clusters: RowClusters = field(init=False)
        _partitions: np.ndarray = field(init=False)
        _group_sizes: np.ndarray | None = field(init=False)
        _deviations: Deviations | None = field(init=False)
        _covariate_means: np.ndarray | None = field(init=False)

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        run = self._run()
        check_choice(self.sampler, "sampler", SAMPLERS)
        check_choice(self.init, "init", INITS)
        chain_seed, evidence_seed = seed_sequence(self.random_state).spawn(2)
        model, table = self._build(X, groups)
        screen_ignored_y(y, self._split(table)[0], self._names("outcomes"), table.codes)
        sampler = routes.choose_sampler(model, run, self.sampler, self.init, self.truncation)
        check = partial(self._has_settled, model)
        chains = run_chains(sampler, run, chain_seed, snapshots_a_chain(model, run), check)
        run = replace(run, n_draws=chains.trace.shape[1], is_auto=False)
        partitions = self._summarise(model, chains)
        self._deviations = self._check(model, chains, table)

        self.truncation_error_, advice = 0.0, ""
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

    def _has_settled(self, model: NestedModel, chains: Chains) -> bool:
        """Whether n_draws="auto" may stop. `posterior_` is set again once the chains end."""
        self.posterior_ = summaries.named_draws(model, chains, self._layout["groups"] is not None)
        return diagnostics.is_settled(self._named_draws())

    def _build(self, X: Any, groups: Any) -> tuple[NestedModel, Table]:
        """Read the table and settle the priors."""
        table, layout = read_training(X, group_column=self.group_column, groups=groups)
        self._keep_layout(layout)
        self._columns = split_columns(layout, self.covariates)
        outcomes, names = self._split(table)[0], self._names("outcomes")
        usable = usable_outcomes(outcomes, names, may_drop=self.base_prior is None)
        steps = resolve_resolution(self.resolution, outcomes, names)[usable]
        self._columns["outcomes"] = self._columns["outcomes"][usable]
        outcomes, covariates = self._split(table)
        for column, name in zip(outcomes.T, self._names("outcomes"), strict=True):
            screen_outcome(column, name)
        warn_of_collinearity(covariates, self._names("covariates"))
        self._fingerprint = fingerprint(
            outcomes, Table(covariates, table.codes, table.labels, table.offset)
        )
        self.resolution_ = float(steps[0]) if len(steps) == 1 else steps
        model = build_model(
            outcomes,
            covariates,
            None if layout["groups"] is None else table.codes,
            steps,
            group_concentration=self.group_concentration,
            observation_concentration=self.observation_concentration,
            shared_concentration=self.shared_concentration,
            base_prior=self.base_prior,
            coef_prior=self.coef_prior,
        )
        self.priors_, self._group_sizes = model.priors, np.diff(model.starts)
        self._covariate_means = covariates.mean(axis=0)
        return model, table

    def _check(self, model: NestedModel, chains: Chains, table: Table) -> Deviations | None:
        if self._layout["groups"] is None:
            return None
        outcomes, covariates = self._split(table)
        residuals = outcomes
        if covariates.size:
            residuals = outcomes - np.einsum("ij,dj->id", covariates, np.atleast_2d(self.coef_))
        components = summaries.row_partitions(model, chains)[-1, -1]
        scales = np.diag(as_wishart(model.priors["base_prior"]).scale)
        grouping = table.codes, self.group_labels_
        for at, name in enumerate(self._names("outcomes")):
            checks.warn_if_scale_merges(
                name, outcomes[:, at], residuals[:, at], components, grouping, scales[at]
            )
        return measure_deviations(residuals, table.codes, self.group_labels_)

    def _summarise(self, model: NestedModel, chains: Chains) -> np.ndarray:
        """Set what the draws give, and return their partitions (chain, draw, group or row)."""
        groups = self._layout["groups"]
        self.posterior_ = summaries.named_draws(model, chains, groups is not None)
        self._predictive = summaries.make_predictive(model, chains, groups is not None)
        if "coef" in self.posterior_:
            self.coef_ = self.posterior_["coef"].mean(axis=(0, 1))
            self.coef_names_ = np.array(self._names("covariates"), dtype=object)
        components = summaries.row_partitions(model, chains)
        partitions = components if groups is None else summaries.group_partitions(chains)
        self._partitions = np.concatenate(partitions)
        summary = summary_partition(self._partitions)
        self.n_clusters_ = int(summary.max()) + 1
        if groups is None:
            self.labels_, self.observation_labels_ = summary, summary.copy()
            self._row_clusters = summaries.make_row_clusters(model, chains, summary)
        else:
            self.groups_, self.group_labels_ = groups, summary
            self.labels_ = summary[model.group[np.argsort(model.source)]]
            self.observation_labels_ = summaries.labels_within(components, self.labels_)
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
            for old, new in (("_voters", "_row_clusters"), ("_departures", "_deviations")):
                if old in vars(self):
                    setattr(self, new, self.__dict__.pop(old))
            self.inference_ = routes.describe_stored(
                self.sampler, "marginal_likelihood_" in vars(self)
            )

    def _names(self, role: str) -> list[str]:
        return [self._layout["names"][column] for column in self._columns[role]]

    def _split(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        columns = self._columns
        return table.values.take(columns["outcomes"], 1), table.values.take(
            columns["covariates"], 1
        )

    def _read(self, X: Any, groups: Any) -> tuple[Table, np.ndarray, np.ndarray]:
        check_is_fitted(self)
        table = read_new(X, self._layout, groups=groups, owner=type(self).__name__)
        return table, *self._split(table)

    def _codes(self, table: Table) -> np.ndarray:
        """With no groups, every row is in the one group that the model then has."""
        return table.codes + (self._layout["groups"] is None)
