"""Basu and Chib (2003): importance samplers, and the evidence for the nodal and CD4 models.

"Independent" values come from importance sampling over the parameters by a separate program. The
paper prints the sum of its three terms, and one term alone only for the rats. With the argument
`seeds`, this checks the stated errors against the spread over seeds instead.
"""

import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import reference_data

from skdirichlet import DirichletLinearRegressor, DirichletProbitRegressor, bayes_factor
from skdirichlet.priors import Gamma, InverseGamma, InverseWishart, Normal

# The paper's figure, and the independent one.
NODAL = {
    "probit": (-36.252, -36.240),
    "student": (-35.801, -35.869),
    "dirichlet": (-37.740, -35.664),
}
CD4 = {
    "dirichlet": (-3459.789, -3462.28),
    "student": (-3553.213, -3534.075),
    "normal": (-3539.039, -3539.825),
}


def evidence(model):
    return f"{model.marginal_likelihood_:.3f} ± {model.marginal_likelihood_se_:.3f}"


def with_error(terms, name):
    return f"{terms[name]:.3f} ± {terms[name + '_se']:.3f}"


def both_methods(name, model, X, y, paper, independent):
    """Print the paper's estimator term by term, and the default; return the default's fit."""
    chib = clone(model).set_params(evidence_method="chib").fit(X, y)
    terms = chib.evidence_terms_
    print(f"  {name}: paper {paper}, independent {independent}")
    print(
        f"    chib {evidence(chib)} = likelihood {with_error(terms, 'log_likelihood')}"
        f" + prior {terms['log_prior']:.3f} - posterior {with_error(terms, 'log_posterior')}"
    )
    print(f"    auto {evidence(model.fit(X, y))}")
    return model


def importance_samplers():
    print("Table 1: the likelihood of ten rats at one point. The paper's point is not given.")
    print("It has -193.96 exactly; collapsed -193.954, basic -193.971 and prior -193.75.")
    rats = reference_data.read("rats")
    model = DirichletLinearRegressor(
        group_column="rat",
        random_slopes=["day"],
        intercept_prior=Normal(100, 50),
        coef_prior=Normal(5, 5),
        effect_prior=InverseWishart(2, [[200, 0], [0, 0.2]]),
        noise_prior=InverseGamma(4.25, 97.5),
        concentration=1.0,
        evidence_method="chib",
        random_state=0,
    )
    for count in (10, 30):
        some = rats[rats["rat"].isin(rats["rat"].unique()[:count])]
        for method in ("collapsed", "basic", "prior"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "marginal_likelihood_")  # the error is printed
                model.set_params(importance_sampler=method).fit(
                    some[["rat", "day"]], some["weight"]
                )
            print(
                f"  {count} rats, {method:9} {with_error(model.evidence_terms_, 'log_likelihood')}"
            )


def nodal_model(link):
    model = DirichletProbitRegressor(link=link, random_effects=None, concentration=Gamma(5, 2))
    return model.set_params(random_state=0, **reference_data.NODAL_MODEL)


def cd4_model(effects):
    return DirichletLinearRegressor(
        random_effects=effects, random_state=0, **reference_data.CD4_MODEL
    )


def nodal():
    print("Table 2: nodal involvement.")
    X, y = reference_data.nodal()
    for link, figures in NODAL.items():
        both_methods(link, nodal_model(link), X, y, *figures)


def cd4():
    print("Table 4: CD4 counts.")
    X, y = reference_data.cd4()
    fits = {law: both_methods(law, cd4_model(law), X, y, *CD4[law]) for law in CD4}

    print("Table 3: log Bayes factors for Dirichlet over normal effects, on simulated counts.")
    print("The paper does not give the mixture's means; ours are 2.5 sd out along each axis.")
    normal, rng = fits["normal"], np.random.default_rng(0)
    X = X[X["patient"].isin(X["patient"].unique()[:200])]
    root = np.linalg.cholesky(normal.posterior_["effect_variance"].mean(axis=(0, 1)))
    noise_sd = np.sqrt(normal.posterior_["noise_variance"].mean())
    fixed = normal.intercept_ + X[normal.coef_names_].to_numpy() @ normal.coef_
    for truth, spread, paper in [("mixture", 2.5, 20.42), ("normal", 0.0, -10.74)]:
        effects = (rng.normal(size=(200, 2)) + spread * rng.choice([-1, 1], (200, 2))) @ root.T
        own = effects[pd.factorize(X["patient"])[0]]
        y = rng.normal(fixed + own[:, 0] + own[:, 1] * X["t"], noise_sd)
        value, se = bayes_factor(*(cd4_model(law).fit(X, y) for law in ("dirichlet", "normal")))
        print(f"  {truth:9} paper {paper:.2f}, ours {value:.2f} ± {se:.2f}")


def seeds():
    print("12 seeds of two chains of 500 draws: mean less independent, spread, and stated error.")
    warnings.simplefilter("ignore")  # short runs, whose errors are the subject
    for load, make, figures in [
        (reference_data.nodal, nodal_model, NODAL),
        (reference_data.cd4, cd4_model, CD4),
    ]:
        X, y = load()
        for (name, (_, independent)), method in product(figures.items(), ("chib", "auto")):
            model = make(name).set_params(n_chains=2, n_draws=500, n_warmup=150)
            model.set_params(evidence_method=method)
            fits = [clone(model).set_params(random_state=seed).fit(X, y) for seed in range(12)]
            gaps = np.array([fit.marginal_likelihood_ - independent for fit in fits])
            stated = np.sqrt(np.mean([fit.marginal_likelihood_se_**2 for fit in fits]))
            figures_here = f"{gaps.mean():6.3f} {gaps.std(ddof=1):.3f} {stated:.3f}"
            print(f"  {load.__name__:5} {name:9} {method} {figures_here}", flush=True)


if __name__ == "__main__":
    studies = [seeds] if sys.argv[1:] == ["seeds"] else [importance_samplers, nodal, cd4]
    reference_data.run_all(*studies)
