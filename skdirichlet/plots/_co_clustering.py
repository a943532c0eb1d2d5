"""The probability that two groups share a cluster, as a heatmap."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from skdirichlet._core.pipelines import final_estimator
from skdirichlet.plots._display import MAX_LABELS, Display, label_inches, label_ticks
from skdirichlet.plots._terms import clustered_unit

# The time to find the smoothest order grows as the cube of the count.
_MAX_OPTIMALLY_ORDERED = 600


@dataclass(kw_only=True, repr=False, eq=False)
class CoClusteringDisplay(Display):
    """A heatmap of ``co_clustering()``, ordered so that the clusters show as blocks.

    Up to 60 groups are named. Build it with `from_estimator`.

    Attributes
    ----------
    matrix : DataFrame
        The probabilities, in the order drawn.
    unit : str
        What is clustered: "group", or "row" for a model without groups.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational", "random_state": 0}
    >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
    >>> CoClusteringDisplay.from_estimator(model).matrix.shape
    (18, 18)
    """

    matrix: pd.DataFrame
    unit: str = "group"

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw which groups a fitted model puts together.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in a clusterer or a regression with Dirichlet effects.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        CoClusteringDisplay
        """
        model = final_estimator(estimator)
        matrix = model.co_clustering()
        order = _block_order(matrix.to_numpy())
        return cls(matrix=matrix.iloc[order, order], unit=clustered_unit(model)).plot(ax)

    def _size(self) -> tuple[float, float]:
        if len(self.matrix) > MAX_LABELS:
            return 6.4, 5.2
        side = max(3.6, 0.8 + 0.14 * len(self.matrix)) + label_inches(self.matrix.index)
        return side + 1.2, side

    def _draw(self, ax: Any) -> None:
        image = ax.imshow(self.matrix.to_numpy(), cmap="Blues", vmin=0, vmax=1)
        scale = ax.inset_axes((1.03, 0, 0.04, 1))
        ax.figure.colorbar(image, cax=scale, label="Probability of sharing a cluster")
        title = self.unit.capitalize()
        if len(self.matrix) <= MAX_LABELS:
            label_ticks(ax.xaxis, self.matrix.columns, rotation=90)
            label_ticks(ax.yaxis, self.matrix.index)
        else:
            title = f"{len(self.matrix):,} {self.unit}s, with similar ones side by side"
        ax.set(xlabel=title, ylabel=title)


def _block_order(probabilities: np.ndarray) -> np.ndarray:
    """Order the units as the leaves of an average-linkage tree."""
    if len(probabilities) < 3:
        return np.arange(len(probabilities))
    distances = np.maximum(1 - squareform(probabilities, checks=False), 0)
    optimal = len(probabilities) <= _MAX_OPTIMALLY_ORDERED
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=optimal))
