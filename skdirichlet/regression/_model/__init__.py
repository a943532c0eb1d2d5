"""The mixed regression: families, priors, and the data as the kernels see them."""
