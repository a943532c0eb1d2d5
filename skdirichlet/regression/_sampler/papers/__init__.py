"""The published schemes, each of which swaps one step of the default sweep."""
