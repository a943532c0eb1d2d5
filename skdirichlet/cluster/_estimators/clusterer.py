"""Clusters of groups whose outcomes have the same distribution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import diagnostics, export
from skdirichlet._core.base import check_choice
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.partitions import summary_partition
from skdirichlet._core.runner import Chains, run_chains
from skdirichlet._table import Table, check_memory, fingerprint, read_training
from skdirichlet.cluster._estimators.described import DescribedClusters
from skdirichlet.cluster._evidence.choice import weigh_evidence
from skdirichlet.cluster._model.columns import split_columns, usable_outcomes, warn_of_collinearity
from skdirichlet.cluster._model.defaults import as_wishart
from skdirichlet.cluster._model.model import NestedModel, build_model
from skdirichlet.cluster._model.rounding import resolve_resolution
from skdirichlet.cluster._model.screening import screen_ignored_y, screen_outcome
from skdirichlet.cluster._posterior import checks, densities, membership, summaries
from skdirichlet.cluster._posterior.departures import Departures, measure_departures
from skdirichlet.cluster._sampler.blocked import BlockedSampler, truncation_error
from skdirichlet.cluster._sampler.choice import INITS, SAMPLERS, make_sampler, snapshots_a_chain
from skdirichlet.priors import Gamma, Normal, NormalInverseGamma, NormalInverseWishart


@dataclass(kw_only=True, repr=False, eq=False)
class NestedDPClusterer(ClusterMixin, DescribedClusters):
    """Find the groups whose outcomes have the same distribution, not merely the same mean.

    This is the nested Dirichlet process of Rodríguez, Dunson and Gelfand (2008). Each cluster of
    groups has its own mixture of normals, and the numbers of clusters and of components are both
    learned. With no groups it is a plain Dirichlet process mixture, which clusters the rows.

    Parameters
    ----------
    group_column : str or int, optional
        The column of ``X`` with the group labels.
    covariates : list of str or int, optional
        Columns whose linear effect, common to all groups, is taken out. Every other column is an
        outcome.
    group_concentration, observation_concentration : Gamma or float, optional
        A prior on the concentration, or its fixed value: of groups into clusters, and of a
        cluster's rows into components. ``None`` is ``Gamma(3, 3)`` and ``Gamma(2, 4)``.
    shared_concentration : Gamma or float, optional
        ``None`` is the nested process, whose clusters never have a component in common. A prior or
        a fixed value makes them draw their components from one pool, with this concentration
        (Lijoi, Prünster and Rebaudo 2023). ``Gamma(2, 1)`` is a fair start.
    base_prior : NormalInverseGamma or NormalInverseWishart, optional
        On a component's mean and variance, in raw units and at covariates of 0. ``None`` gives a
        weak prior scaled to the data.
    coef_prior : Normal, optional
        In raw units. ``None`` gives a weak prior scaled to the data.
    resolution : "auto", float, list of float or None, default="auto"
        The step that outcomes were rounded to. "auto" finds it where ties are heavy, and 0 or
        ``None`` takes the values as exact.
    sampler : {"auto", "blocked"}, default="auto"
        "auto" truncates nothing, and splits clusters as readily as it merges them. "blocked" is
        the paper's Gibbs sampler, which is slower and hardly splits.
    truncation : (int, int), optional
        For the blocked sampler, the most clusters and the most components in each. ``None`` takes
        the least that keep ``truncation_error_`` under 0.01.
    init : {"auto", "apart", "together"}, default="auto"
        Where the groups start. "auto" alternates between the other two, chain by chain.
    n_draws : int or "auto", default=1000
        Draws kept from each chain.
        "auto" doubles them from 250 until the chains have mixed well, up to 16,000.
    n_warmup : int, default=300
        Sweeps of each chain that are discarded first.
    n_chains : int, default=4
    compute_marginal_likelihood : bool, default=True
    n_particles : int, optional
        Particles in each run for the marginal likelihood. ``None`` chooses from the work that the
        chains did. For one outcome and 800 rows or more it uses tempering instead, which is more
        accurate there.
    n_jobs : int, optional
        Processes for the chains and the marginal likelihood. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
    verbose : int, default=0
        Above 0, show progress bars.

    Attributes
    ----------
    groups_ : ndarray of shape (n_groups,)
        The labels seen, sorted.
    group_labels_ : ndarray of shape (n_groups,)
        The partition of least posterior expected variation of information, numbered from 0 with
        the largest cluster first.
    n_clusters_ : int
        The clusters in that partition.
    labels_ : ndarray of shape (n_rows,)
        The cluster of each row's group or, with no groups, of the row.
    observation_labels_ : ndarray of shape (n_rows,)
        Each row's component within that cluster. With no groups it equals ``labels_``.
    coef_ : ndarray of shape (n_coefficients,) or (n_outcomes, n_coefficients)
        Posterior means, when there are covariates.
    coef_names_ : ndarray of str
    posterior_ : dict of ndarray of shape (n_chains, n_draws, ...)
        ``n_clusters`` and, where they apply, ``coef`` and the concentrations.
    priors_ : dict
        The priors used, by parameter name. With covariates, ``base_prior_at`` is the point at which
        the base prior applies.
    resolution_ : float or ndarray of shape (n_outcomes,)
        The rounding step assumed; 0 for none.
    truncation_error_ : float
        The paper's bound (Theorem 1) on the error from truncating; 0 for the default sampler.
    marginal_likelihood_, marginal_likelihood_se_ : float
        The natural log of the outcomes' density given the covariates and groups, and its numerical
        standard error.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    Six wards with the same mean and variance, three of them with two humps:

    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> humps = rng.choice([-0.95, 0.95], 300) + rng.normal(0, 0.3, 300)
    >>> stays = np.append(rng.normal(size=300), humps)
    >>> X = pd.DataFrame({"ward": np.repeat(list("abcdef"), 100), "stay": stays})
    >>> NestedDPClusterer(group_column="ward", random_state=0).fit(X).group_labels_
    array([0, 0, 0, 1, 1, 1])
    """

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

    # Routing to `fit_predict` needs `fit` and `predict` to ask for the same.
    __metadata_request__predict = {"groups": True}

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Draw from the posterior, summarise the clusters, and weigh the evidence.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            The outcomes, and the columns that ``group_column`` and ``covariates`` name.
        y : ignored
            With a warning, if it looks like an outcome.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        self
        """
        with self._all_or_nothing() as twin:
            twin._fit(X, y, groups)
        return self

    def fit_predict(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """`fit`, and return ``labels_``."""
        return self.fit(X, y, groups).labels_

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """A fitted cluster for each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A seen group keeps its cluster. An unseen one is judged by all its rows here, and a row
            with no group by itself. `predict_groups` says when no fitted cluster suits.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table, outcomes, covariates = self._read(X, groups)
        if self._layout["groups"] is None:
            return densities.nearest_cluster(self._voters, outcomes, covariates)
        return membership.assign(self._predictive, self.group_labels_, table, outcomes, covariates)

    def predict_groups(self, X: Any, groups: Any = None) -> pd.DataFrame:
        """For each group, the probability of each fitted cluster, and of a new kind.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            An unseen group is judged by all its rows here. A seen one gets what the fit found,
            whatever its rows are here, and is never new.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        DataFrame
            A row per group, sorted, that sums to 1. The columns are 0, 1, ... and ``"new"``.
        """
        table, outcomes, covariates = self._read(X, groups)
        if self._layout["groups"] is None:
            raise ValueError(
                "predict_groups needs a model fitted with groups. Set group_column and fit again, "
                "or use predict for single rows."
            )
        return membership.tabulate(
            self._predictive, self.group_labels_, table, outcomes, covariates
        )

    def score_samples(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log predictive density of each row on its own, given its group and covariates.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A grid of outcomes with one group label gives that group's density. An unseen or
            missing group gets the population's.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table, outcomes, covariates = self._read(X, groups)
        return densities.log_density(self._predictive, outcomes, covariates, self._codes(table))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(np.average(self.score_samples(X, groups), weights=sample_weight))

    def to_arviz(self, X: Any = None, y: Any = None, groups: Any = None) -> Any:
        """The draws, for ArviZ.

        Parameters
        ----------
        X, groups : optional
            The training data, which the estimator does not keep. With them, the result has the
            pointwise log-likelihood, given each group's distribution. It then holds only the draws
            whose mixtures were kept.
        y : ignored

        Returns
        -------
        xarray.DataTree or, before ArviZ 1, arviz.InferenceData
        """
        check_is_fitted(self)
        posterior, log_likelihood, observed = dict(self.posterior_), None, None
        if X is not None:
            table, outcomes, covariates = self._read(X, groups)
            check_memory(
                16 * table.n_rows * len(self._predictive["coef"]),
                f"The log-likelihood of {table.n_rows:,} rows at every kept draw",
                "Pass a subset of the rows.",
            )
            posterior = {name: x[:, self._predictive["kept"]] for name, x in posterior.items()}
            log_likelihood = densities.pointwise_log_likelihood(
                self._predictive, outcomes, covariates, self._codes(table)
            )
            observed = outcomes[:, 0] if outcomes.shape[1] == 1 else None
        coords = {"outcome": self._names("outcomes"), "feature": self._names("covariates")}
        dims = {"coef": list(coords)[len(coords["outcome"]) == 1 :]}
        return export.to_arviz(posterior, dims, coords, log_likelihood, observed)

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        run = self._run()
        check_choice(self.sampler, "sampler", SAMPLERS)
        check_choice(self.init, "init", INITS)
        chain_seed, evidence_seed = seed_sequence(self.random_state).spawn(2)
        model, table = self._build(X, groups)
        screen_ignored_y(y, self._split(table)[0], self._names("outcomes"), table.codes)
        sampler = make_sampler(model, run, self.sampler, self.init, self.truncation)
        check = partial(self._has_settled, model)
        chains = run_chains(sampler, run, chain_seed, snapshots_a_chain(model, run), check)
        run = replace(run, n_draws=chains.trace.shape[1], is_auto=False)
        partitions = self._summarise(model, chains)
        self._departures = self._check(model, chains, table)

        self.truncation_error_, advice = 0.0, ""
        if isinstance(sampler, BlockedSampler):
            self.truncation_error_ = truncation_error(sampler)
            summaries.warn_if_truncated(sampler, chains)
            advice = ", or use sampler='auto', which mixes faster"
        units = "rows" if self._layout["groups"] is None else "groups"
        summaries.warn_if_chains_disagree(partitions, units, advice)
        diagnostics.warn_if_unconverged(self.summary(), run, advice)

        if self.compute_marginal_likelihood:
            summary = getattr(self, "group_labels_", np.zeros(1, np.int64))
            self.marginal_likelihood_, self.marginal_likelihood_se_ = weigh_evidence(
                model,
                chains,
                (summary, self.observation_labels_),
                run,
                self.n_particles,
                evidence_seed,
            )
            diagnostics.warn_if_evidence_is_rough(self.marginal_likelihood_se_, "Raise n_draws")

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

    def _check(self, model: NestedModel, chains: Chains, table: Table) -> Departures | None:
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
        return measure_departures(residuals, table.codes, self.group_labels_)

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
            self._voters = summaries.make_voters(model, chains, summary)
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
