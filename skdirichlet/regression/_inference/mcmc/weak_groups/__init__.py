"""Many weakly informative groups: their effects are summed out, and all of G moves at once."""
