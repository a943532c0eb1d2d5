"""Times to an event. Inside the package they are one number a row, negative if it is censored."""

from typing import Any

import numpy as np
import pandas as pd

from skdirichlet._table.labels import factorize_labels
from skdirichlet._table.messages import listing, warn, which_rows
from skdirichlet._table.numeric import column_kind, missing_error, read_numbers
from skdirichlet._table.sources import open_table, open_vector

_FORMS = (
    "two columns, (time, event); scikit-survival's structured array; or Surv(time, event) in a "
    "formula"
)


def read_events(y: Any) -> np.ndarray:
    """Return the signed times of a `y` in any of its forms."""
    if getattr(getattr(y, "dtype", None), "names", None):
        y = pd.DataFrame(np.asarray(y).ravel())
    elif isinstance(y, tuple) and len(y) == 2 and np.ndim(y[0]) == 1:
        y = pd.DataFrame({at: open_vector(v, "y", len(y[0])).array for at, v in enumerate(y)})
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, dtype=object).shape
    if len(shape) == 1 or shape[1:] == (1,):
        times = signed_times(open_vector(y, "y", shape[0]))
        warn(f"y is one column, so no time is taken to be censored. If some are, give {_FORMS}.")
        return times
    if len(shape) != 2 or shape[1] != 2:
        raise ValueError(
            f"y has the shape {shape}, but must be {_FORMS}. Late entries go in X, as the "
            "entry_column."
        )
    time, event = map(open_table(y).column, range(2))
    if column_kind(time, "y") == "boolean":
        time, event = event, time
    return signed_times(time, event)


def signed_times(time: Any, event: Any = None) -> np.ndarray:
    """Check both, and return the times, negative where there was no event."""
    times = np.array(read_numbers(pd.Series(time), "The outcome's time"))
    if times.min() <= 0:
        is_swapped = event is not None and np.isin(times, (0, 1)).all()
        raise ValueError(
            f"The outcome's time must be positive, but is not in {which_rows(times <= 0)}. "
            + (
                "It looks like the event: give the time first."
                if is_swapped
                else "Give an event at time 0 a short time, such as half a day, and drop a row "
                "that was censored at 0."
            )
        )
    return times if event is None else np.where(_happened(pd.Series(event)), times, -times)


def _happened(event: pd.Series) -> np.ndarray:
    codes, levels = factorize_labels(event, "The outcome's event")
    if codes.min() < 0:
        raise missing_error(codes < 0, "The outcome's event")
    if (other := np.array([level not in (0, 1) for level in levels])[codes]).any():
        name = event.name if isinstance(event.name, str) else "status"
        raise ValueError(
            f"The outcome's event must be 0 and 1, or false and true, but is not in "
            f"{which_rows(other)}: it holds {listing(levels)}. Say which value is the event, as in "
            f"{name} == {listing(levels[-1:])}."
        )
    return levels.astype(bool)[codes]
