import numpy as np
import pytest

from skdirichlet.regression._inference.mcmc import warmup
from tests.estimators import QUIET, problem


@pytest.mark.filterwarnings(*QUIET)
@pytest.mark.parametrize(("effects", "tuned"), [("dirichlet", False), ("student", True)])
def test_the_scale_move_is_tuned_only_on_sweeps_that_try_it(effects, tuned, monkeypatch):
    adapt, sizes = warmup.adapt, []

    def recording(model, state, *progress):
        sizes.append(state.tuning.scale_steps[0, 0])
        return adapt(model, state, *progress)

    monkeypatch.setattr(warmup, "adapt", recording)
    model, X, y = problem("DirichletLogitClassifier", random_effects=effects)
    model.fit(X, y)
    assert (np.ptp(sizes) > 0) == tuned
