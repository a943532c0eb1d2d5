"""The density fitted to the chains, as an importance sampler of a known funnel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from skdirichlet.regression._evidence.ordinate import Ordinate
from tests.helpers import Z


def test_the_ordinate_follows_a_funnel():
    rng = np.random.default_rng(0)
    log_variance = rng.normal(size=4000)
    intercept = 3 + np.exp(log_variance / 2) * rng.normal(size=4000)
    ordinate = Ordinate.fit(np.column_stack([intercept, log_variance]), 1, 4000)

    def weights(proposal):
        points, log_density = proposal.draw(50_000, rng)
        first, last = points.T
        target = stats.norm.logpdf(last) + stats.norm.logpdf(first, 3, np.exp(last / 2))
        return np.exp(target - log_density)

    following, flat = weights(ordinate), weights(replace(ordinate, funnel=np.zeros((1, 2))))
    assert following.mean() == pytest.approx(1, abs=Z * stats.sem(following))
    assert following.std() < flat.std() / 2
