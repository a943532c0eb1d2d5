"""Clusters of groups whose outcomes have the same distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import export
from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._table import check_memory, warn
from skdirichlet.cluster._estimators.base import BaseClusterer
from skdirichlet.cluster._posterior import densities, descriptions, membership, projection
from skdirichlet.cluster._posterior.marginals import normal_scores
from skdirichlet.cluster._posterior.small_area import widen


@dataclass(kw_only=True, repr=False, eq=False)
class NestedDPClusterer(ClusterMixin, BaseClusterer):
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
    inference_ : dict of str
        Which sampler and which estimator of the marginal likelihood ran, and why.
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

    # Routing to `fit_predict` needs `fit` and `predict` to ask for the same.
    __metadata_request__predict = {"groups": True}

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
            return densities.nearest_cluster(self._row_clusters, outcomes, covariates)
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

    def cluster_summary(self, level: float = 0.9) -> pd.DataFrame:
        """What each cluster's distribution is like.

        A cluster's distribution is that of a random row from its groups, at the covariates' means
        in the fit. It is worked out in each draw from the groups alone, so no label can switch.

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
            outcome's name, as in ``"height: mean"``.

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
        table = descriptions.tabulate_statistics(intervals, self._names("outcomes"))
        sizes = pd.DataFrame(counts | {"rows": np.bincount(self.labels_)})
        return sizes.join(table).rename_axis("cluster")

    def group_summary(self, level: float = 0.9) -> pd.DataFrame:
        """What each group's distribution is like, and whether it stands alone.

        The model takes the groups of a cluster to be exactly alike. Where their own rows differ by
        more than chance, the intervals are widened to allow for that; the medians are the model's.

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
        if self._layout["groups"] is None:
            raise ValueError(
                "group_summary needs a model fitted with groups. Set group_column and fit again, "
                "or use cluster_summary."
            )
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
            intervals = widen(intervals, self._deviations, level)
        table = descriptions.tabulate_statistics(intervals, self._names("outcomes"))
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
            every cluster, and is listed where its weight is at least 0.005. `cluster_summary` has
            an example.
        """
        at = self._typical_covariates()
        if self._layout["groups"] is None:
            found = projection.row_cluster_components(self._row_clusters, at)
        else:
            found = projection.cluster_components(
                self._predictive, self.group_labels_, self._sizes(), at
            )
        return projection.tabulate_components(
            found, np.bincount(self.labels_), self._names("outcomes")
        )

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
            Places each rounded outcome within its cell.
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
        return found[:, 0] if outcomes.shape[1] == 1 else found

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
