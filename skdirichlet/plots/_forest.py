"""A meta-analysis: its studies, their pooled effect, and what a new study may find."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skdirichlet._core.pipelines import final_estimator, final_input, final_outcome
from skdirichlet._table import open_vector
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    MAX_LABELS,
    Display,
    add_legend,
    label_inches,
    label_ticks,
    open_frame,
    percent,
)

_NAMES = {"pooled": "Pooled effect", "prediction": "Prediction interval"}


@dataclass(kw_only=True, repr=False, eq=False)
class ForestDisplay(Display):
    """Each study's estimate with its interval, then the pooled effect and the prediction interval.

    The prediction interval is for the true effect in a new study. With moderators, both are at the
    studies' mean of them. Up to 60 studies are named. Build it with `from_estimator`.

    Attributes
    ----------
    studies : DataFrame
        A row for each of ``X``: its own ``estimate``, ``lower``, ``upper`` and ``sd``, and
        ``fitted``, the posterior mean of its true effect.
    pooled : DataFrame
        ``mean``, ``lower`` and ``upper``, in the rows "pooled" and, with effects, "prediction".
    level : float
        The probability inside each credible interval.
    exponentiate : bool
        Whether those are drawn as ratios. The tables stay on the scale of the fit.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> import pandas as pd
    >>> from skdirichlet import DirichletLinearRegressor
    >>> X = pd.DataFrame({"study": list("ABCDE"), "se": [0.2, 0.3, 0.1, 0.4, 0.2]})
    >>> y = [-0.9, -0.2, -0.4, 0.3, -0.7]
    >>> model = DirichletLinearRegressor(
    ...     group_column="study", noise_sd_column="se", random_effects="normal", random_state=0
    ... )
    >>> ForestDisplay.from_estimator(model.fit(X, y), X, y).pooled.index.tolist()
    ['pooled', 'prediction']
    """

    studies: pd.DataFrame
    pooled: pd.DataFrame
    level: float = 0.9
    exponentiate: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        level: float = 0.9,
        exponentiate: bool = False,
        labels: Any = None,
        groups: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted meta-analysis.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            Fitted, and ending in ``DirichletLinearRegressor`` with a ``noise_sd_column``.
        X, y, groups
            As in ``fit``.
        level : float, default=0.9
            The probability inside each interval.
        exponentiate : bool, default=False
            Draw log odds or log risk ratios as ratios, on a log axis.
        labels : array-like of shape (n_rows,), optional
            The studies' names. By default, their groups or else the index of ``X``.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        ForestDisplay
        """
        model = final_estimator(estimator)
        if not hasattr(model, "random_effects"):
            raise TypeError(
                f"{type(model).__name__} has no pooled effect. Use GroupDensityDisplay."
            )
        given = final_input(estimator, X), final_outcome(estimator, y)
        studies, pooled = model._forest(*given, level, groups)
        if labels is not None:
            studies.index = pd.Index(open_vector(labels, "labels", len(studies)), name="study")
        elif studies.index.name is None and isinstance(X, pd.DataFrame):
            studies.index = X.index
        return cls(studies=studies, pooled=pooled, level=level, exponentiate=exponentiate).plot(ax)

    def _size(self) -> tuple[float, float]:
        names = [*self.studies.index[:MAX_LABELS], *_NAMES.values()]
        return 6.4 + label_inches(names), 2.0 + 0.22 * min(len(self.studies), MAX_LABELS)

    def _draw(self, ax: Any) -> None:
        count, shown = len(self.studies), np.exp if self.exponentiate else np.positive
        studies, pooled = shown(self.studies.drop(columns="sd")), shown(self.pooled)
        rows, gap = np.arange(count), max(count / MAX_LABELS, 1)
        heights = count - 1 + gap * (1.6 + np.arange(len(pooled)))
        ax.hlines(rows, studies["lower"], studies["upper"], color="black", lw=0.9 / gap**0.5)
        areas = (10 + 70 * (self.studies["sd"].min() / self.studies["sd"]) ** 2) / gap
        entries = {
            "Study's estimate": ax.scatter(studies["estimate"], rows, areas, c="black", marker="s")
        }
        (entries["Its fitted effect"],) = ax.plot(
            studies["fitted"], rows, "o", color=COLOURS[0], mfc="white", ms=4 / gap**0.5
        )
        mean, lower, upper = pooled.loc["pooled"]
        corners = heights[0] + gap * np.array([0, -0.35, 0, 0.35])
        ax.fill([lower, mean, upper, mean], corners, color=COLOURS[0], lw=0)
        if len(pooled) > 1:
            ax.hlines(heights[1], *pooled.loc["prediction"][1:], color=COLOURS[1], lw=3)
        ax.axvline(shown(0.0), color=GREY, lw=0.8, ls=":", zorder=0)
        ax.set_ylim(
            heights[-1] + 0.8 * gap, -0.8 * gap - 0.1 * (count + 8)
        )  # with room for the legend

        named = count * (count <= MAX_LABELS)
        places = [*rows[:named], *heights]
        label_ticks(ax.yaxis, [*studies.index[:named], *pooled.index.map(_NAMES)], places)
        numbers = np.vstack([studies.to_numpy()[:named, :3], pooled.to_numpy()])
        digits = max(1 - int(np.floor(np.log10(np.median(numbers[:, 2] - numbers[:, 1])))), 0)
        texts = ["{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(*row, d=max(digits, 2)) for row in numbers]
        beside = ax.secondary_yaxis("right")
        label_ticks(beside.yaxis, texts, places)
        beside.tick_params(length=0)
        beside.spines["right"].set_visible(False)
        if self.exponentiate:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
            if np.ptp(np.log10(ax.get_xlim())) < 3:  # so few decades need ticks between them
                ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
                ax.tick_params(axis="x", which="minor", labelbottom=False)
        label = "Ratio" if self.exponentiate else "Effect"
        ax.set_xlabel(f"{label}, with {percent(self.level)} interval")
        add_legend(ax, entries, ncols=2, loc="upper center")
        open_frame(ax)
