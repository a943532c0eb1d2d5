"""What the four regressions share: their parameters, `fit`, and what follows from a fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skdirichlet._base import BayesianEstimator, check_choice, check_whole
from skdirichlet._evidence.regression.chib import weigh_evidence
from skdirichlet._evidence.regression.concentration import estimate_concentration, exploring_prior
from skdirichlet._evidence.regression.likelihood import IMPORTANCE_SAMPLERS
from skdirichlet._model.concentration import resolve_concentration
from skdirichlet._model.regression.build import arrange, build_model
from skdirichlet._model.regression.families import FAMILIES
from skdirichlet._model.regression.model import Model
from skdirichlet._model.regression.prior import choose_priors
from skdirichlet._model.regression.units import Units, measure
from skdirichlet._parallel import seed_sequence
from skdirichlet._posterior import diagnostics, export
from skdirichlet._posterior.partitions import summary_partition
from skdirichlet._posterior.regression.predictive import Predictive
from skdirichlet._posterior.regression.report import name_draws, report, snapshots_per_chain
from skdirichlet._posterior.regression.sensitivity import warn_if_prior_decides
from skdirichlet._samplers.regression.records import Draws, gather
from skdirichlet._samplers.regression.schemes import choices_for, make_sampler
from skdirichlet._samplers.runner import Run, run_chains
from skdirichlet._table import (
    Table,
    check_memory,
    fingerprint,
    positions_of,
    read_new,
    read_training,
    warn,
)
from skdirichlet.priors import Gamma, InverseGamma, InverseWishart, Normal

_N_LAWS = 400  # draws of G that a plot is made from


@dataclass(kw_only=True, repr=False, eq=False)
class MixedModel(BayesianEstimator):
    """A regression with group effects. A subclass names the family and reads the outcome."""

    random_slopes: Any = None
    offset_column: Any = None
    random_effects: str | None = "dirichlet"
    concentration: Gamma | float | None = None
    concentration_method: str = "sample"
    discount: float = 0.0
    df: float = 10.0
    fit_intercept: bool = True
    intercept_prior: Normal | None = None
    coef_prior: Normal | None = None
    effect_prior: InverseGamma | InverseWishart | None = None
    sampler: str = "auto"
    partition_sampler: str = "auto"
    importance_sampler: str = "collapsed"

    def _family_name(self) -> str:
        """A key of `FAMILIES`."""
        raise NotImplementedError

    def _read_outcome(self, y: Any, n_rows: int, fitting: bool) -> np.ndarray:
        raise NotImplementedError

    def _shape_coefficients(self, coef: np.ndarray, intercept: float) -> tuple[Any, Any]:
        return coef, intercept

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Draw from the posterior, and weigh the evidence.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            The features, and the columns that ``group_column`` and the like name.
        y : array-like of shape (n_rows,)
            The outcome.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        self
        """
        with self._all_or_nothing() as twin:
            twin._fit(X, y, groups)
        return self

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        run = self._run()
        self._check_parameters()
        pilot_seed, chain_seed, report_seed, evidence_seed = seed_sequence(self.random_state).spawn(
            4
        )
        model, units = self._build(X, y, groups)
        check_memory(
            8 * run.n_chains * run.n_draws * 4 * (model.n_coef + model.n_terms**2 + 30),
            f"Keeping {run.n_chains:,} chains of {run.n_draws:,} draws",
            "Lower n_draws or n_chains.",
        )
        if model.urn is not None and self.concentration_method != "sample":
            model = self._fix_concentration(model, run, pilot_seed)
        draws = self._sample(model, run, chain_seed)
        self._summarise(model, units, draws, np.random.default_rng(report_seed))
        warn_if_prior_decides(model, list(self.coef_names_), draws.coef, self.coef_prior is None)
        advice = "" if self.sampler == "auto" else ", or sampler='auto', which mixes faster"
        diagnostics.warn_if_unconverged(self.summary(), run.n_draws, run.n_warmup, advice)
        if self.compute_marginal_likelihood:
            method = self.importance_sampler
            value, se = weigh_evidence(model, draws, run, method, self.n_particles, evidence_seed)
            self.marginal_likelihood_ = value - len(model.rows.y) * math.log(units.y_scale)
            self.marginal_likelihood_se_ = se
            remedy = "Raise n_draws" + (" or n_particles" if model.urn else "")
            diagnostics.warn_if_evidence_is_rough(se, remedy)

    def _check_parameters(self) -> None:
        family = self._family_name()
        samplers, partition_samplers = choices_for(family)
        weighers = ["collapsed"] if family == "dirichlet" else list(IMPORTANCE_SAMPLERS)
        context = f" for link={family!r}" if hasattr(self, "link") else f" for a {family} model"
        laws = [None] if family == "dirichlet" else ["dirichlet", "normal", "student", None]
        check_choice(self.random_effects, "random_effects", laws, context)
        check_choice(self.sampler, "sampler", samplers, context)
        check_choice(self.partition_sampler, "partition_sampler", partition_samplers, context)
        check_choice(self.importance_sampler, "importance_sampler", weighers, context)
        check_choice(self.concentration_method, "concentration_method", ["sample", "mode", "mle"])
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

    def _build(self, X: Any, y: Any, groups: Any) -> tuple[Model, Units]:
        """Read the table and settle the priors."""
        table, layout = read_training(
            X,
            group_column=self.group_column,
            groups=groups,
            offset_column=self.offset_column,
            exposure_column=getattr(self, "exposure_column", None),
        )
        outcome = self._read_outcome(y, table.n_rows, fitting=True)
        self._keep_layout(layout)
        self._fingerprint = fingerprint(outcome, table)
        names, slopes = layout["names"], []
        check_memory(
            8 * 8 * len(names) ** 2,
            f"A model of {len(names):,} coefficients",
            "Select or combine features first.",
        )
        if self.random_slopes is not None:
            slopes = positions_of(layout, self.random_slopes, "random_slopes")
        self.coef_names_ = np.array(names, dtype=object)
        self._effect_names = ["intercept", *(names[j] for j in slopes)]
        family = FAMILIES[self._family_name()](float(self.df))
        continuous = outcome - table.offset if family.has_noise else None
        units = measure(table.values, continuous, bool(self.fit_intercept), slopes)
        rows = arrange(table, outcome, family, units)
        kinds = ("intercept_prior", "coef_prior", "effect_prior", "noise_prior")
        given = {kind: getattr(self, kind, None) for kind in kinds}
        self.priors_ = choose_priors(given, rows, family, units, names)
        if "dirichlet" in (self.random_effects, self._family_name()):
            self.priors_["concentration"] = resolve_concentration(
                self.concentration, "concentration"
            )
        law = self.random_effects, float(self.df), float(self.discount)
        return build_model(rows, family, units, self.priors_, *law), units

    def _sample(self, model: Model, run: Run, seed: np.random.SeedSequence) -> Draws:
        sampler = make_sampler(model, self._family_name(), self.sampler, self.partition_sampler)
        chains = run_chains(sampler, run, seed, snapshots_per_chain(model, run.n_chains))
        return gather(model, chains, np.random.default_rng(seed))

    def _fix_concentration(self, model: Model, run: Run, seed: np.random.SeedSequence) -> Model:
        """The model with its concentration held at the estimate from a first run."""
        assert model.urn is not None
        urn, mode = model.urn, self.concentration_method == "mode"
        if not mode:
            urn = replace(urn, concentration=exploring_prior(urn.n_units))
        counts = self._sample(replace(model, urn=urn), run, seed).n_clusters
        value, self._concentration_se, peak_at = estimate_concentration(urn, counts, mode)
        if peak_at:
            warn(
                f"The concentration's {'posterior' if mode else 'likelihood'} peaks at {peak_at}, "
                f"so it is held at the bound {value:g}. Use concentration_method='sample', which "
                "needs no estimate."
            )
        return replace(model, urn=replace(urn, concentration=value))

    def _summarise(
        self, model: Model, units: Units, draws: Draws, rng: np.random.Generator
    ) -> None:
        self.posterior_, predictive = report(model, units, self._family_name(), draws, rng)
        self._predictive = predictive.stored()
        self.coef_, self.intercept_ = self._shape_coefficients(
            self.posterior_["coef"].mean(axis=(0, 1)), float(self.posterior_["intercept"].mean())
        )
        if model.urn is not None:
            fixed = model.urn.concentration
            self.concentration_ = (
                fixed if isinstance(fixed, float) else float(draws.concentration.mean())
            )
        if self._layout["groups"] is not None:
            self.groups_ = self._layout["groups"]
        elif model.effects is not None:
            self.groups_ = np.arange(model.n_groups)
        if model.effects is not None:
            self._group_sizes = np.diff(model.rows.starts)
            self.group_effects_ = predictive.averaged().group_effects()[..., 0]
        if model.effects is not None and draws.labels is not None:
            self._partitions = draws.labels
            self.group_labels_ = summary_partition(draws.labels)

    def _named_draws(self) -> list[tuple[str, np.ndarray]]:
        has_intercept = self._predictive["units"]["has_intercept"]
        return name_draws(
            self.posterior_, list(self.coef_names_), self._effect_names, has_intercept
        )

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        table = super().summary(level)
        if hasattr(self, "_concentration_se"):  # an estimate, with a Wald interval on its log
            value, se = self.concentration_, self._concentration_se
            bounds = value * np.exp(ndtri(diagnostics.tail_probabilities(level)) * se / value)
            table.loc["concentration", ["mean", "sd", "lower", "upper"]] = [value, se, *bounds]
        return table

    def _fitted_effects(self, method: str) -> Predictive:
        check_is_fitted(self)
        predictive = Predictive.restore(self._predictive)
        if not predictive.has_effects:
            raise ValueError(f"{method} needs group effects, but random_effects was None.")
        return predictive

    def group_summary(self, level: float = 0.9) -> pd.DataFrame:
        """Each group's effect, about the population's mean, on the scale of the linear predictor.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside the central interval.

        Returns
        -------
        DataFrame
            A row per group (per group and term, with random slopes), with ``mean``, ``sd``,
            ``lower``, ``upper``, ``size`` and, under Dirichlet effects, ``cluster``.
        """
        effects = self._fitted_effects("group_summary").group_effects()
        n_terms = effects.shape[1]
        effects = effects.reshape(-1, effects.shape[2])
        lower, upper = np.quantile(effects, diagnostics.tail_probabilities(level), axis=1)
        columns = {"mean": effects.mean(axis=1), "sd": effects.std(axis=1)}
        columns |= {"lower": lower, "upper": upper, "size": self._group_sizes.repeat(n_terms)}
        if hasattr(self, "group_labels_"):
            columns["cluster"] = self.group_labels_.repeat(n_terms)
        index = pd.Index(self.groups_, name="group")
        if n_terms > 1:
            index = pd.MultiIndex.from_product([index, self._effect_names], names=["group", "term"])
        return pd.DataFrame(columns, index=index)

    def _effect_law(self, term: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Draws of one term's law about its mean, as (draw, atom) values and weights."""
        predictive, rng = self._fitted_effects("This plot"), np.random.default_rng(0)
        picks = np.unique(np.linspace(0, predictive.coef.shape[1] - 1, _N_LAWS).astype(int))
        atoms, weights = map(
            np.array, zip(*(predictive.population.law(s, 400, rng) for s in picks), strict=True)
        )
        values = atoms @ predictive.units.effect_map()[term]
        return values - np.sum(values * weights, axis=1, keepdims=True), weights

    def _read(self, X: Any, groups: Any) -> tuple[Predictive, Table]:
        check_is_fitted(self)
        predictive = Predictive.restore(self._predictive)
        return predictive, read_new(X, self._layout, groups=groups, owner=type(self).__name__)

    def _mean(self, X: Any, groups: Any) -> np.ndarray:
        predictive, table = self._read(X, groups)
        return predictive.mean(table)

    def predict_interval(
        self, X: Any, level: float = 0.9, kind: str = "mean", groups: Any = None
    ) -> np.ndarray:
        """A central interval for each row, from the full predictive law.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Rows of seen or unseen groups. An unseen group's interval covers its unknown effect.
        level : float, default=0.9
            The probability inside the interval.
        kind : {"mean", "outcome"}, default="mean"
            The row's expected outcome (a probability, for classifiers), or a new outcome.
            Classifiers give outcomes as 0 and 1, the positions in ``classes_``.
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, 2)
        """
        check_choice(kind, "kind", ["mean", "outcome"])
        tails = diagnostics.tail_probabilities(level)
        predictive, table = self._read(X, groups)
        return predictive.interval(table, tails, kind == "outcome")

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, groups: Any = None
    ) -> np.ndarray:
        """Draw outcomes from the posterior predictive law.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Within a sample, the rows of one unseen group share one new effect.
        n_samples : int, default=1
        random_state : int, Generator, RandomState or None, default=0
        groups : array-like of shape (n_rows,), optional
            Group labels, in place of ``group_column``.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            For classifiers, entries of ``classes_``.
        """
        predictive, table = self._read(X, groups)
        n_samples = check_whole(n_samples, "n_samples", 1)
        check_memory(
            8 * table.n_rows * n_samples,
            f"{n_samples:,} samples of {table.n_rows:,} rows",
            "Lower n_samples, or pass fewer rows at a time.",
        )
        rng = np.random.default_rng(seed_sequence(random_state))
        outcomes = predictive.sample(table, n_samples, rng)
        return self.classes_[outcomes.astype(np.intp)] if hasattr(self, "classes_") else outcomes

    def to_arviz(self, X: Any = None, y: Any = None, groups: Any = None) -> Any:
        """The draws, for ArviZ.

        Parameters
        ----------
        X, y, groups : optional
            The training data, which the estimator does not keep. With them, the result has the
            pointwise log-likelihood, given each group's effect. It then holds only the draws whose
            effects were kept, which is all of them unless there are thousands of groups.

        Returns
        -------
        arviz.InferenceData
        """
        check_is_fitted(self)
        if (X is None) != (y is None):
            raise ValueError("to_arviz needs both X and y for the log-likelihood, or neither.")
        posterior, log_likelihood, outcome = dict(self.posterior_), None, None
        if X is not None:
            predictive, table = self._read(X, groups)
            check_memory(
                8 * table.n_rows * predictive.coef.shape[1],
                f"The log-likelihood of {table.n_rows:,} rows at every draw",
                "Pass a subset of the rows.",
            )
            outcome = self._read_outcome(y, table.n_rows, fitting=False)
            posterior = {name: draws[:, predictive.kept] for name, draws in posterior.items()}
            log_likelihood = predictive.log_likelihood(table, outcome)
            log_likelihood = log_likelihood.reshape(-1, len(predictive.kept), table.n_rows)
        dims, coords = {"coef": ["feature"]}, {"feature": list(self.coef_names_)}
        if "effect_variance" in posterior and len(self._effect_names) > 1:
            dims["effect_variance"] = ["term", "other_term"]
            coords |= {"term": self._effect_names, "other_term": self._effect_names}
        return export.to_arviz(posterior, dims, coords, log_likelihood, outcome)
