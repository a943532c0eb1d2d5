"""Markov chain Monte Carlo (MCMC) for the nested Dirichlet process."""
