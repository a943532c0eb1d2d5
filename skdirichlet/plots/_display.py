"""What the displays share: axes, colours, and text that stays as it was typed."""

from collections.abc import Iterable
from typing import Any, Self

import pandas as pd

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers repeat the message.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
GREY = "#666666"

# Without these, matplotlib reads "$5 to $9" as a formula.
PLAIN = {"parse_math": False, "usetex": False}

# Past this many, labels along an axis would overlap.
MAX_LABELS = 60
_MAX_CHARACTERS = 40  # a longer label would take half of the figure


class Display:
    """A picture whose numbers are already computed. Subclasses size it and draw it."""

    def plot(self, ax: Any = None) -> Self:
        """Draw the picture, and keep its axes and figure as ``ax_`` and ``figure_``.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure of a fitting size.

        Returns
        -------
        self
        """
        if ax is None:
            _, ax = _pyplot().subplots(figsize=self._size(), layout="constrained")
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _size(self) -> tuple[float, float]:
        return 6.4, 4.2

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError


def shorten(labels: Iterable[Any]) -> list[str]:
    """Write labels out, cutting the middle of long ones unless that would confuse two."""
    full = list(pd.Index(list(labels), tupleize_cols=False).astype(str))
    half = _MAX_CHARACTERS // 2
    short = [s if len(s) <= _MAX_CHARACTERS else f"{s[: half - 1]}…{s[-half:]}" for s in full]
    return short if len(set(short)) == len(set(full)) else full


def label_inches(labels: Iterable[Any]) -> float:
    """Estimate the room that the longest label takes."""
    return 0.07 * max(map(len, shorten(labels)))


def label_ticks(axis: Any, labels: Iterable[Any], places: Any = None, **text: Any) -> None:
    """Put one label at each place: by default 0, 1, 2, ..."""
    names = shorten(labels)
    places = range(len(names)) if places is None else places
    axis.set_ticks(places, names, fontsize=8 if len(names) > 20 else 9, **PLAIN, **text)


def add_legend(ax: Any, entries: dict[Any, Any], **options: Any) -> None:
    """Draw a legend from labels and their artists."""
    # The labels go in afterwards because matplotlib skips one that starts with an underscore.
    legend = ax.legend(entries.values(), ["-"] * len(entries), fontsize=9, **options)
    for text, label in zip(legend.get_texts(), shorten(entries), strict=True):
        text.set(text=label, **PLAIN)


def open_frame(ax: Any) -> None:
    """Remove the top and right borders."""
    ax.spines[["top", "right"]].set_visible(False)


def percent(level: float) -> str:
    """Write 0.9 as 90%."""
    return f"{100 * level:g}%"


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "skdirichlet.plots needs matplotlib. Install it with `pip install matplotlib`."
        ) from error
    return pyplot
