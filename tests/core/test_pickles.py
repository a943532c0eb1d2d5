"""A fitted estimator stored by any release opens in every later one.

`python -m tests.core.test_pickles` adds the sample for a new format. Never rewrite an old one.
"""

import gzip
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from skdirichlet import BoostedMixedRegressor, GroupEffectEncoder
from skdirichlet._core import formats
from tests.estimators import ESTIMATORS, QUIET, answers, problem

pytestmark = pytest.mark.filterwarnings(
    *QUIET, "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
STORED = Path(__file__).parents[1] / "stored"


VARIANTS = {
    "DirichletLogitClassifier, smooth": {"random_effects": "mixture", "random_slopes": ["dose"]},
    "DirichletLinearRegressor, formula": {
        "formula": "~ scale(dose) + (1 | site)",
        "group_column": None,
    },
    "NestedDPClusterer, shared": {"shared_concentration": 1.0},
    "NestedDPClusterer, shifted": {"random_intercept": True, "inference": "variational"},
    "DirichletLogitClassifier, variational": {"inference": "variational"},
    "DirichletPoissonRegressor, extra zeros": {"zero_inflation": ["dose"]},
    "DirichletLinearRegressor, noise by group": {"noise_by_group": True},
    "DirichletGammaRegressor": {},
    "DirichletBetaRegressor": {},
    "DirichletSurvivalRegressor": {},
}


def with_a_stranger(X):
    return X.assign(site=["new", *X["site"][1:]])


def results(model, X):
    X = with_a_stranger(X)
    if not hasattr(model, "summary"):  # it wraps mixed models
        return [np.asarray((getattr(model, "predict", None) or model.transform)(X), dtype=float)]
    fit = getattr(model, "lower_bound_", None) or model.marginal_likelihood_
    found = [answers(model, X), model.summary(), model.co_clustering(), fit]
    if hasattr(model, "predict_interval"):
        found += [model.predict_interval(X), model.group_summary()]
    else:
        found.append(model.predict_groups(X))
    return [np.asarray(result, dtype=float) for result in found]


@pytest.mark.parametrize("path", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_stored_estimator_gives_what_it_gave_when_it_was_saved(path):
    for name, (model, expected) in pickle.loads(gzip.decompress(path.read_bytes())).items():
        _, X, y = problem(name.split(",")[0])
        for found, then in zip(results(model, X), expected, strict=True):
            np.testing.assert_allclose(found, then, rtol=1e-6, atol=1e-9, err_msg=name)
        assert type(model).__name__ in repr(model)
        assert clone(model).get_params().keys() == model.get_params().keys()
        assert np.isfinite(results(model.fit(X, y), X)[0]).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_names_only_public_classes_and_numpy(name):
    model, X, y = problem(name)
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    copy = Recorder(io.BytesIO(pickle.dumps(model.fit(X, y)))).load()
    np.testing.assert_array_equal(answers(copy, X), answers(model, X))
    public = {"skdirichlet.regression", "skdirichlet.cluster", "skdirichlet.priors"}
    assert {module for module in modules if not module.startswith("numpy")} <= public


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(formats, "FORMAT_VERSION", formats.FORMAT_VERSION + 1)
        stored = pickle.dumps(problem("DirichletLinearRegressor")[0])
    with pytest.raises(ValueError, match="Upgrade skdirichlet"):
        pickle.loads(stored)


if __name__ == "__main__":
    samples = {}
    for name in ESTIMATORS:
        model, X, y = problem(name, n_draws=20)
        samples[name] = model.fit(X, y), results(model, X)
    for name, params in VARIANTS.items():
        model, X, y = problem(name.split(",")[0], n_draws=20, **params)
        samples[name] = model.fit(X, y), results(model, X)
    mixed, X, y = problem("DirichletLinearRegressor", inference="variational", n_draws=20)
    # A scikit-learn learner's own pickles need not outlast its releases, and a constant one's do.
    for model in (BoostedMixedRegressor(mixed, DummyRegressor()), GroupEffectEncoder()):
        name = f"DirichletLinearRegressor, {type(model).__name__}"
        samples[name] = model.fit(X, y), results(model, X)
    with open(STORED / f"{formats.FORMAT_VERSION}.pickle.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps(samples, protocol=4), mtime=0))
