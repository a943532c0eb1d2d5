"""A variational fit of the nested process (after Blei and Jordan 2006; D'Angelo and Denti 2024).

The approximation has a fixed number of clusters, each anchored by one group. The other groups'
clusters are independent, and a row's component and a group's effect depend on that cluster.
"""
