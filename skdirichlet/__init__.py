"""Dirichlet-process mixed models and nested clustering, as scikit-learn estimators."""

__version__ = "0.1.0"
