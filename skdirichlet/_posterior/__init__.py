"""What draws give: diagnostics, partitions, predictions."""
