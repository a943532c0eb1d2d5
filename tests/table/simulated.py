"""One small grouped table for each of the five estimators, and one way to fit and question them."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

import skdirichlet

ESTIMATORS = {
    "logit": "DirichletLogitClassifier",
    "probit": "DirichletProbitRegressor",
    "poisson": "DirichletPoissonRegressor",
    "linear": "DirichletLinearRegressor",
    "clusterer": "NestedDPClusterer",
}
REGRESSIONS = ["logit", "probit", "poisson", "linear"]
CLASSIFIERS = ["logit", "probit"]

# Enough where two fits must be equal, or an error comes before any sampling.
BRIEF = {"n_draws": 20, "n_warmup": 20, "n_chains": 1, "compute_marginal_likelihood": False}
# Enough for an answer that is near the posterior's.
FAIR = {"n_draws": 300, "n_warmup": 150, "n_chains": 2, "compute_marginal_likelihood": False}

FEATURES = ["dose", "arm", "smoker"]
DOSE_EFFECT = 0.5


def simulate(kind, sizes=(10,) * 8, spread=1.0, seed=0):
    """Return the features, "site" and the outcome "y". Site effects are plus and minus `spread`."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(
        {
            "dose": np.round(rng.normal(size=len(site)) * 256) / 256,  # exact in float32
            "arm": rng.permutation(np.resize(["a", "b", "c"], len(site))),
            "smoker": rng.random(len(site)) < 0.4,
            "site": site,
        }
    )
    eta = DOSE_EFFECT * frame["dose"] + 0.3 * (frame["arm"] == "b") + spread * (-1.0) ** site
    if kind in CLASSIFIERS:
        y = (rng.random(len(site)) < (expit if kind == "logit" else ndtr)(eta)).astype(int)
    else:
        y = (
            rng.poisson(np.exp(eta))
            if kind == "poisson"
            else np.round(rng.normal(eta) * 4096) / 4096
        )
    return frame.assign(y=y)


def split(kind, frame):
    """Return X and y. The clusterer's outcome is a column of X."""
    return (frame, None) if kind == "clusterer" else (frame.drop(columns="y"), frame["y"])


def make(kind, features=FEATURES, **params):
    """Return an unfitted estimator. The clusterer takes the features as covariates."""
    defaults = BRIEF | {"group_column": "site", "random_state": 0}
    if kind == "clusterer":
        defaults["covariates"] = list(features) or None
    return getattr(skdirichlet, ESTIMATORS[kind])(**defaults | params)


def fit(kind, frame, groups=None, **params):
    """Fit to a frame like `simulate`'s, without the warning that brief chains bring."""
    params.setdefault("features", [name for name in frame if name not in ("site", "y")])
    if groups is not None:
        params["group_column"] = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return make(kind, **params).fit(*split(kind, frame), groups=groups)


def answer(model, X, **groups):
    """Return a number for each row: a probability, a mean or a log density."""
    if hasattr(model, "score_samples"):
        return model.score_samples(X, **groups)
    if isinstance(X, pd.DataFrame):
        X = X.drop(columns="y", errors="ignore")
    if is_classifier(model):
        return model.predict_proba(X, **groups)[:, 1]
    return model.predict(X, **groups)
