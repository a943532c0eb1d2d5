"""What draws of the nested Dirichlet process give: summaries, densities and memberships."""
