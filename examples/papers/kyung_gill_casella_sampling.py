"""Kyung, Gill and Casella, "Sampling schemes": the simulations and the two applications.

Each row is its own group, as in the paper. Its simulated tables are not published, so ours are
fresh draws from the same designs.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import reference_data

from skdirichlet import (
    DirichletLogitClassifier,
    DirichletPoissonRegressor,
    DirichletProbitRegressor,
)
from skdirichlet.priors import Gamma, InverseGamma, Normal

SETTINGS = {
    "intercept_prior": Normal(0, 10),
    "coef_prior": Normal(0, 10),
    "effect_prior": InverseGamma(3, 2),
    "compute_marginal_likelihood": False,
    "n_draws": 4000,
    "random_state": 0,
}
# The paper's posterior mean and sd under the plain model, then under Dirichlet effects.
SCOTLAND = {
    "intercept": (0.563, 1.358, 0.351, 1.396),
    "househld": (0.281, 0.303, 0.239, 0.299),
    "relgsums": (-2.006, 1.604, -1.840, 1.614),
    "ptyallgs": (-0.066, 0.089, -0.035, 0.091),
    "idlosem": (2.381, 1.432, 2.663, 1.343),
    "marrmus": (1.281, 1.469, 1.089, 1.528),
    "ukintnat": (0.403, 0.616, 0.347, 0.582),
    "natinnat": (-0.194, 0.487, -0.304, 0.446),
    "voiceuk3": (-0.708, 0.433, -0.637, 0.443),
    "nhssat": (-1.677, 0.841, -1.405, 0.812),
    "hincdif2": (-1.219, 0.446, -1.205, 0.448),
    "unionsa": (0.521, 0.723, 0.247, 0.718),
    "whrbrn": (1.494, 0.944, 1.229, 0.861),
    "hedqual2": (-0.082, 0.233, -0.036, 0.235),
}
TERRORISM = {
    "intercept": (0.249, 0.337, 0.123, 0.187),
    "DEM": (0.109, 0.035, 0.058, 0.019),
    "FED": (0.649, 0.469, 0.253, 0.254),
    "SYS": (-0.817, 0.252, -0.418, 0.136),
    "AUT": (1.619, 0.871, 0.444, 0.369),
}


def compare_samplers(estimator, coef, draw, papers):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2))
    y = draw(rng, coef[0] + X @ coef[1:] + rng.normal(size=40)[np.arange(100) % 40])
    for sampler, paper in papers.items():
        model = estimator(sampler=sampler, concentration=Gamma(24.21, 1), **SETTINGS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # R-hat is printed
            summary = model.fit(X, y).summary()
        slope = model.posterior_["coef"][..., 1]
        slope = slope - slope.mean()
        lags = [np.mean(slope[:, lag:] * slope[:, :-lag]) / slope.var() for lag in (1, 10, 50)]
        ours = ", ".join(
            f"{row['mean']:.2f} ({row['sd']:.2f})" for _, row in summary[:3].iterrows()
        )
        print(f"  {sampler}: paper {paper}")
        print(f"    ours {ours}, {summary.loc['n_clusters', 'mean']:.1f} clusters")
        print(
            f"    last slope's autocorrelation at lags 1, 10, 50: {np.round(lags, 2)}; "
            f"largest R-hat {summary['r_hat'].max():.2f}"
        )


def logit_simulation():
    print("Table 1: logit, true coefficients 1, 2, 3.")
    papers = {"slice": "2.28, 3.27, 4.75", "ks": "0.49, 1.05, 1.78", "auto": "none"}
    compare_samplers(
        DirichletLogitClassifier, [1, 2, 3], lambda r, eta: r.binomial(1, expit(eta)), papers
    )


def poisson_simulation():
    print("Table 2: Poisson, true coefficients 3, 0.5, 1.")
    papers = {"slice": "2.80, 0.09, 0.84", "metropolis": "2.31, 0.85, 0.95", "auto": "none"}
    compare_samplers(
        DirichletPoissonRegressor, [3, 0.5, 1], lambda r, eta: r.poisson(np.exp(eta)), papers
    )


def probit_simulation():
    print("Figure 4: probit, true coefficients 1, 2, 3.")
    papers = {"gibbs": "mixing between its slice and Metropolis samplers'", "auto": "none"}
    compare_samplers(
        DirichletProbitRegressor, [1, 2, 3], lambda r, eta: r.binomial(1, ndtr(eta)), papers
    )


def application(estimator, data, outcome, paper):
    columns = pd.MultiIndex.from_product([["paper plain", "paper Dirichlet"], ["mean", "sd"]])
    table = pd.DataFrame(paper.values(), index=paper, columns=columns)
    for name, effects in [("our plain", None), ("our Dirichlet", "dirichlet")]:
        model = estimator(random_effects=effects, **SETTINGS)
        summary = model.fit(data[table.index[1:]], data[outcome]).summary()
        table[name, "mean"], table[name, "sd"] = summary["mean"], summary["sd"]
    print(f"{len(data)} rows\n{table.round(3).to_string()}")


def scotland():
    print("Table 3: young Scots. This subset (rsex = 1, aged 18 to 24) has the paper's 44 rows.")
    data = reference_data.read("ssas").query("rsex == 1 and 18 <= rage < 25")
    application(DirichletLogitClassifier, data, "scotpar2", SCOTLAND)


def terrorism():
    print("Table 4: terrorism in Asia. The paper had 162 rows.")
    data = reference_data.read("asia")
    application(DirichletProbitRegressor, data.assign(ATT=data["ATT"] > 0), "ATT", TERRORISM)


if __name__ == "__main__":
    simulations = logit_simulation, poisson_simulation, probit_simulation
    reference_data.run_all(*simulations, scotland, terrorism)
