"""What the families share whose kernels look up a table that depends on their parameters."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from skdirichlet.regression._model.families.base import Family


class Tabulated(Family):
    """A sweep asks for the table many times at the same parameters, so the last few are kept."""

    def work_out_constants(self, parameters: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def constants(self, parameters: np.ndarray) -> np.ndarray:
        return self._remembered(parameters.tobytes())

    @functools.cached_property
    def _remembered(self) -> Any:
        return functools.lru_cache(4)(lambda key: self.work_out_constants(np.frombuffer(key)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_remembered"}
