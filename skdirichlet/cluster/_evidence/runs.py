"""Independent runs for the marginal likelihood, with work counted from the chains' own."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdirichlet._core.parallel import progress_bar, run_tasks
from skdirichlet._core.runner import Run

_USUAL_SWEEPS = 5200  # the default: four chains of 300 and 1,000


@dataclass(frozen=True)
class Runs:
    """Starts independent runs, each with a new seed."""

    run: Run
    seed: np.random.SeedSequence

    @property
    def n_sweeps(self) -> int:
        return self.run.n_chains * (self.run.n_warmup + self.run.n_draws)

    def goal(self, usual: float) -> float:
        """The error to aim for, given that for chains of the usual length."""
        return usual * math.sqrt(_USUAL_SWEEPS / self.n_sweeps)

    def generator(self) -> np.random.Generator:
        """A new stream, apart from the runs' own."""
        return np.random.default_rng(self.seed.spawn(1)[0])

    def __call__(self, function: Callable[..., Any], tasks: list[tuple]) -> list[Any]:
        seeded = [
            (*task, seed) for task, seed in zip(tasks, self.seed.spawn(len(tasks)), strict=True)
        ]
        with progress_bar("marginal likelihood", len(tasks), self.run.verbose) as bar:
            return run_tasks(function, seeded, self.run.n_jobs, lambda: bar.update(1))
