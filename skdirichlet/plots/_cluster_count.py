"""The posterior of the number of clusters, beside its prior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skdirichlet._core.pipelines import final_estimator
from skdirichlet._core.urn import Urn
from skdirichlet.plots._display import COLOURS, Display, add_legend, open_frame
from skdirichlet.plots._terms import clustered_unit

# The axis runs until it holds this much of the prior, but to no more than a few times the largest
# count sampled: a vague prior would squeeze the posterior into a corner.
_PRIOR_SHOWN = 0.995
_MAX_STRETCH = 4


@dataclass(kw_only=True, repr=False, eq=False)
class ClusterCountDisplay(Display):
    """The posterior of the number of clusters, beside its prior.

    Where the two agree, the data say little about the count. Build it with `from_estimator`.

    Attributes
    ----------
    counts : ndarray
        1, 2, 3, ...
    posterior, prior : ndarray
        The probability of each count. The prior's is exact.
    unit : str
        What is clustered: "group", or "row" for a model without groups.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> model = DirichletLinearRegressor(group_column="subject", concentration=1, random_state=0)
    >>> display = ClusterCountDisplay.from_estimator(model.fit(X, y))
    >>> round(1 / display.prior[0])  # one cluster of 18 groups has a prior chance of 1 in 18
    18
    """

    counts: np.ndarray
    posterior: np.ndarray
    prior: np.ndarray
    unit: str = "group"

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw what a fitted model learned about its number of clusters.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a clusterer or a regression with Dirichlet effects.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        ClusterCountDisplay
        """
        model = final_estimator(estimator)
        if "n_clusters" not in model.posterior_:
            raise ValueError(
                "This model has no clusters: fit it with random_effects='dirichlet' or 'mixture'."
            )
        draws = model.posterior_["n_clusters"].ravel().astype(np.intp)
        prior: list[float] = []
        for probability in _count_probabilities(_urn_of(model)):
            prior.append(probability)
            enough = sum(prior) > _PRIOR_SHOWN or len(prior) >= max(_MAX_STRETCH * draws.max(), 30)
            if enough and len(prior) >= draws.max():
                break
        return cls(
            counts=np.arange(1, len(prior) + 1),
            posterior=np.bincount(draws - 1, minlength=len(prior)) / len(draws),
            prior=np.array(prior),
            unit=clustered_unit(model),
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        few = len(self.counts) <= 50
        bars = ax.bar(self.counts, self.posterior, width=0.8 if few else 1, color=COLOURS[0])
        (line,) = ax.plot(self.counts, self.prior, "o--" if few else "--", color=COLOURS[1], ms=4)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.set_xlim(0.4, self.counts[-1] + 0.6)
        ax.set_ylim(0, 1.15 * max(self.posterior.max(), self.prior.max()))
        ax.set(xlabel=f"Number of clusters of {self.unit}s", ylabel="Probability")
        beyond = 1 - self.prior.sum()
        prior = "Prior" if beyond < 0.01 else f"Prior ({beyond:.0%} lies further right)"
        add_legend(ax, {"Posterior": bars, prior: line}, loc="upper right", ncols=2)
        open_frame(ax)


def _urn_of(model: Any) -> Urn:
    """The prior on the partition that ``n_clusters`` counts."""
    of_groups = clustered_unit(model) == "group"
    n_units = len(model.groups_) if of_groups else model._fingerprint["n_rows"]
    if not hasattr(model, "random_effects"):
        level = "group" if of_groups else "observation"
        return Urn(model.priors_[f"{level}_concentration"], n_units, model.discount)
    sampled = model.concentration_method == "sample"
    concentration = model.priors_["concentration"] if sampled else model.concentration_
    return Urn(concentration, n_units, model.discount)


def _count_probabilities(urn: Urn) -> Iterator[float]:
    """Yield the prior probability of k = 1, 2, ... clusters among n units, V(k) S(n, k).

    With discount d, the generalised Stirling numbers follow
    S(m + 1, k) = (m - k d) S(m, k) + S(m, k - 1), which for each k is a running sum over m.
    """
    n = urn.n_units
    log_stirling = np.append(0.0, np.full(n, -np.inf))  # for k = 0 and m = 0, ..., n
    for k in range(1, n + 1):
        growth = np.append(0.0, np.cumsum(np.log(np.arange(k, n) - k * urn.discount)))
        log_stirling = growth + np.logaddexp.accumulate(log_stirling[:-1] - growth)
        yield float(np.exp(urn.log_marginal_v(np.array([k]))[0] + log_stirling[-1]))
