"""The parts that the regressions' docstrings share."""

from __future__ import annotations

from typing import TypeVar

Class = TypeVar("Class", bound=type)

_MODEL = """The linear predictor has fixed effects, and a random effect for each group::

        eta = offset + intercept + x @ coef + z @ b[group] + the additional factors' effects

    ``z`` is 1, followed by the random slopes' columns. ``random_effects`` gives the distribution
    of ``b``. Try ``"mixture"`` first, a Dirichlet process mixture of normals::

        b[group] ~ Normal(centre[group], smoothness * D)
        centre[group] ~ G,   G ~ DP(concentration, Normal(0, (1 - smoothness) * D))

    A smoothness of 0 is ``"dirichlet"``, and of 1 ``"normal"``, the usual mixed model."""

_PARAMETERS = """formula : str, default=None
        The model in lme4's syntax, such as ``"y ~ x + (1 | group)"``, in place of ``group_column``,
        ``other_groups``, ``random_slopes``, ``offset_column`` and ``fit_intercept``. With a left
        side, ``X`` holds the outcome and ``y`` may be left out. Other columns are ignored.
    group_column : str, int or list of them, default=None
        The column of ``X`` with the group labels; it is not a feature. A list of columns means
        their combination. With no groups at all, each row is its own group.
    random_slopes : list of str or int, default=None
        Features whose slope also varies by group.
    other_groups : list, default=None
        Additional grouping factors, crossed or nested, each with normal intercepts and a variance
        of its own. An entry that is a list of columns is their combination. For slopes on them,
        use ``formula``.
    offset_column : str or int, default=None
        A column that is added to the linear predictor as it is.
    fit_intercept : bool, default=True
        Whether the fixed effects include an intercept.
    random_effects : {"dirichlet", "mixture", "normal", "student", None}, default="dirichlet"
        The distribution of the main factor's effects: a Dirichlet process, under which groups tie
        exactly; a Dirichlet process mixture of normals; a normal; a Student's t; or no effects.
        The priors and settings of the other distributions are then unused, but a sampler that
        cannot serve this one is refused.
    inference : {"mcmc", "variational"}, default="mcmc"
        MCMC samples the exact posterior and gives the marginal likelihood. "variational" is a fast,
        deterministic approximation to the same posterior, for cross-validation and searches. It
        refuses the papers' samplers and estimators.
    concentration : Gamma or float, default=None
        A prior on the Dirichlet process's concentration, or its fixed value. A larger one gives
        more clusters. ``None`` is ``Gamma(2, 1)``.
    concentration_method : {"sample", "mode", "mle"}, default="sample"
        Average over the concentration, or fix it at its marginal posterior mode or marginal maximum
        likelihood, between 0.001 and 100 times the number of groups.
    discount : float, default=0.0
        From 0 to below 1. Above 0, G is a Pitman-Yor process, which has more small clusters.
    smoothness : Beta or float, default=None
        Under "mixture", the share of D that lies within the components: a prior, or a fixed value.
        ``None`` is ``Beta(1, 1)``.
    df : float, default=10.0
        The degrees of freedom of "student" effects, and of the "student" and "dirichlet" links.
    intercept_prior : Normal, default=None
        On the intercept at x = 0, in raw units. ``None`` is a weak prior at the features' means.
    coef_prior : Normal, default=None
        On the fixed effects, in raw units. ``None`` is a weak prior scaled to each column.
    effect_prior : HalfStudentT, HalfNormal, InverseGamma or InverseWishart, default=None
        On D, in raw units: the first two on its sds, with uniform correlations, and the last two on
        its variances or on the matrix. ``None`` is a half-t with 3 degrees of freedom, scaled to
        the data, or a tight half-normal where most groups have a single binary outcome.
    other_prior : as effect_prior, or a list of those, default=None
        The same for the additional factors: one for all, or one for each.
    n_draws : int or "auto", default=1000
        Draws kept from each chain. "auto" doubles them from 250 until the chains have mixed well,
        up to 16,000.
    n_warmup : int, default=300
        Sweeps of each chain that are discarded first.
    n_chains : int, default=4
        Markov chains. ``posterior_`` has this shape after a variational fit too.
    compute_marginal_likelihood : bool, default=True
        Whether MCMC also estimates ``marginal_likelihood_``, which only comparisons need.
    n_jobs : int, default=None
        Processes for the chains and the marginal likelihood. ``None`` is 1, and -1 is one for each
        core. The result does not depend on it.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws. Give an integer for a result that repeats.
    verbose : int, default=0
        Above 0, show progress bars.
    partition_sampler : str, default="auto"
        How groups move between clusters: "auto", which is the fastest, or the papers' "restaurant",
        "multinomial", "multinomial-metropolis" or "blocked" (Ishwaran and James 2001). All sample
        the same posterior, the last up to its truncation.
    truncation : int, default=None
        For "blocked", the number of atoms. ``None`` takes as many as the concentration's prior
        needs, up to 1,000. ``fit`` warns if they are too few.
    evidence_method : {"auto", "chib"}, default="auto"
        The estimator of the marginal likelihood. "chib" is Basu and Chib's (2003), at one point and
        by reduced runs: a slower, independent check. It refuses additional factors, and a family
        that learns parameters of its own, apart from the variance of normal noise.
    importance_sampler : {"collapsed", "basic", "prior"}, default="collapsed"
        How the marginal likelihood integrates out Dirichlet effects (Basu and Chib 2003).
    n_particles : int, default=None
        Particles in each run of that sampler. ``None`` chooses from the size of the data."""

