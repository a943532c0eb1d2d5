"""What every estimator shares: run parameters, a fit that is all or nothing, and pickling."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core import formats
from skdirichlet._core.diagnostics import summarise
from skdirichlet._core.partitions import co_clustering
from skdirichlet._core.runner import MOST_DRAWS, Run
from skdirichlet._core.selectors import Coefficients, check_selector
from skdirichlet._table import Layout, check_memory, upgrade_layout


def publish(module: str, classes: list[type]) -> None:
    """Make pickles name the classes by their public module, which never moves."""
    for cls in classes:
        cls.__module__ = module


def check_whole(value: Any, parameter: str, least: int, other: str = "") -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(
            f"`{parameter}` must be a whole number, {least} or more{other}; got {value!r}."
        )
    return int(value)


def check_choice(value: Any, parameter: str, choices: Collection[Any], context: str = "") -> None:
    """Refuse a value that is not among `choices`, and list those."""
    if not (isinstance(value, str | bool | np.bool_ | None) and value in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"`{parameter}`{context} must be one of {listed}; got {value!r}.")


@dataclass(kw_only=True, repr=False, eq=False)
class BayesianEstimator(BaseEstimator):
    """An estimator fitted by Markov chains.

    A subclass fits inside `_all_or_nothing`, and sets `posterior_`, `_layout` and, where it has a
    partition, `_partitions` (kept draws by units). It stores plain arrays, containers and public
    priors only, because a private class in a pickle could never be moved.
    """

    group_column: Any = None
    n_draws: int | str = 1000
    n_warmup: int = 300
    n_chains: int = 4
    compute_marginal_likelihood: bool = True
    n_particles: int | None = None
    n_jobs: int | None = None
    random_state: Any = None
    verbose: int = 0

    coef_ = Coefficients()

    # With metadata routing on, `groups` arrives with no `set_..._request`, as for GroupKFold.
    __metadata_request__fit = {"groups": True}
    __metadata_request__score = {"groups": True}
    __metadata_request__predict = {"groups": True}
    __metadata_request__predict_proba = {"groups": True}
    __metadata_request__predict_log_proba = {"groups": True}
    __metadata_request__decision_function = {"groups": True}

    def summary(self, level: float = 0.9, interval: str = "central") -> pd.DataFrame:
        """The posterior of each parameter, and how well the chains explored it.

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
            size ``ess`` and ``r_hat``.
        """
        check_is_fitted(self)
        check_choice(interval, "interval", ["central", "hdi"])
        return summarise(self._named_draws(), level, shortest=interval == "hdi")

    def co_clustering(self) -> pd.DataFrame:
        """The posterior probability that two groups share a cluster.

        Returns
        -------
        DataFrame
            Groups by groups, or rows by rows when there are no groups.
        """
        check_is_fitted(self)
        partitions = getattr(self, "_partitions", None)
        if partitions is None:
            raise ValueError(
                "This model has no clusters: fit it with random_effects='dirichlet' or 'mixture'."
            )
        n_units = partitions.shape[1]
        check_memory(
            8 * n_units**2,
            f"A co-clustering matrix of {n_units:,} by {n_units:,}",
            "Use the summary partition (group_labels_, or labels_ with no groups) instead.",
        )
        labels = self._layout["groups"]
        return pd.DataFrame(co_clustering(partitions), index=labels, columns=labels, copy=False)

    def _named_draws(self) -> list[tuple[str, np.ndarray]]:
        """The rows of `summary`: a name and a (chain, draw) array for each."""
        raise NotImplementedError

    def _run(self) -> Run:
        """The checked run parameters."""
        check_choice(self.compute_marginal_likelihood, "compute_marginal_likelihood", (True, False))
        if self.n_particles is not None:
            check_whole(self.n_particles, "n_particles", 1)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"`n_jobs` must be None or a non-zero integer; got {self.n_jobs!r}.")
        verbose = int(self.verbose) if isinstance(self.verbose, bool) else self.verbose
        is_auto = isinstance(self.n_draws, str) and self.n_draws == "auto"
        return Run(
            MOST_DRAWS if is_auto else check_whole(self.n_draws, "n_draws", 1, ", or 'auto'"),
            check_whole(self.n_warmup, "n_warmup", 0),
            check_whole(self.n_chains, "n_chains", 1),
            self.n_jobs,
            check_whole(verbose, "verbose", 0),
            is_auto,
        )

    @contextmanager
    def _all_or_nothing(self) -> Iterator[Self]:
        """An unfitted twin to fit. Its results replace ours only if the block ends well."""
        twin = copy.copy(self)
        # Meta-estimators leave their own private attributes here, which must survive.
        for name in twin.__dict__.pop("_fitted", ()):
            twin.__dict__.pop(name, None)
        before = set(vars(twin))
        yield twin
        twin._fitted = sorted(set(vars(twin)) - before)
        self.__dict__ = twin.__dict__

    def _keep_layout(self, layout: Layout) -> None:
        """Remember how to read a table, and set scikit-learn's attributes that describe it."""
        self._layout = layout
        self.n_features_in_ = layout["n_features_in"]
        if layout["feature_names_in"] is not None:
            self.feature_names_in_ = layout["feature_names_in"]

    def __sklearn_clone__(self) -> Self:
        check_selector(self)
        return super().__sklearn_clone__()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": formats.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = formats.read_version(state, type(self).__name__)
        formats.fill_parameters(state, self)
        super().__setstate__(state)
        if version < formats.FORMAT_VERSION and "_fitted" in state:
            before = set(vars(self))
            self._upgrade(version)
            self._fitted = sorted({*state["_fitted"], *set(vars(self)) - before})

    def _upgrade(self, version: int) -> None:
        """Bring what a fit stored in an older format up to date. Subclasses call this first."""
        if version < 3:
            self._layout = upgrade_layout(self._layout, version)
