"""What is assumed: families, laws of the effects, mixture components."""
