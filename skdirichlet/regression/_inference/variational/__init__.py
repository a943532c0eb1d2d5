"""The fast fit: a deterministic approximation to the posterior, in NumPy alone.

`engine.approximate` reads like the method. In the order that it uses them:

    design, elimination   eta as sparse matrices, and their Cholesky factorisation
    sites, propagation    a quadratic for each row's log-likelihood; `tables` for weak groups
    joint                 the normal distribution of the coefficients and effects that those give
    optimise, variances   the hyperparameters' mode, and their distribution about it
    shape                 effects that are not normal, from `groups`, `components` and `partitions`
    bound                 the lower bound

`means` then gives what needs no draws, `draws` and `ties` the rest, and `results` the user's units.
"""
