"""Coefficients with their intervals, from one or several models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skdirichlet._core.pipelines import final_estimator, name_models
from skdirichlet._table.messages import listing
from skdirichlet.plots._display import (
    COLOURS,
    GREY,
    MARKERS,
    Display,
    add_legend,
    label_inches,
    label_ticks,
    open_frame,
    percent,
)
from skdirichlet.plots._terms import label_outcome, outcome_note


@dataclass(kw_only=True, repr=False, eq=False)
class CoefficientDisplay(Display):
    """Posterior means and intervals of coefficients, from one or several models side by side.

    Build it with `from_estimator`.

    Attributes
    ----------
    summaries : dict of DataFrame
        For each model, ``mean``, ``lower`` and ``upper`` by coefficient.
    level : float
        The probability inside each credible interval.
    note : str
        For classifiers, which class is the event.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was last drawn.

    Examples
    --------
    >>> from skdirichlet import DirichletLinearRegressor
    >>> from skdirichlet.datasets import load_sleep_study
    >>> X, y = load_sleep_study(return_X_y=True)
    >>> fast = {"random_effects": "mixture", "inference": "variational", "random_state": 0}
    >>> model = DirichletLinearRegressor(group_column="subject", **fast).fit(X, y)
    >>> list(CoefficientDisplay.from_estimator({"mixed": model}).summaries["mixed"].index)
    ['days']
    """

    summaries: dict[Any, pd.DataFrame]
    level: float = 0.9
    note: str = ""

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, names: Any = None, level: float = 0.9, ax: Any = None
    ) -> Self:
        """Draw fitted models' coefficients, in the units of the features that each was given.

        Parameters
        ----------
        estimator : estimator, pipeline or search, or a dict or list of them
            Fitted. The keys of a dict go in the legend.
        names : list of str, default=None
            The rows of ``summary()`` to draw, such as ``"intercept"``, in order. By default, all
            the coefficients of features. A name that a feature has means that feature.
        level : float, default=0.9
            The probability inside each interval.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        CoefficientDisplay
        """
        several = isinstance(estimator, (Mapping, list, tuple))
        summaries, notes = {}, dict[str, None]()
        for label, model in name_models(estimator if several else [estimator]).items():
            fitted = final_estimator(model)
            summary = fitted.summary(level)[["mean", "lower", "upper"]]
            features = fitted._coefficient_rows()
            rows = {name: name for name in summary.index} | features
            wanted = [n for n in (features if names is None else np.atleast_1d(names)) if n in rows]
            summaries[label] = summary.loc[[rows[name] for name in wanted]].set_axis(wanted)
            notes[outcome_note(fitted)] = None
        display = cls(summaries=summaries, level=level, note="; ".join(filter(None, notes)))
        if names is not None and len(unknown := np.setdiff1d(names, display._names())):
            raise ValueError(
                f"names has {listing(unknown)}, which no model has. Choose rows of summary()."
            )
        if not display._names():
            raise ValueError(
                "There are no features' coefficients to draw. Try names=['intercept']."
            )
        return display.plot(ax)

    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for rows in self.summaries.values() for name in rows.index))

    def _size(self) -> tuple[float, float]:
        n_models, names = len(self.summaries), self._names()
        legend = 0.6 + label_inches(self.summaries) if n_models > 1 else 0
        return 4.8 + label_inches(names) + legend, max(
            2.4, 1 + len(names) * (0.12 + 0.1 * n_models)
        )

    def _draw(self, ax: Any) -> None:
        names = pd.Index(self._names())
        n_models = len(self.summaries)
        shifts = (np.arange(n_models) - (n_models - 1) / 2) * min(0.7 / n_models, 0.2)
        entries = {}
        for number, (label, rows) in enumerate(self.summaries.items()):
            lap, place = divmod(number, len(COLOURS))
            colour, marker = COLOURS[place], MARKERS[(place + lap) % len(MARKERS)]
            heights = names.get_indexer(rows.index) + shifts[number]
            ax.hlines(heights, rows["lower"], rows["upper"], color=colour, lw=1.6)
            (entries[label],) = ax.plot(rows["mean"], heights, marker, color=colour, ms=5)
        ax.axvline(0, color=GREY, lw=0.8, ls=":", zorder=0)
        label_ticks(ax.yaxis, names)
        ax.set_ylim(len(names) - 0.5, -0.5)
        label_outcome(ax, f"Coefficient, with {percent(self.level)} interval", self.note)
        if n_models > 1:
            add_legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
        open_frame(ax)