_ATTRIBUTES = """coef_names_ : ndarray of str
        A name for each coefficient; a category has one for each level but the first.
    feature_importances_ : ndarray of shape (n_columns,)
        For each column of ``X``, the sd of what it adds to the linear predictor. The columns that a
        parameter names, such as the groups, rank first, so that feature selectors keep them.
    posterior_ : dict of ndarray of shape (n_chains, n_draws, ...)
        Draws of ``coef`` and ``intercept``, which include the population's mean effect, and where
        they apply of ``effect_variance`` (D), ``other_variance`` and ``other_covariance`` (the
        additional factors', term by term), ``smoothness``, ``concentration``, ``n_clusters`` and
        the family's own parameters. A variational fit draws them when they are first asked for.
    priors_ : dict
        The priors used, by parameter name, and ``intercept_at``, the x at which the intercept's
        prior applies.
    inference_ : dict of str
        Which sampler or optimiser ran, which estimator of the marginal likelihood, and why.
    groups_ : ndarray of shape (n_groups,)
        The main factor's labels, sorted.
    group_effects_ : ndarray of shape (n_groups, n_terms)
        Their effects' posterior means, about the population's mean.
    group_labels_ : ndarray of shape (n_groups,)
        Under Dirichlet and mixture effects, a summary partition of the groups.
    concentration_ : float
        Under those effects, its posterior mean, or the value that it was fixed at.
    marginal_likelihood_, marginal_likelihood_se_ : float
        After MCMC, the natural log of p(y | X), and its numerical standard error.
    lower_bound_ : float
        In their place after a variational fit: a bound that lies below it, by an unknown amount.
    evidence_terms_ : dict
        Under ``evidence_method="chib"``: the ``point``, named as in ``posterior_`` but without the
        population's mean effect; there, ``log_likelihood + log_prior - log_posterior``, which is
        ``marginal_likelihood_``; and ``log_likelihood_se`` and ``log_posterior_se``.
    n_features_in_ : int
        The columns of ``X`` in ``fit``.
    feature_names_in_ : ndarray of str
        Their names, if they had any."""

_COEFFICIENTS = """coef_ : ndarray of shape (n_coefficients,)
        The fixed effects' posterior means, in the order of ``coef_names_``.
    intercept_ : float
        The intercept's posterior mean."""

_SEE_ALSO = """compare_effects : Refit under each distribution of the effects, and compare."""

_REFERENCES = """- Basu and Chib (2003). Marginal likelihood and Bayes factors for Dirichlet process
      mixture models. *Journal of the American Statistical Association*.
    - Kyung, Gill and Casella (2010). Estimation in Dirichlet random effects models. *Annals of
      Statistics*."""

_SECTIONS = {
    "{model}": _MODEL,
    "{parameters}": _PARAMETERS,
    "{coefficients}": _COEFFICIENTS,
    "{attributes}": _ATTRIBUTES,
    "{see_also}": _SEE_ALSO,
    "{references}": _REFERENCES,
}


def with_shared_sections(cls: Class) -> Class:
    """Fill in the marks of `_SECTIONS`."""
    if cls.__doc__:  # absent under python -OO, and dedented from Python 3.13
        indent = "\n    " if "\n    {parameters}" in cls.__doc__ else "\n"
        for mark, text in _SECTIONS.items():
            cls.__doc__ = cls.__doc__.replace(mark, text.replace("\n    ", indent))
    return cls
