"""What the nested Dirichlet process assumes: normal components, priors and rounding."""
