"""Markov chains for the mixed regression."""
