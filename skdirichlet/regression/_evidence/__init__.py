"""The marginal likelihood of a mixed regression."""
