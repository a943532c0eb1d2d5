"""Fitted attributes that a variational fit makes when they are first asked for, or never has."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any


class Deferred:
    """Attributes by name, all made at the first request. It pickles as a plain dict of them."""

    def __init__(self, make: Callable[[], dict[str, Any]]) -> None:
        self._make, self._made = make, dict[str, Any]()

    def whole(self) -> dict[str, Any]:
        if not self._made:
            self._made = self._make()
        return self._made

    def get(self, name: str) -> Any:
        return self.whole().get(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.whole(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self._made, memo) if self._made else Deferred(self._make)


class Drawn:
    """An attribute that a fit either sets, which hides this, or leaves in its `_drawn`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: Any, owner: type) -> Any:
        if (value := getattr(estimator, "_drawn", {}).get(self.name)) is None:
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self.name!r}")
        return value


class Exact(Drawn):
    """An attribute that only MCMC sets."""

    def __get__(self, estimator: Any, owner: type) -> Any:
        if hasattr(estimator, "lower_bound_"):
            raise AttributeError(
                f"A variational fit has no {self.name}, only lower_bound_, which is below the log "
                'marginal likelihood by an unknown amount. Fit with inference="mcmc".'
            )
        return super().__get__(estimator, owner)
