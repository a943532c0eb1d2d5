"""Samplers of the nested Dirichlet process."""
