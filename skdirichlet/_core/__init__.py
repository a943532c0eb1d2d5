"""What the regressions and the clusterer share."""
