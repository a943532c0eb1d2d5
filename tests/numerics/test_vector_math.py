"""The kernels' arithmetic, on this processor and on one with no fused multiply-add."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from skdirichlet._numerics.compile import _OPTIONS
from skdirichlet._numerics.vector_math import exp, log

GENERIC_FIT = """
from skdirichlet import DirichletLogitClassifier
from skdirichlet.datasets import load_contraception
from tests.{module} import test_exp_and_log_are_right_to_rounding as check

check()
model = DirichletLogitClassifier(group_column="district", random_effects="normal", random_state=0)
model.set_params(n_chains=2, compute_marginal_likelihood=False)
print(*model.fit(*load_contraception(return_X_y=True)).summary().loc["urban", ["mean", "ess"]])
"""


@numba.njit(**_OPTIONS)
def both(x, exps, logs):
    for i in range(len(x)):
        exps[i], logs[i] = exp(x[i]), log(x[i])


def test_exp_and_log_are_right_to_rounding():
    wide, positive = np.linspace(-700, 700, 100_001), np.geomspace(1e-300, 1e300, 100_001)
    exps, logs = np.empty((2, len(wide)))
    both(wide, exps, logs)
    np.testing.assert_allclose(exps, np.exp(wide), rtol=2e-15)
    both(positive, exps, logs)
    np.testing.assert_allclose(logs, np.log(positive), rtol=2e-15, atol=1e-16)
    both(np.resize([np.nan, np.inf, -np.inf], 48), exps, logs)
    assert np.isnan(exps[:48:3]).all() and (exps[2:48:3] == 0).all()
    assert np.isnan(logs[:48]).all()


@pytest.mark.slow
def test_a_processor_without_fused_multiply_add_gets_the_same_fit():
    script = GENERIC_FIT.format(module=__name__.removeprefix("tests."))
    root = next(path for path in Path(__file__).parents if path.name == "tests").parent
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": str(root)}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=generic)
    assert done.returncode == 0, done.stderr.decode()
    mean, ess = map(float, done.stdout.split())
    # lme4 gives 0.733, with a standard error of 0.12. A posterior mean may be a tenth of that off.
    assert abs(mean - 0.733) < 0.012 + 4.5 * 0.12 / np.sqrt(ess)
