"""A group's likelihood as a function of its effect: at a value, as a quadratic, or integrated."""
