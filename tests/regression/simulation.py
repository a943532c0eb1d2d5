"""The models written out again with SciPy, sharing no code with the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import skdirichlet
from skdirichlet.priors import Gamma, InverseGamma, InverseWishart, Normal

PROBABILITY = {
    "logit": special.expit,
    "probit": special.ndtr,
    "dirichlet": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "student": lambda eta: special.stdtr(5, eta),
}
SAMPLERS = [
    ("linear", "auto"),
    ("linear", "gibbs"),
    ("probit", "auto"),
    ("probit", "gibbs"),
    ("logit", "auto"),
    ("logit", "slice"),
    ("logit", "ks"),
    ("poisson", "auto"),
    ("poisson", "slice"),
    ("poisson", "metropolis"),
]
PARTITION_SAMPLERS = ["auto", "restaurant", "multinomial", "multinomial-metropolis"]
# The default suite meets every sampler and partition sampler; the whole grid is slow.
PAIRINGS = [
    pytest.param(
        *pair, other, marks=() if j == (pair[1] != "auto") * (1 + i % 3) else pytest.mark.slow
    )
    for i, pair in enumerate(SAMPLERS)
    for j, other in enumerate(PARTITION_SAMPLERS)
]


@dataclass
class Design:
    """A small model with one feature that varies by row, and one by group."""

    family: str
    effects: str | None = "dirichlet"
    slopes: bool = False
    discount: float = 0.0
    concentration: object = Gamma(3, 2)
    intercept: bool = True
    sizes: tuple = (1, 2, 3, 2, 4)
    shift: float = 0.0  # of the offset
    options: dict = field(default_factory=dict)
    df = 5.0

    def __post_init__(self):
        rng = np.random.default_rng(0)
        self.group = np.repeat(np.arange(len(self.sizes)), self.sizes)
        n = len(self.group)
        self.x = np.column_stack([rng.normal(0.4, 0.8, n), 1.0 * (self.group % 2)])
        self.offset = rng.normal(0, 0.3, n) + self.shift
        self.z = np.column_stack([np.ones(n), self.x[:, 0]])[:, : 1 + self.slopes]
        scale = np.array([[5, 0.8], [0.8, 2]])[: 1 + self.slopes, : 1 + self.slopes]
        self.priors = {
            "intercept_prior": Normal(0.3, 0.6),
            "coef_prior": Normal([0.2, -0.1], [0.5, 0.7]),
            "effect_prior": InverseWishart(9, scale),
        }
        if self.family == "linear":
            self.priors["noise_prior"] = InverseGamma(5, 4)
        self.has_urn = "dirichlet" in (self.family, self.effects)
        if self.has_urn:
            self.priors["concentration"] = self.concentration

    def __str__(self):
        flags = ["slopes"] * self.slopes + ["pitman-yor"] * (self.discount > 0)
        flags += ["no-intercept"] * (not self.intercept) + list(self.options.values())
        return "-".join([self.family, str(self.effects), *flags])

    def table(self):
        columns = {"x": self.x[:, 0], "w": self.x[:, 1], "known": self.offset, "g": self.group}
        return pd.DataFrame(columns)

    def estimator(self, **params):
        kinds = {
            "linear": skdirichlet.DirichletLinearRegressor,
            "poisson": skdirichlet.DirichletPoissonRegressor,
            "logit": skdirichlet.DirichletLogitClassifier,
            "cloglog": skdirichlet.DirichletLogitClassifier,
        }
        link = {"link": self.family} if self.family in PROBABILITY else {}
        return kinds.get(self.family, skdirichlet.DirichletProbitRegressor)(
            group_column="g",
            offset_column="known",
            random_effects=self.effects,
            random_slopes=["x"] if self.slopes else None,
            discount=self.discount,
            df=self.df,
            fit_intercept=self.intercept,
            **link | self.priors | self.options | params,
        )

    def draw_prior(self, size, rng):
        """Independent draws of every parameter, with eta for each row."""
        first, rest = self.priors["intercept_prior"], self.priors["coef_prior"]
        wishart, q = self.priors["effect_prior"], self.z.shape[1]
        n_units = len(self.group) if self.family == "dirichlet" else len(self.sizes)
        draws = {
            "intercept": self.intercept * rng.normal(first.mean, first.sd, size),
            "coef": rng.normal(rest.mean, rest.sd, (size, 2)),
            "noise": 4 / rng.gamma(5, size=size) if self.family == "linear" else np.ones(size),
            "labels": np.tile(np.arange(n_units), (size, 1)),
        }
        root = np.linalg.cholesky(np.linalg.inv(wishart.scale))
        normals = rng.standard_normal((size, int(wishart.df), q)) @ root.T
        draws["covariance"] = np.linalg.inv(normals.transpose(0, 2, 1) @ normals)
        values = np.linalg.cholesky(draws["covariance"]) @ rng.standard_normal((size, q, n_units))
        if self.effects == "student":
            draws["tightness"] = rng.chisquare(self.df, (size, n_units)) / self.df
            values /= np.sqrt(draws["tightness"])[:, None]
        if self.family == "dirichlet":
            values = rng.chisquare(self.df, (size, 1, n_units)) / self.df
        if self.has_urn:
            draws["concentration"], draws["labels"] = self._draw_partitions(size, n_units, rng)
        draws["values"] = np.take_along_axis(values, draws["labels"][:, None], axis=2)
        draws["eta"] = self.eta(draws["intercept"], draws["coef"], draws["values"])
        return draws

    def _draw_partitions(self, size, n_units, rng):
        prior = self.concentration
        is_random = isinstance(prior, Gamma)
        alpha = rng.gamma(prior.shape, 1 / prior.rate, size) if is_random else np.full(size, prior)
        labels, sizes, each = np.zeros((size, n_units), int), np.zeros((size, n_units)), range(size)
        for unit in range(n_units):
            count = np.count_nonzero(sizes, axis=1)
            weights = np.where(sizes > 0, sizes - self.discount, 0.0)
            weights[each, count] = alpha + self.discount * count
            target = rng.random((size, 1)) * weights.sum(axis=1, keepdims=True)
            labels[:, unit] = np.argmax(weights.cumsum(axis=1) > target, axis=1)
            sizes[each, labels[:, unit]] += 1
        return alpha, labels

    def eta(self, intercept, coef, values):
        eta = self.offset + np.asarray(intercept)[..., None] + coef @ self.x.T
        if self.family == "dirichlet":
            return eta * np.sqrt(values[..., 0, :])
        if self.effects is None:
            return eta
        return eta + np.sum(values[..., self.group] * self.z.T, axis=-2)

    def mean(self, eta):
        return PROBABILITY.get(self.family, np.exp if self.family == "poisson" else np.array)(eta)

    def draw_y(self, eta, noise, rng):
        if self.family == "linear":
            return rng.normal(eta, np.sqrt(noise)[..., None])
        mean = self.mean(eta)
        return 1.0 * (rng.poisson(mean) if self.family == "poisson" else rng.binomial(1, mean))

    def log_likelihood(self, y, eta, noise):
        if self.family == "linear":
            return stats.norm.logpdf(y, eta, np.sqrt(noise)[:, None])
        if self.family == "poisson":
            return y * eta - np.exp(eta) - special.gammaln(y + 1)
        with np.errstate(divide="ignore"):
            return np.log(np.where(y > 0, self.mean(eta), 1 - self.mean(eta)))
