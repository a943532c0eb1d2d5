"""The marginal likelihood of the nested Dirichlet process."""
