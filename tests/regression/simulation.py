"""The models written out again with SciPy, sharing no code with the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import skdirichlet
from skdirichlet.priors import (
    Beta,
    Gamma,
    HalfNormal,
    HalfStudentT,
    InverseGamma,
    InverseWishart,
    Normal,
)

PROBABILITY = {
    "logit": special.expit,
    "probit": special.ndtr,
    "dirichlet": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "student": lambda eta: special.stdtr(5, eta),
}
ORDINAL = {"ordinal logit": special.expit, "ordinal probit": special.ndtr}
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


def draw_covariances(prior, q, size, rng):
    """Of one or two terms."""
    if isinstance(prior, InverseWishart):
        root = np.linalg.cholesky(np.linalg.inv(prior.scale))
        normals = rng.standard_normal((size, int(prior.df), q)) @ root.T
        return np.linalg.inv(normals.transpose(0, 2, 1) @ normals)
    if isinstance(prior, InverseGamma):
        return prior.scale / rng.gamma(prior.shape, size=(size, q, 1)) * np.eye(q)
    standard = (
        rng.standard_t(prior.df, (size, q)) if hasattr(prior, "df") else rng.normal(size=(size, q))
    )
    sds, correlation = np.abs(standard) * prior.scale, rng.uniform(-1, 1, (size, 1, 1))
    return sds[:, None] * sds[..., None] * np.where(np.eye(q), 1.0, correlation)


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
    smoothness: object = Beta(2, 1.5)
    weighted: bool = False
    other: str | None = None  # how an additional factor lies: "crossed", "inside" or "around"
    sd_prior: str | None = None  # "half-t" or "half-normal", in place of the conjugate priors
    independent: bool = False  # whether the slopes are, as under ||
    other_slopes: bool = False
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
        if self.family == "negative binomial":
            self.priors["dispersion_prior"] = Gamma(3, 4)
        if self.family in ORDINAL:  # with four classes
            self.priors["threshold_prior"] = Normal(0.3, 1.2)
            del self.priors["intercept_prior"]
        if self.effects == "mixture":
            self.priors["smoothness"] = self.smoothness
        rows = np.arange(n)
        layouts = {
            "crossed": rows % 3,
            "inside": 2 * self.group + rows % 2,
            "around": self.group // 2,
        }
        self.level = np.unique(layouts.get(self.other, 0 * rows), return_inverse=True)[1]
        if self.other:
            self.priors["other_prior"] = InverseGamma(5, 2)
        self.other_z = np.column_stack([np.ones(n), self.x[:, 0]])[:, : 1 + self.other_slopes]
        if self.other_slopes:
            self.priors["other_prior"] = InverseWishart(10, [[4, -1], [-1, 2]])
        if self.independent:
            self.priors["effect_prior"] = InverseGamma(4, 2)
        for name in ("effect_prior", "other_prior", "noise_prior") if self.sd_prior else ():
            if name in self.priors and (name != "noise_prior" or self.effects != "dirichlet"):
                scale = [0.8, 0.5] if name == "effect_prior" and self.slopes else 0.7
                is_normal = self.sd_prior == "half-normal"
                self.priors[name] = HalfNormal(scale) if is_normal else HalfStudentT(6, scale)
        self.trials, self.noise_sd = 1 + np.arange(n) % 3, 0.7 + np.arange(n) % 4 / 4
        self.weights = 1 + self.weighted * (np.arange(n) % 3 == 1)
        self.has_urn = "dirichlet" in (self.family, self.effects) or self.effects == "mixture"
        if self.has_urn:
            self.priors["concentration"] = self.concentration

    def __str__(self):
        flags = ["slopes"] * self.slopes + ["pitman-yor"] * (self.discount > 0)
        flags += ["no-intercept"] * (not self.intercept) + list(self.options.values())
        flags += ["fixed"] * isinstance(self.smoothness, float) + ["weighted"] * self.weighted
        flags += [each for each in (self.other, self.sd_prior) if each]
        flags += ["independent"] * self.independent + ["other-slopes"] * self.other_slopes
        return "-".join([self.family, str(self.effects), *flags])

    def table(self):
        columns = {"x": self.x[:, 0], "w": self.x[:, 1], "known": self.offset, "g": self.group}
        if self.family.startswith("binomial"):
            columns["trials"] = self.trials
        if self.family == "known noise":
            columns["sd"] = self.noise_sd
        return pd.DataFrame(columns | ({"h": self.level} if self.other else {}))

    def as_given(self, y):
        return pd.Categorical(y, [0.0, 1, 2, 3], ordered=True) if self.family in ORDINAL else y

    def estimator(self, kind=None, **params):
        kinds = {
            "linear": skdirichlet.DirichletLinearRegressor,
            "known": skdirichlet.DirichletLinearRegressor,
            "binomial": skdirichlet.DirichletBinomialRegressor,
            "negative": skdirichlet.DirichletNegativeBinomialRegressor,
            "ordinal": skdirichlet.DirichletOrdinalClassifier,
            "poisson": skdirichlet.DirichletPoissonRegressor,
            "logit": skdirichlet.DirichletLogitClassifier,
            "cloglog": skdirichlet.DirichletLogitClassifier,
        }
        first, *rest = self.family.split()
        link = {"link": self.family} if self.family in PROBABILITY else {}
        link |= {
            "ordinal": {"link": "".join(rest)},
            "binomial": {"link": "".join(rest), "trials_column": "trials"},
            "known": {"noise_sd_column": "sd"},
        }.get(first, {})
        terms = {
            "group_column": "g",
            "other_groups": ["h"] if self.other else None,
            "offset_column": "known",
            "random_slopes": ["x"] if self.slopes else None,
            "fit_intercept": self.intercept,
        }
        if self.independent or self.other_slopes:
            bars = f"(1{' + x' * self.slopes} {'||' if self.independent else '|'} g)"
            bars += f" + (1{' + x' * self.other_slopes} | h)" if self.other else ""
            terms = {"formula": f"~ {int(self.intercept)} + x + w + offset(known) + {bars}"}
        return (kind or kinds.get(first, skdirichlet.DirichletProbitRegressor))(
            random_effects=self.effects,
            discount=self.discount,
            df=self.df,
            **terms,
            **link | self.priors | self.options | params,
        )

    def draw_prior(self, size, rng):
        """Independent draws of every parameter, with eta for each row."""
        first, rest = self.priors.get("intercept_prior", Normal(0, 1)), self.priors["coef_prior"]
        q = self.z.shape[1]
        n_units = len(self.group) if self.family == "dirichlet" else len(self.sizes)
        draws = {
            "intercept": self.intercept * rng.normal(first.mean, first.sd, size),
            "coef": rng.normal(rest.mean, rest.sd, (size, 2)),
            "own": np.ones((size, 1)),  # the family's parameters
            "labels": np.tile(np.arange(n_units), (size, 1)),
        }
        if self.family == "linear":
            draws["own"] = draw_covariances(self.priors["noise_prior"], 1, size, rng)[:, 0]
        if self.family == "negative binomial":
            draws["own"] = rng.gamma(3, 1 / 4, (size, 1))
        if self.family in ORDINAL:
            thresholds = np.sort(rng.normal(0.3, 1.2, (size, 3)))
            draws["intercept"], draws["own"] = -thresholds.mean(axis=1), np.diff(thresholds)
        draws["covariance"] = draw_covariances(self.priors["effect_prior"], q, size, rng)
        draws["covariance"] *= np.eye(q) if self.independent else 1.0
        values = np.linalg.cholesky(draws["covariance"]) @ rng.standard_normal((size, q, n_units))
        if self.effects == "student":
            draws["tightness"] = rng.chisquare(self.df, (size, n_units)) / self.df
            values /= np.sqrt(draws["tightness"])[:, None]
        if self.family == "dirichlet":
            values = rng.chisquare(self.df, (size, 1, n_units)) / self.df
        if self.has_urn:
            draws["concentration"], draws["labels"] = self._draw_partitions(size, n_units, rng)
        draws["values"] = np.take_along_axis(values, draws["labels"][:, None], axis=2)
        draws["smoothness"] = np.zeros(size)
        if self.effects == "mixture":
            prior = self.smoothness
            draws["smoothness"] += (
                rng.beta(prior.a, prior.b, size) if isinstance(prior, Beta) else prior
            )
            own = np.linalg.cholesky(draws["covariance"]) @ rng.standard_normal(values.shape)
            share = draws["smoothness"][:, None, None]
            draws["values"] = np.sqrt(1 - share) * draws["values"] + np.sqrt(share) * own
        draws["eta"] = self.eta(draws["intercept"], draws["coef"], draws["values"])
        if self.other:
            q = self.other_z.shape[1]
            draws["other_covariance"] = draw_covariances(self.priors["other_prior"], q, size, rng)
            noise = rng.standard_normal((size, q, self.level.max() + 1))
            draws["others"] = np.linalg.cholesky(draws["other_covariance"]) @ noise
            draws["eta"] += self.other_eta(draws["others"])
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

    def other_eta(self, values):
        return np.sum(values[..., self.level] * self.other_z.T, axis=-2)

    def eta(self, intercept, coef, values):
        eta = self.offset + np.asarray(intercept)[..., None] + coef @ self.x.T
        if self.family == "dirichlet":
            return eta * np.sqrt(values[..., 0, :])
        if self.effects is None:
            return eta
        return eta + np.sum(values[..., self.group] * self.z.T, axis=-2)

    def distribution_of_y(self, eta, own):
        """A SciPy distribution with its arguments or, for classes, their chances."""
        if self.family in ORDINAL:
            cuts = np.cumsum(np.concatenate([0 * own[..., :1], own], axis=-1), axis=-1)
            cuts -= cuts.mean(axis=-1, keepdims=True)
            below = ORDINAL[self.family](cuts[..., None, :] - eta[..., None])
            return np.diff(below, prepend=0, append=1)
        if self.family in PROBABILITY:
            return np.stack([1 - (chance := PROBABILITY[self.family](eta)), chance], axis=-1)
        if self.family == "linear":
            return stats.norm, eta, np.sqrt(own)
        if self.family == "known noise":
            return stats.norm, eta, self.noise_sd
        if self.family == "poisson":
            return stats.poisson, np.exp(eta)
        if self.family == "negative binomial":
            return stats.nbinom, 1 / own, 1 / (1 + own * np.exp(eta))
        return stats.binom, self.trials, PROBABILITY[self.family.split()[1]](eta)

    def mean(self, eta, own):
        """For classes, the chance of the last."""
        law = self.distribution_of_y(eta, own)
        if self.family in ("poisson", "negative binomial"):
            return np.exp(eta)
        return law[0].mean(*law[1:]) if isinstance(law, tuple) else law[..., -1]

    def draw_y(self, eta, own, rng):
        law = self.distribution_of_y(eta, own)
        if not isinstance(law, tuple):
            return 1.0 * np.sum(
                law.cumsum(axis=-1)[..., :-1] < rng.random((*eta.shape, 1)), axis=-1
            )
        names = {"norm": "normal", "binom": "binomial", "nbinom": "negative_binomial"}
        return 1.0 * getattr(rng, names.get(law[0].name, law[0].name))(*law[1:])

    def log_likelihood(self, y, eta, own):
        law = self.distribution_of_y(eta, own)
        if isinstance(law, tuple):
            density = getattr(law[0], "logpmf", None) or law[0].logpdf
            return self.weights * density(y, *law[1:])
        with np.errstate(divide="ignore"):
            return self.weights * np.log(law[..., np.arange(len(y)), y.astype(int)])
