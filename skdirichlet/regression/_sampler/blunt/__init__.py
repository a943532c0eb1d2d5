"""Many groups that each say little: their effects are summed out, and the whole law moves."""
