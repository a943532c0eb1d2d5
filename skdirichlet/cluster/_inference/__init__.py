"""The ways of fitting the nested Dirichlet process, and the choice among them."""
