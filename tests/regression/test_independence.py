"""Normal effects integrated out, with independence chains on what is left."""

from dataclasses import replace

import numpy as np
import pytest
from joblib import parallel_config
from scipy import stats
from sklearn.base import clone

from skdirichlet import DirichletLinearRegressor, DirichletPoissonRegressor
from skdirichlet.datasets import load_epilepsy, load_sleep_study
from skdirichlet.regression._evidence.ordinate import Ordinate
from skdirichlet.regression._inference import routes
from skdirichlet.regression._inference.mcmc.independence import chain, proposal
from skdirichlet.regression._likelihood import closed_form, on_lattice
from skdirichlet.regression._likelihood.closed_form import ClosedForm
from skdirichlet.regression._likelihood.quadratic import expand, summarise
from skdirichlet.regression._likelihood.several_factors import SeveralFactors
from skdirichlet.regression._model.parameters import pack, unpack_columns
from tests.helpers import Z, mc_error
from tests.regression.harness import Models, read_draw, statistics
from tests.regression.simulation import Design

pytestmark = pytest.mark.filterwarnings("ignore:y (is overdispersed|has far too many)")


def largest_z(design, n_tables):
    """Geweke's test with independent tables: a draw given each must follow the prior."""
    rng = np.random.default_rng(0)
    prior = design.draw_prior(20_000, rng)
    outcomes = design.draw_y(prior["eta"], prior["own"], rng)
    forward, models, backward = statistics(design, prior, outcomes), Models(design), []
    first, q = models.first.family, models.first.n_terms
    covariances = [prior["covariance"], *[prior.get("other_covariance")] * bool(design.other)]
    coef = np.c_[prior["intercept"], prior["coef"]]
    thetas = pack(models.first, coef, covariances, prior["own"], [])
    density = Ordinate.fit(thetas[:, 3 * bool(design.other) :], thetas.shape[1] - 3, len(thetas))
    for y in outcomes[:n_tables]:
        model = models.given(y)
        rough = expand(model, first.rough_eta(model.rows.y), first.start())
        quadratic = summarise(model.rows, *rough[:2])
        integrator = (
            (SeveralFactors if design.other else ClosedForm).build(model)
            if first.is_gaussian
            else on_lattice.OnLattice(model, quadratic, 4**q)  # so few that their noise matters
        )
        sampler, queue = chain.IndependenceSampler(integrator, density, 3, 50), chain.Queue()
        sampler._extend(queue, rng)
        trace, snapshot = queue.steps[0]
        backward.append(statistics(design, read_draw(model, trace[:-1], snapshot), y))
    error = forward.std(axis=0) * np.sqrt(1 / n_tables + 1 / len(forward))
    return np.max(np.abs(np.mean(backward, axis=0) - forward.mean(axis=0)) / (error + 1e-9))


