import os
import warnings

import pytest

from tests.estimators import problem

WARM_UPS = {
    "gw0": [("NestedDPClusterer", {}), ("DirichletLogitClassifier", {"random_effects": "normal"})],
    "gw1": [
        ("DirichletLogitClassifier", {}),
        ("DirichletLinearRegressor", {"random_slopes": "dose"}),
    ],
}


@pytest.fixture(scope="session", autouse=True)
def share_out_the_compiling():
    """Each of the two test workers compiles half the kernels, and loads the other's from disk."""
    for name, params in WARM_UPS.get(os.environ.get("PYTEST_XDIST_WORKER"), []):
        model, X, y = problem(name, **params)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(X, y)
