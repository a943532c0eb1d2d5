"""The questions that a fitted clusterer answers about its clusters, groups and rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core.base import BayesianEstimator
from skdirichlet._core.diagnostics import tail_probabilities
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._table import Table, read_new, warn
from skdirichlet.cluster._posterior import descriptions, projection
from skdirichlet.cluster._posterior.densities import Predictive, Voters
from skdirichlet.cluster._posterior.departures import Departures, widen
from skdirichlet.cluster._posterior.marginals import normal_scores


class DescribedClusters(BayesianEstimator):
    """Reads tables as the fit did, and describes what `NestedDPClusterer` found."""

    labels_: np.ndarray
    groups_: np.ndarray
    group_labels_: np.ndarray
    resolution_: Any
    _columns: dict[str, np.ndarray]
    _predictive: Predictive
    _voters: Voters
    _partitions: np.ndarray
    _group_sizes: np.ndarray | None
    _departures: Departures | None
    _covariate_means: np.ndarray | None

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
            draws, counts = descriptions.row_cluster_statistics(self._voters, at), {}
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
        if self._departures is not None:
            intervals = widen(intervals, self._departures, level)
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
            found = projection.row_cluster_components(self._voters, at)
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
            Each row is held to its group's predictive law, or the population's for an unseen group.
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
            self._departures = None
            self._covariate_means = origin if origin.any() or not origin.size else None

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
