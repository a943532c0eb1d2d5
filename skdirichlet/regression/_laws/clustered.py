"""What the distributions with a partition share: an urn, and its concentration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skdirichlet._core.urn import Urn, log_gamma_density, resolve_concentration
from skdirichlet.priors import Gamma
from skdirichlet.regression._inference.mcmc.records import Draws
from skdirichlet.regression._inference.papers.known_ordinates import concentration_ordinate
from skdirichlet.regression._inference.papers.reduced_runs import Ordinate
from skdirichlet.regression._laws.base import Law, LawSettings
from skdirichlet.regression._model.rows import Rows


@dataclass(frozen=True, kw_only=True)
class Clustered(Law):
    """Units share values, as a Pitman-Yor urn says."""

    urn: Urn

    @classmethod
    def n_units(cls, rows: Rows) -> int:
        return len(rows.starts) - 1

    @classmethod
    def build(cls, rows: Rows, settings: LawSettings) -> Self:
        concentration = resolve_concentration(settings.concentration, "concentration")
        return cls(df=settings.df, urn=Urn(concentration, cls.n_units(rows), settings.discount))

    def priors(self) -> dict[str, Any]:
        return {"concentration": self.urn.concentration}

    def concentration_draws(
        self, traced: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The chains trace NaN where they have it integrated out."""
        return self.urn.draw_concentration(counts, rng) if np.isnan(traced).any() else traced

    def pack(self, draws: Draws) -> list[np.ndarray]:
        return [np.log(draws.concentration)] if isinstance(self.urn.concentration, Gamma) else []

    def unpack(self, entries: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        if not isinstance(prior := self.urn.concentration, Gamma):
            return {"concentration": np.full(len(entries), prior)}, np.zeros(len(entries))
        concentration = np.exp(entries[:, 0].clip(min=-690.0))
        return {"concentration": concentration}, log_gamma_density(entries[:, 0], prior)

    def own_ordinates(self) -> list[Ordinate]:
        return [concentration_ordinate] if isinstance(self.urn.concentration, Gamma) else []

    def report(self, draws: Draws) -> dict[str, np.ndarray]:
        return {"concentration": draws.concentration.copy(), "n_clusters": draws.n_clusters}
