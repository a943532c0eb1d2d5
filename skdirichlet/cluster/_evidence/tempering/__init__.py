"""The marginal likelihood for one outcome, along a path from the prior to the posterior."""
