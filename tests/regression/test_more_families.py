"""Extra zeros, costs, shares, unequal noise and survival, against the models written out again."""

import numpy as np
import pytest
from scipy import special, stats

from tests.helpers import Z, mc_error, slow
from tests.regression.harness import largest_z
from tests.regression.more_families import FAMILIES, Outcome

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def outcomes(design):
    prior = design.draw_prior(1, rng := np.random.default_rng(5))
    return design.draw_y(prior["eta"], prior["own"], rng)[0]


@pytest.mark.parametrize(
    ("family", "effects"),
    [
        ("piecewise survival", "normal"),  # its own parameters move with the intercept
        *(slow(family, effects) for family in FAMILIES for effects in ("mixture", "dirichlet")),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(family, effects):
    assert largest_z(Outcome(family, effects), 2500 if effects == "normal" else 5000) < Z


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "settings",
    [
        {"effects": "normal", "weighted": True},
        slow({"effects": None}),
        slow({"effects": "student", "slopes": True}),
        slow({"effects": "dirichlet", "intercept": False}),
        slow({"effects": "mixture", "other": "crossed"}),
    ],
    ids=str,
)
def test_a_fit_matches_brute_force_sampling_from_the_prior(family, settings):
    design = Outcome(family, sizes=(1, 2, 1, 2), **settings)
    y, prior = outcomes(design), design.draw_prior(300_000, np.random.default_rng(1))
    log_weights = design.log_likelihood(y, prior["eta"], prior["own"]).sum(axis=1)
    weights, given = special.softmax(log_weights), (design.table(), design.as_given(y))
    model = design.estimator(random_state=0).fit(*given, sample_weight=design.weights)

    evidence = special.logsumexp(log_weights) - np.log(len(weights))
    error = np.hypot(np.linalg.norm(weights), model.marginal_likelihood_se_)
    assert error < 0.08
    assert model.marginal_likelihood_ == pytest.approx(evidence, abs=Z * error)
    draws, values = model.posterior_["coef"][..., 1], prior["coef"][:, 1]
    error = np.hypot(np.sqrt(weights**2 @ (values - weights @ values) ** 2), mc_error(draws))
    assert error < 0.1 * draws.std()
    assert draws.mean() == pytest.approx(weights @ values, abs=Z * error)

    if family == "zero-inflated poisson" and design.slopes:
        pytest.xfail("on six rows with Student slopes the variational fit diverges, and says so")
    model.set_params(inference="variational").fit(*given, sample_weight=design.weights)
    n_partitions = 15 if design.has_urn else 1  # the bound is at one of them
    assert evidence - 3 - np.log(n_partitions) < model.lower_bound_ < evidence + 0.2
    assert model.coef_[1] == pytest.approx(weights @ values, abs=0.35 * draws.std())


@pytest.mark.parametrize("family", FAMILIES)
def test_what_a_family_says_of_new_outcomes_is_what_scipy_says(family):
    design, rng = Outcome(family, "normal", sizes=(12, 12)), np.random.default_rng(0)
    y = outcomes(design)
    model = design.estimator(inference="variational").fit(design.table(), design.as_given(y))
    predictive, table = model._read(design.table(), None)
    one, scale = predictive.at(np.array([7])), predictive.units.y_scale
    (_, eta), ours, known = *one.etas(table), one.family, one.family.known(table, one.units)
    own, given = one.parameters[:, 0].copy(), (eta[:, 0], one.parameters, known[:, None])
    if "zero" in family:
        own["negative" in family :] = model.posterior_["zero_coef"][0, 7]
    if "noise" in family:
        own[[0, 2, 3] if "group" in family else 0] *= scale**2
    eta = eta[:, 0, 0] * scale

    expected = design.log_likelihood(y, eta, own)
    np.testing.assert_allclose(one.log_likelihood(table, y)[0], expected, rtol=1e-4, atol=1e-4)
    many = np.tile(eta, (4000, 1))
    theirs = design.draw_y(many, own, rng)[:, 1]
    drawn = ours.draw(many[:, 1:2] / scale, one.parameters, known[1:2, None], rng)[:, 0] * scale
    if "survival" in family:
        drawn = np.where(drawn < 1.6, drawn, -1.6)
    else:
        mean = ours.mean(*given)[:, 0] * scale
        np.testing.assert_allclose(mean, design.mean(eta, own), rtol=1e-4)
    assert stats.ks_2samp(drawn, theirs, method="asymp").pvalue > 1e-3
    below, above = ours.tails(y[:, None] / scale, *given)
    np.testing.assert_allclose(below + above + ours.mass(y[:, None] / scale, *given), 1)
    chance = np.mean(abs(theirs) < abs(y[1]) if "survival" in family else theirs < y[1])
    assert below[1, 0] == pytest.approx(chance, abs=Z * 0.008)
