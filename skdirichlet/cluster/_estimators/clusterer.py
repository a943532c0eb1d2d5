"""Clusters of groups whose outcomes have the same distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import export
from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.pareto import MAX_PARETO_K
from skdirichlet._table import check_memory, warn
from skdirichlet._table.messages import listing
from skdirichlet.cluster._estimators.base import BaseClusterer
from skdirichlet.cluster._posterior import (
    densities,
    descriptions,
    group_scores,
    membership,
    projection,
)
from skdirichlet.cluster._posterior.discrete_components import discrete_components
from skdirichlet.cluster._posterior.kept import at_mean_effects, some_draws
from skdirichlet.cluster._posterior.marginals import normal_scores
from skdirichlet.cluster._posterior.small_area import widen


@dataclass(kw_only=True, repr=False, eq=False)
class NestedDPClusterer(ClusterMixin, TransformerMixin, BaseClusterer):
    """Find the groups whose outcomes have the same distribution, not merely the same mean.

    This is the nested Dirichlet process of Rodríguez, Dunson and Gelfand (2008)::

        outcome = covariates @ coef + u[group] + e
        e ~ Normal(mean, variance),   (mean, variance) ~ G[group]
        G[group] ~ Q,   Q ~ DP(group_concentration, DP(observation_concentration, base_prior))

    Groups with the same G are a cluster. So each cluster has its own mixture of normals, and the
    numbers of clusters and of components are both learned. ``u`` is 0, or normal under
    ``random_intercept``. With no groups it is a plain Dirichlet process mixture, which clusters the
    rows.

    Parameters
    ----------
    group_column : str or int, default=None
        The column of ``X`` with the group labels. Without any, the rows are clustered.
    covariates : list of str or int, default=None
        Columns whose linear effect, common to all groups, is taken out. Every other column is an
        outcome.
    outcome : {"continuous", "categorical", "count"}, default="continuous"
        A cluster is a mixture of normals; or the chances of K categories, which are
        Dirichlet(``observation_concentration`` / K, ...); or a mixture of Poissons. The last two
        take one outcome and no covariates.
    exposure_column : str or int, default=None
        For counts, the column that multiplies each row's rate.
    random_intercept : bool, default=False
        Give each group a normal shift of its own, so that clusters are shapes, or levels further
        apart than those shifts. Real centres usually need it. It takes one continuous outcome.
    effect_prior : HalfNormal, HalfStudentT or InverseGamma, default=None
        On the shifts' sd or, for the last, their variance. ``None`` is a half-t scaled to the data.
    inference : {"mcmc", "variational"}, default="mcmc"
        "variational" is a fast and deterministic approximation, with ``lower_bound_`` in place of
        the marginal likelihood. It takes the number of clusters as known.
    group_concentration, observation_concentration : Gamma or float, default=None
        A prior on the concentration, or its fixed value: of groups into clusters, and of a
        cluster's rows into components. ``None`` is ``Gamma(3, 3)`` and ``Gamma(2, 4)``, or
        ``Gamma(2, 2 / K)`` for K categories.
    discount : float, default=0.0
        From 0 to below 1. Above 0 the clusters of groups follow a Pitman-Yor process, which
        expects more small ones.
    shared_concentration : Gamma or float, default=None
        ``None`` is the nested process, whose clusters never have a component in common. A prior or
        a fixed value makes them draw their components from one pool, with this concentration
        (Lijoi, Prünster and Rebaudo 2023). ``Gamma(2, 1)`` is a fair start.
    base_prior : NormalInverseGamma, NormalInverseWishart, Gamma or "learned", default=None
        On a component's mean and variance, in raw units and at covariates of 0, or on its Poisson
        rate. ``None`` gives a weak prior scaled to the data. "learned" gives that prior's mean,
        kappa and scale priors of their own, for one continuous outcome.
    common_variance : bool, default=False
        Give all components one variance, with the inverse gamma of ``base_prior``. It takes one
        continuous outcome.
    coef_prior : Normal, default=None
        On the covariates' coefficients, in raw units. ``None`` is a weak prior scaled to the data.
    resolution : "auto", float, list of float or None, default="auto"
        The step that outcomes were rounded to. "auto" finds it where ties are heavy, and 0 or
        ``None`` takes the values as exact.
    sampler : {"auto", "blocked"}, default="auto"
        "auto" truncates nothing, and splits clusters as readily as it merges them. "blocked" is
        the paper's Gibbs sampler, which is slower and hardly splits.
    truncation : (int, int), default=None
        For the blocked sampler, the most clusters and the most components in each. ``None`` takes
        the least that keep ``truncation_error_`` under 0.01.
    init : {"auto", "apart", "together"}, default="auto"
        Where the groups start. "auto" alternates between the other two, chain by chain.
    n_draws : int or "auto", default=1000
        Draws kept from each chain. "auto" doubles them from 250 until the chains have mixed well,
        up to 16,000.
    n_warmup : int, default=300
        Sweeps of each chain that are discarded first.
    n_chains : int, default=4
        Markov chains.
    compute_marginal_likelihood : bool, default=True
        Whether MCMC also estimates ``marginal_likelihood_``. Only comparisons need it, and it can
        take longer than the chains.
    n_particles : int, default=None
        Particles in each run for the marginal likelihood. ``None`` chooses from the work that the
        chains did. For one outcome and 800 rows or more it uses tempering instead, which is more
        accurate there.
    n_jobs : int, default=None
        Processes for the chains and the marginal likelihood. ``None`` is 1, and -1 is one for each
        core. The result does not depend on it.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws. Give an integer for a result that repeats.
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
        A name for each coefficient.
    posterior_ : dict of ndarray of shape (n_chains, n_draws, ...)
        ``n_clusters`` and, where they apply, ``coef``, the concentrations, ``effect_variance``,
        ``common_variance``, ``base_mean``, ``base_kappa`` and ``base_scale``.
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
    lower_bound_ : float
        Under "variational", a lower bound on that log.
    categories_ : ndarray
        Those of a categorical outcome. ``observation_labels_`` numbers them.
    inference_ : dict of str
        Which sampler and which estimator of the marginal likelihood ran, and why.
    n_features_in_ : int
        The columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    DirichletLinearRegressor : For groups that differ in level alone, and by degrees.
    group_log_score : A scorer for cross-validating the clusters.

    References
    ----------
    - Rodríguez, Dunson and Gelfand (2008). The nested Dirichlet process. *Journal of the American
      Statistical Association*.
    - Lijoi, Prünster and Rebaudo (2023). Flexible clustering via hidden hierarchical Dirichlet
      priors. *Scandinavian Journal of Statistics*.

    Examples
    --------
    Six wards with the same mean and variance, three of them with two humps:

    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> humps = rng.choice([-0.95, 0.95], 300) + rng.normal(0, 0.3, 300)
    >>> stays = np.append(rng.normal(size=300), humps)
    >>> X = pd.DataFrame({"ward": np.repeat(list("abcdef"), 100), "stay": stays})
    >>> model = NestedDPClusterer(group_column="ward", inference="variational", random_state=0)
    >>> model.fit(X).group_labels_
    array([0, 0, 0, 1, 1, 1])
    """

    # Routing to `fit_predict` needs `fit` and `predict` to ask for the same.
    __metadata_request__predict = {"groups": True}
    __metadata_request__transform = {"groups": True}

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Draw from the posterior, summarise the clusters, and estimate the marginal likelihood.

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
            return densities.row_chances(self._row_clusters, outcomes, covariates).argmax(axis=1)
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
        self._need_groups("predict_groups", "predict for single rows")
        table, outcomes, covariates = self._read(X, groups)
        codes, labels = membership.label_groups(table, "predict_groups")
        chances = membership.chances_by_row(
            self._predictive, self.group_labels_, table, outcomes, covariates
        )
        first_rows = np.unique(codes, return_index=True)[1]
        return pd.DataFrame(chances[first_rows], labels, [*range(self.n_clusters_), "new"])

    def transform(self, X: Any, groups: Any = None) -> np.ndarray:
        """For each row, its group's chance of each fitted cluster.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Groups are judged as in `predict`.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, n_clusters)
            What a row lacks of 1 is the chance that its unseen group is of a new kind. With no
            groups, the chances are the row's own.
        """
        table, outcomes, covariates = self._read(X, groups)
        if self._layout["groups"] is None:
            return densities.row_chances(self._row_clusters, outcomes, covariates)
        return membership.chances_by_row(
            self._predictive, self.group_labels_, table, outcomes, covariates
        )[:, :-1]

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """`fit`, then `transform`. `y` belongs to the next step, so it brings no warning."""
        return self.fit(X, groups=groups).transform(X, groups)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of `transform`'s columns, which do not depend on `input_features`."""
        check_is_fitted(self)
        return np.array([f"cluster_{k}" for k in range(self.n_clusters_)], dtype=object)

    def score_groups(self, X: Any, y: Any = None, groups: Any = None) -> pd.DataFrame:
        """The log predictive density of each group's rows together, as a new group.

        `score` takes a new group's rows one at a time, so it gives clusters no credit. This does.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A group of the fit must have the rows that it had there. It is left out without a refit,
            by Pareto-smoothed importance sampling.
        y : ignored
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        DataFrame
            A row per group, sorted: its ``rows``, ``score`` and, for a group of the fit,
            ``pareto_k``. Above 0.7 the score is not to be trusted, and a warning says so.
        """
        self._need_groups("score_groups", "score_samples for single rows")
        table, outcomes, covariates = self._read(X, groups)
        codes, labels = membership.label_groups(table, "score_groups")
        fitted = self._fitted_codes(table, outcomes, codes, labels)
        scores, k = group_scores.score_groups(
            self._predictive, self.group_labels_, outcomes, covariates, codes, fitted
        )
        if (rough := k > MAX_PARETO_K).any():
            warn(
                f"pareto_k is above {MAX_PARETO_K} for the groups {listing(labels[rough])}: they "
                "sway the fit too much to be left out without a refit, and their scores err high. "
                "Fit without them, or cross-validate with GroupKFold and group_log_score."
            )
        index = pd.Index(labels, name="group", tupleize_cols=False)
        return pd.DataFrame({"rows": np.bincount(codes), "score": scores, "pareto_k": k}, index)

    def summary(self, level: float = 0.9, interval: str = "central") -> pd.DataFrame:
        """The posterior of each parameter, and how well the chains explored it.

        The row ``n_clusters`` counts the clusters of each draw, passing ones of a group or two
        included. ``n_clusters_`` counts those of the one partition that best summarises the draws,
        which keeps only clusters that persist, so it is often smaller. Where the two differ, the
        table's heading says so.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside the interval.
        interval : {"central", "hdi"}, default="central"
            Equal tails, or the shortest interval, which suits a skewed posterior.

        Returns
        -------
        DataFrame
            A row per parameter, with ``mean``, ``sd``, ``lower``, ``upper``, the effective sample
            size ``ess`` and ``r_hat``. A variational fit lacks the last two.
        """
        table = super().summary(level, interval)
        if hasattr(self, "lower_bound_"):  # its draws are independent
            return table.drop(columns=["ess", "r_hat"]).rename_axis(columns="approximate")
        if round(table.loc["n_clusters", "mean"]) != self.n_clusters_:
            table.columns.name = f"n_clusters counts passing ones; n_clusters_={self.n_clusters_}"
        return table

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

    def cluster_summary(self, level: float = 0.9) -> pd.DataFrame:
        """What each cluster's distribution is like.

        A cluster's distribution is that of a random row from its groups, at the covariates' means
        in the fit. It is worked out in each draw from the groups alone, so no label can switch.
        Under a random intercept, its groups are first moved to their mean intercept.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside each central interval.

        Returns
        -------
        DataFrame
            A row per cluster: its ``groups`` and ``rows``, and the posterior medians of the
            outcome's ``mean``, ``sd`` and 5%, 50% and 95% points (``q05``, ``q50``, ``q95``), each
            with ``_lower`` and ``_upper``. With several outcomes, those columns start with the
            outcome's name, as in ``"height: mean"``. Categories have their chances instead, as in
            ``"P(died)"``. Counts are described at the mean exposure, and gain a ``rate``.

        Examples
        --------
        >>> from skdirichlet import NestedDPClusterer
        >>> stays = np.random.default_rng(0).normal(np.repeat([5, 5, 9], 100), 1)
        >>> X = pd.DataFrame({"ward": np.repeat(list("abc"), 100), "stay": stays})
        >>> quick = {"n_draws": 200, "compute_marginal_likelihood": False, "random_state": 0}
        >>> model = NestedDPClusterer(group_column="ward", **quick).fit(X)
        >>> model.cluster_summary()[["groups", "mean", "sd"]].round().to_dict("list")
        {'groups': [2, 1], 'mean': [5.0, 9.0], 'sd': [1.0, 1.0]}
        >>> model.group_summary()["alone"].round().tolist()
        [0.0, 0.0, 1.0]
        >>> model.components().round()
           cluster  component  weight  mean   sd
        0        0          0     1.0   5.0  1.0
        1        1          0     1.0   9.0  1.0
        >>> round(float(model.residuals(X).std()))
        1
        """
        at = self._typical_covariates()
        tail_probabilities(level)
        if self._layout["groups"] is None:
            draws, counts = descriptions.row_cluster_statistics(self._row_clusters, at), {}
        else:
            labels, counts = self.group_labels_, {"groups": np.bincount(self.group_labels_)}
            draws = descriptions.cluster_statistics(self._predictive, labels, self._sizes(), at)
        intervals = descriptions.intervals_of(draws, level)
        table = self._tabulate(intervals)
        sizes = pd.DataFrame(counts | {"rows": np.bincount(self.labels_)})
        return sizes.join(table).rename_axis("cluster")

    def group_summary(self, level: float = 0.9) -> pd.DataFrame:
        """What each group's distribution is like, and whether it stands alone.

        The model takes the groups of a cluster to be exactly alike. Where their own rows differ by
        more than chance, the intervals are widened to allow for that; the medians are the model's.
        A random intercept allows for it already, so nothing is widened.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside each central interval.

        Returns
        -------
        DataFrame
            A row per group: its ``cluster``; ``alone``, the chance that it shares its distribution
            with no other group; its ``rows``; and the statistics of `cluster_summary`, which has
            an example.
        """
        at = self._typical_covariates()
        tail_probabilities(level)
        self._need_groups("group_summary", "cluster_summary")
        rows: Any = self._group_sizes
        if rows is None:
            rows = np.nan
            warn(
                "This stored fit did not keep its groups' sizes, or how they differ within "
                "clusters. Fit again to fill in `rows`, and to widen intervals that need it."
            )
        alone = descriptions.chance_alone(self._partitions)
        draws = descriptions.group_statistics(self._predictive, at)
        intervals = descriptions.intervals_of(draws, level)
        if self._deviations is not None:
            intervals = widen(
                intervals, self._deviations, level, self._predictive["frame"]["family"]
            )
        table = self._tabulate(intervals)
        table = pd.DataFrame({"cluster": self.group_labels_, "alone": alone, "rows": rows}).join(
            table
        )
        return table.set_axis(pd.Index(self.groups_, name="group", tupleize_cols=False))

    def components(self) -> pd.DataFrame:
        """Each cluster's distribution, as a mixture of as few normals as its rows can justify.

        They are fitted to the cluster's posterior mean density, at the covariates' means, so no
        label can switch. They resolve overlapping components, which ``observation_labels_`` merges.

        Returns
        -------
        DataFrame
            A row per component of each ``cluster``, with its ``weight`` there, ``mean`` and ``sd``;
            for several outcomes, those of each and the covariances. Components are numbered from 0,
            heaviest first. With ``shared_concentration`` a ``component`` is the same normal in
            every cluster, and is listed where its weight is at least 0.005. A Poisson has a
            ``rate``, and a ``category`` its chance as its weight. `cluster_summary` has an example.
        """
        at = self._typical_covariates()
        rows, is_grouped = np.bincount(self.labels_), self._layout["groups"] is not None
        if is_grouped:
            kept: Any = at_mean_effects(self._predictive, self._sizes())
            shares = {
                draw: descriptions.overlaps(kept, draw, self.group_labels_, self._sizes())
                for draw in some_draws(kept)
            }
        else:
            kept = self._row_clusters
            shares = dict.fromkeys(range(len(kept["coef"])), np.eye(len(rows)))
        if self._discrete is not None:
            return discrete_components(kept, shares, rows, at, self._discrete["categories"])
        if is_grouped:
            found = projection.cluster_components(kept, shares, rows, at)
        else:
            found = projection.row_cluster_components(kept, shares, at)
        return projection.tabulate_components(found, rows, self._names("outcomes"))

    def residuals(
        self, X: Any, y: Any = None, random_state: Any = 0, groups: Any = None
    ) -> np.ndarray:
        """Quantile residuals (Dunn and Smyth 1996), standard normal if the model is right.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Each row is held to its group's predictive, or the population's for an unseen group.
        y : ignored
        random_state : int, Generator or RandomState, default=0
            Places each rounded or discrete outcome within its cell.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_outcomes)
            Each outcome is judged by its own margin. `cluster_summary` has an example.
        """
        table, outcomes, covariates = self._read(X, groups)
        rng, steps = (
            np.random.default_rng(seed_sequence(random_state)),
            np.atleast_1d(self.resolution_),
        )
        found = normal_scores(
            self._predictive, outcomes, covariates, self._codes(table), steps, rng
        )
        return found[:, 0] if len(self._names("outcomes")) == 1 else found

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
            observed = outcomes[:, 0] if len(self._names("outcomes")) == 1 else None
        coords = {"outcome": self._names("outcomes"), "feature": self._names("covariates")}
        dims = {"coef": list(coords)[len(coords["outcome"]) == 1 :]}
        return export.to_arviz(posterior, dims, coords, log_likelihood, observed)
