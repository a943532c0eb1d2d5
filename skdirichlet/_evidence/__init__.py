"""The marginal likelihood: Chib's identity and sequential importance sampling."""
