"""How it is sampled: strategy objects, and one runner for all chains."""
