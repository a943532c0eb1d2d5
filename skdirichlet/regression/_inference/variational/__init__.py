"""The fast fit: a deterministic approximation to the posterior, in NumPy alone."""
