"""The parts that the regressions' docstrings share."""

from __future__ import annotations

from typing import TypeVar

Class = TypeVar("Class", bound=type)

_PARAMETERS = """formula : str, optional
        The model in lme4's syntax, such as ``"y ~ x + (1 | group)"``, in place of ``group_column``,
        ``other_groups``, ``random_slopes``, ``offset_column`` and ``fit_intercept``. With a left
        side, ``X`` holds the outcome and ``y`` may be left out. Other columns are ignored.
    group_column : str, int or list of them, optional
        The column of ``X`` with the group labels; it is not a feature. A list of columns means
        their combination. With no groups at all, each row is its own group.
    random_slopes : list of str or int, optional
        Features whose slope also varies by group.
    other_groups : list, optional
        Further grouping factors, crossed or nested, each with normal intercepts and a variance of
        its own. An entry that is a list of columns is their combination.
    offset_column : str or int, optional
        A column that is added to the linear predictor as it is.
    random_effects : {"dirichlet", "mixture", "normal", "student", None}, default="dirichlet"
        The law of the group effects: a Dirichlet process, a smooth Dirichlet mixture of normals
        (the one to try first), a normal or student law, or no effects. Parameters that a law has no
        use for are ignored, so that models can be compared by changing this alone.
    inference : {"mcmc", "variational"}, default="mcmc"
        The exact posterior and marginal likelihood; or, in milliseconds, a deterministic
        approximation to the same posterior, for cross-validation and searches. Its draws are
        independent, and are made when first asked for.
    concentration : Gamma or float, optional
        A prior on the concentration, or its fixed value. ``None`` is ``Gamma(2, 1)``.
    concentration_method : {"sample", "mode", "mle"}, default="sample"
        Average over the concentration, or fix it at its marginal posterior mode or marginal maximum
        likelihood, between 0.001 and 100 times the number of groups.
    discount : float, default=0.0
        Above 0 (and below 1), a Pitman-Yor process.
    smoothness : Beta or float, optional
        Under "mixture", the share of the effects' variance that is each group's own: 0 is the
        Dirichlet process and 1 the normal law. A prior, or a fixed value. ``None`` is
        ``Beta(1, 1)``.
    df : float, default=10.0
        The degrees of freedom of student effects and links.
    fit_intercept : bool, default=True
    intercept_prior, coef_prior : Normal, optional
        In raw units, with the intercept at x = 0. ``None`` gives a weak prior scaled to the data.
    effect_prior : InverseGamma or InverseWishart, optional
        On the variance (with slopes, the covariance) of the effects' base measure.
    other_prior : InverseGamma or list of them, optional
        On the variance of each further factor. ``None`` is the default of ``effect_prior``.
    partition_sampler : {"auto", "restaurant", "multinomial", "multinomial-metropolis", "blocked"}
        How groups move between clusters. All sample the same posterior, "blocked" (Ishwaran and
        James 2001) up to its truncation; "auto" is the fastest.
    truncation : int, optional
        For "blocked", the number of atoms. ``None`` takes as many as the concentration's prior
        needs, up to 1,000. ``fit`` warns if they are too few.
    n_draws : int or "auto", default=1000
        Draws kept from each chain.
        "auto" doubles them from 250 until the chains have mixed well, up to 16,000.
    n_warmup : int, default=300
        Sweeps of each chain that are discarded first.
    n_chains : int, default=4
    compute_marginal_likelihood : bool, default=True
    evidence_method : {"auto", "chib"}, default="auto"
        "chib" is Basu and Chib's (2003) estimator, at one point and by reduced runs: a slower,
        independent check. It refuses further factors, thresholds and a learned dispersion.
    importance_sampler : {"collapsed", "basic", "prior"}, default="collapsed"
        How the marginal likelihood integrates out Dirichlet effects (Basu and Chib 2003).
    n_particles : int, optional
        Particles in each run of that sampler. ``None`` chooses from the size of the data.
    n_jobs : int, optional
        Processes for the chains and the marginal likelihood. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
    verbose : int, default=0
        Above 0, show progress bars."""

_ATTRIBUTES = """coef_names_ : ndarray of str
        A name for each coefficient; a category has one for each level but the first.
    feature_importances_ : ndarray of shape (n_features_in_,)
        For each column of ``X``, the sd of what it adds to the linear predictor. The columns that a
        parameter names, such as the groups, rank first, so that feature selectors keep them.
    posterior_ : dict of ndarray of shape (n_chains, n_draws, ...)
        ``coef`` and ``intercept``, which include the population's mean effect, and where they apply
        ``effect_variance``, ``noise_variance``, ``other_variance``, ``smoothness``,
        ``concentration`` and ``n_clusters``.
    priors_ : dict
        The priors used, by parameter name, and ``intercept_at``, the x at which the intercept's
        prior applies.
    groups_ : ndarray of shape (n_groups,)
        The labels seen, sorted.
    group_effects_ : ndarray of shape (n_groups, 1 + n_random_slopes)
        Posterior means, about the population's mean.
    group_labels_ : ndarray of shape (n_groups,)
        A summary partition of the groups under Dirichlet effects, or of their centres.
    concentration_ : float
        Its posterior mean, or the value that it was fixed at.
    marginal_likelihood_, marginal_likelihood_se_ : float
        The natural log of p(y | X), and its numerical standard error.
    lower_bound_ : float
        In their place after a variational fit: a bound that lies below it, by an unknown amount.
    evidence_terms_ : dict
        Under ``evidence_method="chib"``: the ``point``, named as in ``posterior_`` but without the
        population's mean effect; there, ``log_likelihood + log_prior - log_posterior``, which is
        ``marginal_likelihood_``; and ``log_likelihood_se`` and ``log_posterior_se``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str"""


def with_shared_sections(cls: Class) -> Class:
    """Fill in `{parameters}` and `{attributes}`."""
    if cls.__doc__:  # absent under python -OO, and dedented from Python 3.13
        indent = "\n    " if "\n    {parameters}" in cls.__doc__ else "\n"
        for mark, text in (("{parameters}", _PARAMETERS), ("{attributes}", _ATTRIBUTES)):
            cls.__doc__ = cls.__doc__.replace(mark, text.replace("\n    ", indent))
    return cls
