"""Clusters of groups whose outcomes have the same distribution."""

from skdirichlet._core.base import publish
from skdirichlet.cluster._estimators.clusterer import NestedDPClusterer

__all__ = ["NestedDPClusterer"]
publish(__name__, [NestedDPClusterer])
