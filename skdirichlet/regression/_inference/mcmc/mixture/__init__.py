"""The steps of mixture effects: b = centre + within-component deviation."""
