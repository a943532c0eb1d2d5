"""The evidence for one outcome, along a path from the prior to the posterior."""
