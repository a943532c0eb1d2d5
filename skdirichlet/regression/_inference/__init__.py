"""The ways of fitting a model. `routes` chooses among them."""
