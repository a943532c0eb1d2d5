"""The published sampler, kept for comparison."""
