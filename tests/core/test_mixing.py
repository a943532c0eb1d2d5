"""Our effective sample size and R-hat are ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from skdirichlet._core.mixing import ess_and_r_hat


@pytest.mark.parametrize("shape", [(4, 1000), (2, 9), (3, 101), (1, 500)])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.6, 0.999])
@pytest.mark.parametrize("has_ties", [False, True])
def test_they_match_arviz(shape, memory, has_ties):
    values = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))
    values = values.round() if has_ties else values
    chains = values if shape[0] > 1 else values.reshape(2, -1)
    expected = float(array_stats.ess(values)), float(array_stats.rhat(chains))
    assert ess_and_r_hat(values) == pytest.approx(expected, rel=1e-9)
