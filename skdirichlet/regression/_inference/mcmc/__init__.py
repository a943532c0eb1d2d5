"""Markov chain Monte Carlo (MCMC): steps that leave the posterior invariant, and their sweeps."""
