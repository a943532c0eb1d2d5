"""`Design` for extra zeros, costs, shares, unequal noise and survival."""

import numpy as np
from scipy import special, stats

import skdirichlet
from skdirichlet.priors import Gamma, InverseGamma, Normal
from tests.regression.simulation import Design

BREAKS, FOLLOW_UP = [0.4, 0.9], 1.6
DISPERSION, ZEROS = {"dispersion_prior": Gamma(8, 16)}, {"zero_prior": Normal(-0.5, 0.8)}
NOISE = {"noise_prior": InverseGamma(5, 4)}
# The estimator, and its parameters. The priors come in the order of the family's own parameters.
FAMILIES = {
    "gamma": ("Gamma", DISPERSION),
    "beta": ("Beta", {"dispersion_prior": Gamma(8, 200)}),  # a share must not round to 0 or 1
    "zero-inflated poisson": ("Poisson", ZEROS | {"zero_inflation": True}),
    "zero-inflated negative binomial": (
        "NegativeBinomial",
        DISPERSION | ZEROS | {"zero_inflation": ["x"]},
    ),
    "student noise": ("Linear", NOISE | {"noise_df": 4}),
    "group noise": ("Linear", NOISE | {"pooling_prior": Gamma(6, 1), "noise_by_group": True}),
    "weibull survival": ("Survival", {"shape_prior": Gamma(8, 6), "baseline": "weibull"}),
    "piecewise survival": ("Survival", {"baseline_prior": Normal(0.1, 0.6), "breaks": BREAKS}),
}


class Outcome(Design):
    """A time is negative if it is censored."""

    def __post_init__(self):
        super().__post_init__()
        self.priors |= FAMILIES[self.family][1]
        self.entry = np.arange(len(self.group)) % 3 * 0.3
        if self.family == "beta":
            self.offset -= 0.5

    def table(self):
        return super().table().assign(**{"entry": self.entry} if "survival" in self.family else {})

    def as_given(self, y):
        return np.column_stack([abs(y), y > 0]) if "survival" in self.family else y

    def estimator(self, **params):
        kind = getattr(skdirichlet, f"Dirichlet{FAMILIES[self.family][0]}Regressor")
        entry = {"entry_column": "entry"} if "survival" in self.family else {}
        return super().estimator(kind=kind, **entry | params)

    def draw_prior(self, size, rng):
        own = []
        for prior in FAMILIES[self.family][1].values():
            if isinstance(prior, Gamma):
                own.append(rng.gamma(prior.shape, 1 / prior.rate, size))
            elif isinstance(prior, InverseGamma):
                own.append(prior.scale / rng.gamma(prior.shape, size=size))
            elif isinstance(prior, Normal):
                count = 1 if self.family == "zero-inflated poisson" else 2
                own += list(rng.normal(prior.mean, prior.sd, (count, size)))
        if self.family == "group noise":
            own += [own[0] * own[1] / rng.chisquare(own[1]) for _ in self.sizes]
        return super().draw_prior(size, rng) | {"own": np.column_stack(own)}

    def distribution_of_y(self, eta, own):
        first = own[..., :1]
        if self.family == "gamma":
            return stats.gamma(1 / first, scale=first * np.exp(eta))
        if self.family == "beta":
            return stats.beta(special.expit(eta) / first, special.expit(-eta) / first)
        if self.family == "student noise":
            return stats.t(4, eta, np.sqrt(first))
        if self.family == "group noise":
            return stats.norm(eta, np.sqrt(own[..., 2 + self.group]))
        if self.family == "zero-inflated poisson":
            return stats.poisson(np.exp(eta))
        return stats.nbinom(1 / first, 1 / (1 + first * np.exp(eta)))

    def _extra_zero(self, own):
        if self.family == "zero-inflated poisson":
            return special.expit(own)
        return special.expit(own[..., 1:2] + own[..., 2:] * self.x[:, 0])

    def _baseline(self, times, own):
        """The hazard, and its integral."""
        if self.family == "weibull survival":
            return own * times ** (own - 1), times**own
        hazard, integral = 1.0, times
        for at, step in zip(BREAKS, np.moveaxis(own[..., None], -2, 0), strict=True):
            change = hazard * np.expm1(step) * (times > at)
            hazard, integral = hazard + change, integral + change * (times - at)
        return hazard, integral

    def mean(self, eta, own):
        """For survival, the chance of lasting to time 1."""
        if "survival" in self.family:
            return np.exp(-np.exp(eta) * self._baseline(np.ones(len(self.group)), own)[1])
        if "zero" in self.family:
            return (1 - self._extra_zero(own)) * np.exp(eta)
        return {"gamma": np.exp, "beta": special.expit}.get(self.family, np.asarray)(eta)

    def draw_y(self, eta, own, rng):
        if "survival" in self.family:  # by bisection
            target = self._baseline(self.entry + 1e-300, own)[1] + rng.exponential(np.exp(-eta))
            low, high = self.entry + 0 * eta, FOLLOW_UP + 0 * eta
            for _ in range(20):
                is_past = self._baseline(middle := (low + high) / 2, own)[1] > target
                low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
            return np.where(high < FOLLOW_UP, high, -high)
        y = 1.0 * self.distribution_of_y(eta, own).rvs(eta.shape, rng)
        if "zero" in self.family:
            return y * (rng.random(eta.shape) > self._extra_zero(own))
        return y.clip(1e-300, 1 - 1e-16) if self.family == "beta" else y

    def log_likelihood(self, y, eta, own):
        if "survival" in self.family:
            hazard, integral = self._baseline(abs(y), own)
            integral = integral - self._baseline(self.entry + 1e-300, own)[1]
            return self.weights * ((y > 0) * (np.log(hazard) + eta) - integral * np.exp(eta))
        distribution = self.distribution_of_y(eta, own)
        if "zero" not in self.family:
            return self.weights * distribution.logpdf(y)
        extra = self._extra_zero(own)
        with np.errstate(divide="ignore"):
            return self.weights * np.log(extra * (y == 0) + (1 - extra) * distribution.pmf(y))
