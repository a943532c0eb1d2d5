"""Points that cover the unit interval evenly, however few of them are taken."""

import math

import numpy as np

_GOLDEN = (math.sqrt(5) - 1) / 2


def even_points(indices: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """The golden-ratio sequence at `indices`. Neighbouring indices land far apart."""
    return (indices * _GOLDEN + shift) % 1.0
