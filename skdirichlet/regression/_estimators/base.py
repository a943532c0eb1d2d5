"""What the regressions share: their parameters, and `fit`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils import metadata_routing

from skdirichlet._core import diagnostics
from skdirichlet._core.base import check_choice, check_whole
from skdirichlet._core.parallel import seed_sequence
from skdirichlet._core.partitions import summary_partition
from skdirichlet._core.runner import Chains, Check, Run, run_chains
from skdirichlet._core.urn import resolve_concentration
from skdirichlet._table import (
    Table,
    check_memory,
    fingerprint,
    warn,
)
from skdirichlet.priors import Beta, Gamma, InverseGamma, InverseWishart, Normal
from skdirichlet.regression._estimators.exported import Exported
from skdirichlet.regression._estimators.inputs import effect_names, read_inputs
from skdirichlet.regression._estimators.questions import Questions
from skdirichlet.regression._evidence.averaged_chib import weigh_evidence
from skdirichlet.regression._evidence.basu_chib import check_served, weigh_at_one_point
from skdirichlet.regression._evidence.concentration import estimate_concentration, exploring_prior
from skdirichlet.regression._evidence.reduced_runs import Reduction
from skdirichlet.regression._laws import LAWS, Law, LawSettings
from skdirichlet.regression._model.build import arrange, build_model, repeat_rows
from skdirichlet.regression._model.families import FAMILIES, Family
from skdirichlet.regression._model.model import Model
from skdirichlet.regression._model.prior import PRIOR_KINDS, choose_other_priors, choose_priors
from skdirichlet.regression._model.units import Units
from skdirichlet.regression._posterior.dispersion import warn_if_overdispersed
from skdirichlet.regression._posterior.report import report, snapshots_per_chain
from skdirichlet.regression._posterior.sensitivity import warn_if_prior_decides
from skdirichlet.regression._sampler.factors import FactorSampler
from skdirichlet.regression._sampler.records import Draws, gather
from skdirichlet.regression._sampler.schemes import Scheme

_RANDOM_EFFECTS = ("dirichlet", "mixture", "normal", "student", None)


class _Training(NamedTuple):
    table: Table
    y: np.ndarray
    weights: np.ndarray
    slopes: list[int]
    has_intercept: bool


def _sizes(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sizes = np.bincount(codes, weights)
    return sizes if (sizes % 1).any() else sizes.astype(np.int64)


@dataclass(kw_only=True, repr=False, eq=False)
class MixedModel(Questions, Exported):
    """A regression with group effects. A subclass names the family and reads the outcome."""

    formula: str | None = None
    random_slopes: Any = None
    other_groups: Any = None
    offset_column: Any = None
    random_effects: str | None = "dirichlet"
    concentration: Gamma | float | None = None
    concentration_method: str = "sample"
    discount: float = 0.0
    smoothness: Beta | float | None = None
    df: float = 10.0
    fit_intercept: bool = True
    intercept_prior: Normal | None = None
    coef_prior: Normal | None = None
    effect_prior: InverseGamma | InverseWishart | None = None
    other_prior: InverseGamma | list[InverseGamma] | None = None
    sampler: str = "auto"
    partition_sampler: str = "auto"
    truncation: int | None = None
    evidence_method: str = "auto"
    importance_sampler: str = "collapsed"

    # Routed weights reach `fit` on request. Without one they warn, since they once went only to
    # `score` and to other steps.
    __metadata_request__fit = {"groups": True, "sample_weight": metadata_routing.WARN}

    def _family_name(self) -> str:
        """A key of `FAMILIES`."""
        raise NotImplementedError

    def _family(self) -> Family:
        return FAMILIES[self._family_name()](float(self.df))

    def _scheme(self) -> Scheme:
        return Scheme(self._family_name(), self.sampler, self.partition_sampler, self.truncation)

    def _law(self) -> type[Law]:
        if self._family_name() == "dirichlet":
            check_choice(self.random_effects, "random_effects", [None], " for link='dirichlet'")
            return LAWS["scale_mixture"]
        check_choice(self.random_effects, "random_effects", _RANDOM_EFFECTS)
        return LAWS[self.random_effects or "none"]

    def _switch_law(self, law: str | None) -> None:
        """Prepare to weigh this law. A method that it lacks gives way to the default one."""
        self.set_params(random_effects=law, compute_marginal_likelihood=True)
        family = self._family_name()
        for parameter, choices in self._law().choices(family).items():
            if getattr(self, parameter) in set(Law.choices(family)[parameter]) - set(choices):
                setattr(self, parameter, choices[0])

    def _shape_coefficients(self, coef: np.ndarray, intercept: float) -> tuple[Any, Any]:
        return coef, intercept

    def _name_parameters(self) -> None:
        """Set the attributes for the family's own parameters, from `posterior_`."""

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Draw from the posterior, and weigh the evidence.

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
        pilot_seed, chain_seed, report_seed, evidence_seed = seed_sequence(self.random_state).spawn(
            4
        )
        training = self._read_training(X, y, groups, sample_weight)
        model, units = self._build(training)
        if self.compute_marginal_likelihood and self.evidence_method == "chib":
            check_served(model, self._family_name(), len(self._layout["others"]))
        check_memory(
            8 * run.n_chains * run.n_draws * 4 * (model.n_coef + model.n_terms**2 + 30),
            f"Keeping {run.n_chains:,} chains of {run.n_draws:,} draws",
            "Lower n_draws or n_chains.",
        )
        if model.law.urn is not None and self.concentration_method != "sample":
            model = self._fix_concentration(model, run, pilot_seed)
        draws = self._sample(model, run, chain_seed, partial(self._has_settled, model, units))
        run = replace(run, n_draws=draws.coef.shape[1], is_auto=False)
        self._summarise(model, units, draws, np.random.default_rng(report_seed))
        self._check_results(model, units, draws, training, run)
        if self.compute_marginal_likelihood and self.evidence_method == "chib":
            self._weigh_at_one_point(Reduction(model, units, draws, run, evidence_seed))
        elif self.compute_marginal_likelihood:
            method = self.importance_sampler
            value, se = weigh_evidence(model, draws, run, method, self.n_particles, evidence_seed)
            self.marginal_likelihood_, self.marginal_likelihood_se_ = value, se
            remedy = "Raise n_draws" + (" or n_particles" if model.law.urn else "")
            diagnostics.warn_if_evidence_is_rough(se, remedy)

    def _weigh_at_one_point(self, start: Reduction) -> None:
        (value, se), terms = weigh_at_one_point(start, self.importance_sampler, self.n_particles)
        self.marginal_likelihood_, self.marginal_likelihood_se_ = value, se
        self.evidence_terms_ = terms
        # A rough mean is mostly too small, and the ordinate divides.
        side = "high" if terms["log_posterior_se"] > terms["log_likelihood_se"] else "low"
        remedy = "Raise n_draws, use evidence_method='auto'"
        diagnostics.warn_if_evidence_is_rough(se, remedy, side)

    def _check_parameters(self) -> None:
        family = self._family_name()
        context = (
            f" for link={family!r}"
            if family == getattr(self, "link", "")
            else f" for the {family} model"
        )
        if self._law().choices(family) != Law.choices(family):
            context += f" with random_effects={self.random_effects!r}"
        for parameter, choices in self._law().choices(family).items():
            check_choice(getattr(self, parameter), parameter, choices, context)
        check_choice(self.concentration_method, "concentration_method", ["sample", "mode", "mle"])
        check_choice(self.evidence_method, "evidence_method", ["auto", "chib"])
        if self.truncation is not None:
            check_whole(self.truncation, "truncation", 2)
        check_choice(self.fit_intercept, "fit_intercept", [True, False])
        if not (isinstance(self.discount, Real) and 0 <= self.discount < 1):
            raise ValueError(f"`discount` must be at least 0 and below 1; got {self.discount!r}.")
        if not (isinstance(self.df, Real) and 0 < self.df < math.inf):
            raise ValueError(f"`df` must be a finite number above 0; got {self.df!r}.")
        fixed = not isinstance(resolve_concentration(self.concentration, "concentration"), Gamma)
        if fixed and self.concentration_method != "sample":
            raise ValueError(
                f"concentration_method={self.concentration_method!r} estimates the concentration, "
                f"but concentration={self.concentration!r} fixes it. Give None or a Gamma prior."
            )

    def _read_training(self, X: Any, y: Any, groups: Any, sample_weight: Any) -> _Training:
        table, layout, y, weights, slopes, has_intercept = read_inputs(
            self, X, y, groups, sample_weight
        )
        outcome, law = self._read_outcome(y, table, fitting=True), self._law()
        table = self._completed(table)
        self._keep_layout(layout)
        self._fingerprint = fingerprint(outcome, table, weights)
        self.coef_names_ = np.array(layout["names"], dtype=object)
        self._effect_names = effect_names(layout)
        if weights is None:
            weights = np.ones(table.n_rows)
        elif law.is_of_rows or (law.has_effects and layout["groups"] is None):
            table, outcome, weights = repeat_rows(table, outcome, weights)
        if not law.is_of_rows and (weights != 1).any() and not self._scheme().takes_weights:
            raise ValueError(
                f"sampler={self.sampler!r} has a latent variable for each row, and cannot take "
                "sample_weight. Use sampler='auto'."
            )
        if law.has_effects and layout["groups"] is None:
            table = replace(table, codes=np.arange(table.n_rows))
        if layout["others"] and (law.is_of_rows or not self._scheme().is_default):
            raise ValueError(
                "The papers' samplers and link='dirichlet' serve one grouping factor. With more, "
                "leave sampler and partition_sampler at 'auto', and choose another link."
            )
        if law.has_effects:
            self._group_sizes = _sizes(table.codes, weights)
        self._other_sizes = [_sizes(codes, weights) for codes in table.other_codes]
        return _Training(table, outcome, weights, slopes, has_intercept)

    def _build(self, training: _Training) -> tuple[Model, Units]:
        """Standardise the rows and settle the priors."""
        (table, y, weights, slopes, has_intercept), family = training, self._family()
        seen = family.observe(table, y, weights)
        rows, units, *_ = arranged = arrange(table, seen, family, has_intercept, slopes)
        settings = LawSettings(
            float(self.df), float(self.discount), self.concentration, self.smoothness
        )
        law = self._law().build(rows, settings)
        given = {kind: getattr(self, kind) for kind in (*PRIOR_KINDS, *family.prior_names)}
        n_groups = len(rows.starts) - 1 if table.codes[0] >= 0 else weights.sum()
        self.priors_ = choose_priors(given, rows, family, units, self._layout["names"], n_groups)
        self.priors_ |= law.priors()
        if n_levels := {each["name"]: len(each["levels"]) for each in self._layout["others"]}:
            priors = choose_other_priors(self.other_prior, rows, family, units, n_levels)
            self.priors_["other_prior"] = priors
        return build_model(arranged, family, self.priors_, law), units

    def _check_results(
        self, model: Model, units: Units, draws: Draws, training: _Training, run: Run
    ) -> None:
        """Warn of whatever in this fit cannot be trusted."""
        names, law = list(self.coef_names_), model.law
        warn_if_prior_decides(model, names, draws.coef, self.coef_prior is None)
        summary = diagnostics.diagnose(self._checked_draws(law, draws))
        advice = "" if self.sampler == "auto" else ", or sampler='auto', which mixes faster"
        diagnostics.warn_if_unconverged(summary, run, advice)
        warn_if_overdispersed(self._restore(), training.table, training.y, training.weights)
        if doubts := law.doubts(model, units, draws, names):
            warn(doubts)

    def _checked_draws(self, law: Law, draws: Draws) -> list[tuple[str, np.ndarray]]:
        named = [row for row in self._named_draws() if not self._is_unidentified(row[0], law)]
        return named + law.stand_ins(draws)

    def _has_settled(self, model: Model, units: Units, chains: Chains) -> bool:
        """Whether n_draws="auto" may stop. What it sets here is set again once the chains end."""
        rng = np.random.default_rng(0)
        draws = gather(model, chains, rng)
        self.posterior_, predictive = report(model, units, self._family_name(), draws, rng)
        self._predictive = predictive.stored()
        return diagnostics.is_settled(self._checked_draws(model.law, draws))

    def _is_unidentified(self, row: str, law: Law) -> bool:
        return (
            row.split("[")[0] in law.unidentified and row not in self._coefficient_rows().values()
        )

    def _sample(
        self, model: Model, run: Run, seed: np.random.SeedSequence, check: Check | None = None
    ) -> Draws:
        scheme, n_kept = self._scheme(), snapshots_per_chain(model, run.n_chains)
        if scheme.is_default and (draws := model.law.shortcut(model, run, seed, n_kept, check)):
            return draws
        sampler = model.law.sampler(model, scheme)
        if model.factors:
            sampler = FactorSampler.around(sampler, LAWS["normal"]())
        chains = run_chains(sampler, run, seed, n_kept, check)
        draws = gather(model, chains, np.random.default_rng(seed))
        if doubts := model.law.scheme_doubts(self._scheme(), draws):
            warn(doubts)
        return draws

    def _fix_concentration(self, model: Model, run: Run, seed: np.random.SeedSequence) -> Model:
        """The model with its concentration held at the estimate from a first run."""
        urn, mode = model.law.urn, self.concentration_method == "mode"
        if not mode:
            urn = replace(urn, concentration=exploring_prior(urn.n_units))
        counts = self._sample(replace(model, law=replace(model.law, urn=urn)), run, seed).n_clusters
        self._pilot = {"concentration": urn.concentration, "n_clusters": counts}
        value, self._concentration_se, peak_at = estimate_concentration(urn, counts, mode)
        if peak_at:
            warn(
                f"The concentration's {'posterior' if mode else 'likelihood'} peaks at {peak_at}, "
                f"so it is held at the bound {value:g}. Use concentration_method='sample', which "
                "needs no estimate."
            )
        return replace(model, law=replace(model.law, urn=replace(urn, concentration=value)))

    def _summarise(
        self, model: Model, units: Units, draws: Draws, rng: np.random.Generator
    ) -> None:
        self.posterior_, predictive = report(model, units, self._family_name(), draws, rng)
        self._predictive, self._acceptance = predictive.stored(), draws.acceptance.copy()
        self.coef_, self.intercept_ = self._shape_coefficients(
            self.posterior_["coef"].mean(axis=(0, 1)), float(self.posterior_["intercept"].mean())
        )
        self._name_parameters()
        if model.law.urn is not None:
            fixed = model.law.urn.concentration
            self.concentration_ = (
                fixed if isinstance(fixed, float) else float(draws.concentration.mean())
            )
        if self._layout["groups"] is not None:
            self.groups_ = self._layout["groups"]
        elif model.law.has_effects:
            self.groups_ = np.arange(model.n_groups)
        if model.law.has_effects:
            self.group_effects_ = predictive.averaged().group_effects()[..., 0]
        if model.law.has_effects and draws.labels is not None:
            self._partitions = draws.labels
            self.group_labels_ = summary_partition(draws.labels)
