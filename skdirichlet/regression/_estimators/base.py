"""How a regression is fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils import metadata_routing

from skdirichlet._core import diagnostics
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.partitions import summary_partition
from skdirichlet._core.runner import Chains, Check, Run
from skdirichlet._table import (
    check_memory,
    warn,
)
from skdirichlet.regression._estimators.deferred import Deferred
from skdirichlet.regression._estimators.specification import Specification
from skdirichlet.regression._evidence.averaged_chib import estimate_log_marginal
from skdirichlet.regression._inference import routes
from skdirichlet.regression._inference.mcmc.records import gather
from skdirichlet.regression._inference.papers.basu_chib import check_served, estimate_at_one_point
from skdirichlet.regression._inference.papers.blocked import truncation_warning
from skdirichlet.regression._inference.papers.concentration import (
    estimate_concentration,
    exploring_prior,
)
from skdirichlet.regression._inference.papers.reduced_runs import Reduction
from skdirichlet.regression._inference.variational import results
from skdirichlet.regression._inference.variational.engine import approximate
from skdirichlet.regression._inference.variational.means import means_of, predictive_of
from skdirichlet.regression._likelihood.quadratic import LostToRounding
from skdirichlet.regression._model.build import Training
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.convergence import identified
from skdirichlet.regression._posterior.dispersion import warn_if_overdispersed
from skdirichlet.regression._posterior.draws import Draws
from skdirichlet.regression._posterior.report import report
from skdirichlet.regression._posterior.rounding import explain_rounding
from skdirichlet.regression._posterior.sensitivity import warn_if_prior_decides
from skdirichlet.regression._posterior.ties import new_group_warning, warn_of_ties


def _check_room(model: Model, n_chains: int, n_draws: int) -> None:
    check_memory(
        8
        * n_chains
        * n_draws
        * 4
        * (model.n_coef + model.n_terms**2 + len(model.family.start()) + 30),
        f"Keeping {n_chains:,} chains of {n_draws:,} draws",
        "Lower n_draws or n_chains.",
    )


@dataclass(kw_only=True, repr=False, eq=False)
class MixedModel(Specification):
    """A regression with group effects."""

    # Routed weights reach `fit` on request. Without one they warn, since they once went only to
    # `score` and to other steps.
    __metadata_request__fit = {"groups": True, "sample_weight": metadata_routing.WARN}

    def _shape_coefficients(self, coef: np.ndarray, intercept: float) -> tuple[Any, Any]:
        return coef, intercept

    def _name_parameters(self) -> None:
        """Set the attributes for the family's own parameters, from `posterior_`."""
        for name in ("dispersion", "shape", "pooling"):
            if (prior := self.priors_.get(f"{name}_prior")) is not None:
                value = prior if isinstance(prior, float) else self.posterior_[name].mean()
                setattr(self, f"{name}_", float(value))

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Draw from the posterior and estimate the marginal likelihood, or approximate both.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            The features, and the columns that ``group_column`` and the like name.
        y : array-like of shape (n_rows,)
            The outcome. It may be left out if ``formula`` has a left side.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row was seen: 3 is the row three times, and 0 is no row. They are
            not survey weights.

        Returns
        -------
        self
        """
        with self._all_or_nothing() as twin:
            twin._fit(X, y, groups, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, groups: Any, sample_weight: Any) -> None:
        run = self._run()
        self._check_parameters()
        self._fit_training(self._read_training(X, y, groups, sample_weight), run)

    def _fit_training(self, training: Training, run: Run) -> None:
        try:
            (self._fit_by_mcmc if self.inference == "mcmc" else self._fit_variational)(
                training, run
            )
        except LostToRounding:
            raise ValueError(explain_rounding(training)) from None

    def _fit_variational(self, training: Training, run: Run) -> None:
        (model, units), name = self._build(training), self._family_name()
        shape = run.n_chains, run.first_draws
        _check_room(model, *shape)
        fit, seed = approximate(model), seed_sequence(self.random_state)
        means = means_of(fit)
        self.posterior_ = at_mean = results.mean_parameters(fit, units, means)
        self._name_means(model, means.concentration)
        del self.posterior_
        self._drawn = Deferred(
            partial(results.drawn_attributes, fit, units, name, at_mean, shape, seed)
        )
        self._moments = (predictive := predictive_of(fit, units, name, means)).stored()
        self.lower_bound_, self.inference_ = fit.lower_bound, results.describe(fit)
        if model.effects.has_effects:
            self.group_effects_ = results.mean_effects(units, means)
        if fit.labels is not None:
            self.group_labels_ = fit.labels
        warn_if_prior_decides(
            model, list(self.coef_names_), fit.joint.coef, means.coef_sds, self.coef_prior is None
        )
        results.warn_if_rough(fit, model)
        warn_if_overdispersed(predictive, training.table, training.y, training.weights)

    def _fit_by_mcmc(self, training: Training, run: Run) -> None:
        seeds = seed_sequence(self.random_state).spawn(4)
        pilot_seed, chain_seed, report_seed, evidence_seed = seeds
        model, units = self._build(training)
        if self.compute_marginal_likelihood and self.evidence_method == "chib":
            check_served(model, self._family_name())
        _check_room(model, run.n_chains, run.n_draws)
        if model.effects.urn is not None and self.concentration_method != "sample":
            model = self._fix_concentration(model, run, pilot_seed)
        draws = self._sample(model, run, chain_seed, partial(self._has_settled, model, units))
        run = replace(run, n_draws=draws.coef.shape[1], is_auto=False)
        self._summarise(model, units, draws, np.random.default_rng(report_seed))
        self._check_results(model, units, draws, training, run)
        if self.compute_marginal_likelihood and self.evidence_method == "chib":
            self._estimate_at_one_point(
                Reduction(model, units, draws, run, evidence_seed, routes.sweep_of)
            )
        elif self.compute_marginal_likelihood:
            method = routes.choose_method(model, self.importance_sampler, self.n_particles)
            (value, se), name = estimate_log_marginal(model, draws, run, method, evidence_seed)
            self.inference_["marginal_likelihood"] = name
            self.marginal_likelihood_, self.marginal_likelihood_se_ = value, se
            remedy = "Raise n_draws" + (" or n_particles" if model.effects.urn else "")
            diagnostics.warn_if_evidence_is_rough(se, remedy)

    def _estimate_at_one_point(self, start: Reduction) -> None:
        (value, se), terms = estimate_at_one_point(start, self.importance_sampler, self.n_particles)
        self.marginal_likelihood_, self.marginal_likelihood_se_ = value, se
        self.evidence_terms_ = terms
        self.inference_["marginal_likelihood"] = "Basu and Chib's identity, at one point"
        # A rough mean is mostly too small, and the ordinate divides.
        side = "high" if terms["log_posterior_se"] > terms["log_likelihood_se"] else "low"
        remedy = "Raise n_draws, use evidence_method='auto'"
        diagnostics.warn_if_evidence_is_rough(se, remedy, side)

    def _check_results(
        self, model: Model, units: Units, draws: Draws, training: Training, run: Run
    ) -> None:
        """Warn of whatever in this fit cannot be trusted."""
        names = list(self.coef_names_)
        mean, sd = draws.coef.mean(axis=(0, 1)), draws.coef.std(axis=(0, 1))
        warn_if_prior_decides(
            model, names, mean, sd, self.coef_prior is None and run.n_draws >= 100
        )
        summary = diagnostics.diagnose(self._checked_draws(draws))
        advice = "" if self.sampler == "auto" else ", or sampler='auto', which mixes faster"
        diagnostics.warn_if_unconverged(summary, run, advice)
        warn_if_overdispersed(self._restore(), training.table, training.y, training.weights)
        warn_of_ties(model, units, draws, names)
        if warning := new_group_warning(model, draws, self._restore()):
            self._new_group_warning = warning
            if training.table.noise_sd is not None:  # a meta-analysis always reports that interval
                warn(warning)

    def _checked_draws(self, draws: Draws) -> list[tuple[str, np.ndarray]]:
        return identified(self._named_draws(), list(self._coefficient_rows().values()), draws)

    def _has_settled(self, model: Model, units: Units, chains: Chains) -> bool:
        """Whether n_draws="auto" may stop. What it sets here is set again once the chains end."""
        rng = np.random.default_rng(0)
        draws = gather(model, chains, rng)
        self.posterior_, predictive = report(model, units, self._family_name(), draws, rng)
        self._predictive = predictive.stored()
        return diagnostics.is_settled(self._checked_draws(draws))

    def _sample(
        self, model: Model, run: Run, seed: np.random.SeedSequence, check: Check | None = None
    ) -> Draws:
        draws, record = routes.sample(model, scheme := self._scheme(), run, seed, check)
        self.inference_ = {"inference": "mcmc", "marginal_likelihood": "not computed"} | record
        if (
            scheme.truncates
            and model.effects.ties_groups
            and (warning := truncation_warning(model.urn, draws, scheme.truncation))
        ):
            warn(warning)
        return draws

    def _fix_concentration(self, model: Model, run: Run, seed: np.random.SeedSequence) -> Model:
        """The model with its concentration held at the estimate from a first run."""
        mode = self.concentration_method == "mode"
        pilot = model if mode else model.with_concentration(exploring_prior(model.urn.n_units))
        urn, counts = pilot.urn, self._sample(pilot, run, seed).n_clusters
        self._pilot = {"concentration": urn.concentration, "n_clusters": counts}
        value, self._concentration_se, peak_at = estimate_concentration(urn, counts, mode)
        if peak_at:
            warn(
                f"The concentration's {'posterior' if mode else 'likelihood'} peaks at {peak_at}, "
                f"so it is held at the bound {value:g}. Use concentration_method='sample', which "
                "needs no estimate."
            )
        return model.with_concentration(value)

    def _summarise(
        self, model: Model, units: Units, draws: Draws, rng: np.random.Generator
    ) -> None:
        self.posterior_, predictive = report(model, units, self._family_name(), draws, rng)
        self._predictive, self._acceptance = predictive.stored(), draws.acceptance.copy()
        self._name_means(model, float(draws.concentration.mean()))
        if model.effects.has_effects:
            self.group_effects_ = predictive.averaged().group_effects()[..., 0]
        if model.effects.has_effects and draws.labels is not None:
            self._partitions = draws.labels
            self.group_labels_ = summary_partition(draws.labels)

    def _name_means(self, model: Model, concentration: float) -> None:
        """Set `groups_`, and the attributes that hold means of `posterior_`."""
        self.coef_, self.intercept_ = self._shape_coefficients(
            self.posterior_["coef"].mean(axis=(0, 1)), float(self.posterior_["intercept"].mean())
        )
        self._name_parameters()
        if model.effects.urn is not None:
            fixed = model.urn.concentration
            self.concentration_ = fixed if isinstance(fixed, float) else concentration
        if self._layout["groups"] is not None:
            self.groups_ = self._layout["groups"]
        elif model.effects.has_effects:
            self.groups_ = np.arange(model.n_groups)
