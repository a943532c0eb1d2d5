"""Normal effects integrated out: chains on theta, whose weights give the marginal likelihood."""