@pytest.mark.parametrize("n_tables", [600, pytest.param(6000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "design",
    [
        Design("linear", "normal", slopes=True),
        Design("logit", "normal", slopes=True, sd_prior="half-t"),
        Design("negative binomial", "normal", shift=-1.5),
        Design("linear", "normal", other="crossed", other_slopes=True, sd_prior="half-t"),
    ],
    ids=str,
)
def test_the_chain_keeps_the_joint_distribution(design, n_tables):
    assert largest_z(design, n_tables) < Z


def test_effects_that_are_too_spread_are_caught(monkeypatch):
    monkeypatch.setattr(
        on_lattice.OnLattice, "effects", lambda _, __, at, drawn, r: 1.5 * drawn[at]
    )
    assert largest_z(Design("logit", "normal"), 400) > Z


def test_a_coarse_lattice_is_unbiased_in_one_group():
    design = Design("poisson", "normal", sizes=(3,))
    model, y = Models(design).given(np.array([0.0, 4, 1])), np.array([0, 4, 1])
    quadratic = summarise(model.rows, *expand(model, np.zeros(3), np.empty(0))[:2])
    vectors, rng = np.zeros((20_000, 4)), np.random.default_rng(0)
    thetas = proposal.evaluate(on_lattice.OnLattice(model, quadratic, 4), vectors, rng).thetas
    found = np.exp(on_lattice.OnLattice(model, quadratic, 4).integrate(thetas, rng)[0])
    found *= np.exp(model.family.constant)
    exact = stats.norm.expect(
        lambda b: stats.poisson.pmf(y, np.exp(design.offset + b)).prod(), lb=-9, ub=9
    )
    assert found.std() > 0.005 * exact  # so that a bias would show
    assert found.mean() == pytest.approx(exact, abs=Z * found.std() / np.sqrt(len(found)))


def test_pooled_groups_give_the_dense_normal_integral():
    design, rng = (
        Design("linear", "normal", sizes=(2,) * 9 + (3,) * 7 + (1,)),
        np.random.default_rng(0),
    )
    model = Models(design).given(y := rng.normal(size=len(design.group)))
    integrator = ClosedForm.build(model)
    assert len(integrator.pooled.counts) == 4 + 4 + 1
    thetas = proposal.evaluate(integrator, rng.normal(size=(1, 5)), rng).thetas
    found = integrator.integrate(thetas, rng)[0][0] + 17 * np.log(thetas.precision.item()) / 2
    together = design.group[:, None] == design.group
    covariance = together / thetas.precision.item() + thetas.parameters.item() * np.eye(len(y))
    exact = stats.multivariate_normal.logpdf(
        y - design.offset, model.fixed_part(thetas.coef[0]), covariance
    )
    assert found + model.family.log_constant(thetas.parameters[0]) == pytest.approx(exact)


@pytest.mark.parametrize("other", ["crossed", "inside", "around"])
def test_the_sparse_factor_gives_the_dense_normal_integral(other):
    design = Design("linear", "normal", slopes=True, other=other, other_slopes=True)
    rng = np.random.default_rng(0)
    model = Models(design).given(y := rng.normal(size=len(design.group)))
    integrator, vectors = SeveralFactors.build(model), rng.normal(size=(40, 7))
    thetas, found, _ = proposal.evaluate(integrator, vectors, rng)
    x, prior = model.rows.x, model.prior
    found -= unpack_columns(model, np.c_[np.tile(prior.coef_mean, (40, 1)), vectors])[1]
    found += stats.multivariate_normal.logpdf(np.zeros(3), cov=np.linalg.inv(prior.coef_precision))
    for at in (0, 39):
        covariance = x.T @ np.linalg.solve(prior.coef_precision, x)
        covariance += thetas.parameters[at] * np.eye(len(y))
        precisions = thetas.precision[at], thetas.other_precisions[at].reshape(2, 2)
        for codes, precision in zip((design.group, design.level), precisions, strict=True):
            covariance += (codes[:, None] == codes) * (
                design.z @ np.linalg.solve(precision, design.z.T)
            )
        exact = stats.multivariate_normal.logpdf(y - design.offset, prior.coef_mean @ x, covariance)
        assert found[at] == pytest.approx(exact)


def test_the_quick_normals_are_normal():
    draws = closed_form.single_normals((3, 33_333), np.random.default_rng(0))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws**2) - np.eye(3)).max() < Z / np.sqrt(33_333)


@pytest.fixture(scope="module", params=["linear", "poisson"])
def fitted(request):
    if request.param == "linear":
        model = DirichletLinearRegressor(group_column="subject", random_slopes="days")
        X, y = load_sleep_study(return_X_y=True)
    else:
        model = DirichletPoissonRegressor(group_column="patient")
        X, y = load_epilepsy(return_X_y=True)
    return model.set_params(random_effects="normal", random_state=0).fit(X, y), X, y


def test_it_agrees_with_the_general_sweep_on_a_real_table(fitted, monkeypatch):
    model, X, y = fitted
    monkeypatch.setattr(routes, "_suits_independence", lambda model: False)
    swept = clone(model).fit(X, y)
    assert "independence" in model.inference_["sampler"] != swept.inference_["sampler"]
    for (_, ours), (_, theirs) in zip(model._named_draws(), swept._named_draws(), strict=True):
        error = np.hypot(mc_error(ours), mc_error(theirs))
        assert ours.mean() == pytest.approx(theirs.mean(), abs=Z * error)
    error = np.hypot(model.marginal_likelihood_se_, swept.marginal_likelihood_se_)
    assert error < 0.1
    assert model.marginal_likelihood_ == pytest.approx(swept.marginal_likelihood_, abs=Z * error)
    swept_effects, spread = swept.group_effects_, swept.group_effects_.std(axis=0)
    assert np.all(np.abs(model.group_effects_ - swept_effects) < 0.15 * spread)
    assert model.summary()["ess"].min() > 400


def test_the_result_depends_on_the_seed_alone(fitted):
    model, X, y = fitted
    with parallel_config("threading"):
        again = clone(model).set_params(n_jobs=2, verbose=1).fit(X, y)
    assert again.marginal_likelihood_ == model.marginal_likelihood_
    np.testing.assert_array_equal(again.group_effects_, model.group_effects_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_chains_that_stick_give_way_to_the_general_sweep(fitted, monkeypatch):
    model, X, y = fitted
    model = clone(model).set_params(n_draws=250, n_warmup=100, compute_marginal_likelihood=False)

    def narrow(integrator, density, *_):
        yield proposal.Proposal(integrator, replace(density, quantiles=density.quantiles / 20), 1)

    monkeypatch.setattr(proposal, "_refine", narrow)
    stuck = clone(model).fit(X, y)
    monkeypatch.setattr(routes, "_suits_independence", lambda model: False)
    np.testing.assert_array_equal(stuck.posterior_["coef"], model.fit(X, y).posterior_["coef"])
