"""The truncated stick-breaking sampler."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from skdirichlet.priors import Gamma
from skdirichlet.regression._inference.papers import blocked
from tests.helpers import Z, assert_mean
from tests.regression.harness import largest_z
from tests.regression.simulation import Design
from tests.regression.test_exact import check_case, outcomes
from tests.regression.test_geweke import LENGTHS

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("error:The truncation"),
]
BLOCKED = {"partition_sampler": "blocked"}


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("core/linear", "gibbs"),
        ("papers/poisson, pitman-yor", "auto"),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [
                ("core/probit", "gibbs"),
                ("core/logit", "slice"),
                ("core/logit", "ks"),
                ("core/poisson", "metropolis"),
                ("core/logit, fixed concentration", "auto"),
                ("core/probit, no groups", "auto"),
                ("outcomes/ordinal", "auto"),
                ("outcomes/negative binomial", "auto"),
            ]
        ),
    ],
)
def test_it_gives_the_exact_answer(name, sampler):
    check_case(name, n_chains=2, sampler=sampler, **BLOCKED)


@LENGTHS
@pytest.mark.parametrize(
    "design",
    [
        Design("logit", options=BLOCKED),
        pytest.param(
            Design("linear", slopes=True, discount=0.3, options=BLOCKED), marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_the_sweep_keeps_the_joint_law(design, n_sweeps):
    assert largest_z(design, n_sweeps) < Z


def test_weights_from_the_wrong_stick_are_caught(monkeypatch):
    seat = blocked._assign_to_atoms
    monkeypatch.setattr(blocked, "_assign_to_atoms", lambda s, a, blank: seat(s, 3 * a, blank))
    assert largest_z(Design("logit", options=BLOCKED), 2000) > Z


@pytest.mark.parametrize("discount", [0.0, 0.4])
def test_with_no_data_a_short_stick_gives_the_truncated_law_and_warns(discount):
    # An exposure of almost nothing makes the likelihood flat.
    design = Design("poisson", discount=discount, sizes=(1, 1, 1, 1), shift=-40.0, options=BLOCKED)
    model = design.estimator(truncation=3, n_chains=2, n_draws=2500, random_state=0)
    model.set_params(compute_marginal_likelihood=False)
    with pytest.warns(UserWarning) as caught:
        model.fit(design.table(), np.zeros(4))
    assert any("truncation at 3 atoms is too small" in str(each.message) for each in caught)
    a = stats.gamma(3, scale=1 / 2).ppf((np.arange(2000) + 0.5) / 2000)
    law, b = np.zeros(4), a[:, None] + discount * np.array([1, 2])
    for choices in itertools.product(range(3), repeat=4):
        at = np.bincount(choices, minlength=3)[:2]
        shares = special.beta(1 - discount + at, b + 4 - at.cumsum()) / special.beta(
            1 - discount, b
        )
        law[len(set(choices)) - 1] += shares.prod(axis=1).mean()
    for count, probability in enumerate(law, start=1):
        assert_mean(model.posterior_["n_clusters"] == count, probability)
    assert_mean(model.posterior_["concentration"], 1.5)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"truncation": 1}, "`truncation` must be a whole number, 2 or more"),
        ({"truncation": (5, 5)}, "`truncation` must be a whole number"),
        ({"random_effects": "mixture"}, "`partition_sampler`.* with random_effects='mixture'"),
    ],
)
def test_a_bad_setting_is_refused(params, message):
    design = Design("logit", concentration=Gamma(2, 1), options=BLOCKED)
    with pytest.raises(ValueError, match=message):
        design.estimator().set_params(**params).fit(design.table(), outcomes("logit"))
