"""Do 90% intervals for the groups' sd cover it, from no spread to a large one?

    python examples/prior_study.py [tables] [family ...]

Each table has normal effects and one feature. An sd of 0 counts as covered when the lower limit is
below a tenth of one group's standard error, since no interval from a density holds 0 itself.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from skdirichlet import DirichletLinearRegressor, DirichletLogitClassifier
from skdirichlet.priors import HalfNormal, HalfStudentT, InverseGamma

# The estimator, the rows in a group, one group's standard error, and the outcomes.
FAMILIES = {
    "linear": (DirichletLinearRegressor, 5, 0.45, lambda rng, eta: rng.normal(eta)),
    "logit": (DirichletLogitClassifier, 10, 0.67, lambda rng, eta: rng.binomial(1, expit(eta))),
}
GROUPS, SDS = (5, 20, 200), (0.0, 0.1, 0.3, 1.0, 3.0)
# Each from the scale of the default.
PRIORS = {
    "default": lambda scale: None,
    "half-t, half the scale": lambda scale: HalfStudentT(3, scale / 2),
    "half-normal": HalfNormal,
    "inverse gamma": lambda scale: InverseGamma(1, 0.05 * scale**2),
}


def replicate(family, n_groups, sd, seed):
    estimator, size, error, draw = FAMILIES[family]
    rng = np.random.default_rng([seed, n_groups, round(10 * sd)])
    X = pd.DataFrame({"g": np.arange(n_groups).repeat(size), "x": rng.normal(size=n_groups * size)})
    y = draw(rng, 0.5 * X["x"] + rng.normal(0, sd, n_groups)[X["g"]])
    if np.ptp(y) == 0:
        return
    model = estimator(group_column="g", random_effects="normal", random_state=seed)
    model.set_params(n_chains=1, n_draws=400, n_warmup=100, compute_marginal_likelihood=False)
    scale = None
    for name, prior in PRIORS.items():
        model.set_params(effect_prior=prior(scale)).fit(X, y)
        scale = scale or model.priors_["effect_prior"].scale
        lower, upper = np.quantile(model.posterior_["effect_variance"], [0.05, 0.95]) ** 0.5
        covers = lower <= sd <= upper if sd else lower < error / 10
        yield {"family": family, "prior": name, "groups": n_groups, "sd": sd, "covers": covers}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # every fit counts, whether or not it would warn
    count, families = int(sys.argv[1]) if sys.argv[1:] else 50, sys.argv[2:] or FAMILIES
    settings = [(family, n, sd) for family in families for n in GROUPS for sd in SDS]
    rows = [row for each in settings for seed in range(count) for row in replicate(*each, seed)]
    table = pd.DataFrame(rows).pivot_table(
        "covers", ["family", "prior", "groups"], "sd", sort=False
    )
    print(f"Coverage of the true sd in {count} tables.")
    print(table.round(2).to_string())
