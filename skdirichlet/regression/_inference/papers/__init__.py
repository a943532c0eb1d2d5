"""The published sampling schemes, each of which swaps one step, and the published estimators."""
