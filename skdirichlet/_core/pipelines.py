"""Finding the fitted estimator inside pipelines and searches."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skdirichlet._core.base import BayesianEstimator


def layers(model: Any) -> Iterator[Any]:
    """Yield a model, then whatever it wraps, down to a fitted estimator of this package."""
    while not isinstance(model, BayesianEstimator):
        yield model
        model = _wrapped(model)
    check_is_fitted(model)
    yield model


def final_estimator(model: Any) -> Any:
    """Return the fitted estimator of this package that a model ends in."""
    *_, estimator = layers(model)
    return estimator


def final_input(model: Any, X: Any) -> Any:
    """Return X as the final estimator would receive it."""
    for layer in layers(model):
        if isinstance(layer, Pipeline):
            for _, step in layer.steps[:-1]:
                if step not in (None, "passthrough"):
                    X = step.transform(X)
    return X


def final_outcome(model: Any, y: Any) -> Any:
    """Return y as the final estimator would receive it."""
    for layer in layers(model):
        if isinstance(layer, TransformedTargetRegressor) and y is not None:
            y = np.ravel(layer.transformer_.transform(np.reshape(np.asarray(y), (-1, 1))))
    return y


def name_models(models: Any) -> dict[Any, Any]:
    """Key models by name. Those in a list take their class's, numbered if it is repeated."""
    if isinstance(models, Mapping):
        return dict(models)
    if not isinstance(models, (list, tuple)):
        raise TypeError(
            f"models must be a dict or a list of fitted models, not {type(models).__name__}."
        )
    names = [type(final_estimator(model)).__name__ for model in models]
    counts = Counter(names)
    return {
        name if counts[name] == 1 else f"{name}-{number}": model
        for number, (name, model) in enumerate(zip(names, models, strict=True), start=1)
    }


def _wrapped(model: Any) -> Any:
    if isinstance(model, FrozenEstimator):
        return model.estimator
    if isinstance(model, Pipeline):
        return model[-1]
    if isinstance(model, TransformedTargetRegressor):
        check_is_fitted(model)
        return model.regressor_
    if isinstance(model, BaseEstimator) and hasattr(model, "refit"):
        if model.refit is False:
            raise ValueError(
                f"This {type(model).__name__} has refit=False, so it keeps no fitted model. "
                "Fit it with refit=True."
            )
        check_is_fitted(model)
    if hasattr(model, "best_estimator_"):
        return model.best_estimator_
    raise TypeError(
        "Expected a fitted skdirichlet estimator, or a pipeline or search that ends in one, "
        f"but found {type(model).__name__}."
    )
