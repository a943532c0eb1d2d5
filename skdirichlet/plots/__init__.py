"""Pictures of fitted models, as scikit-learn ``Display`` classes. They need matplotlib."""

from skdirichlet.plots._cluster_count import ClusterCountDisplay
from skdirichlet.plots._co_clustering import CoClusteringDisplay
from skdirichlet.plots._coefficients import CoefficientDisplay
from skdirichlet.plots._effect_distribution import EffectDistributionDisplay
from skdirichlet.plots._group_density import GroupDensityDisplay
from skdirichlet.plots._group_effects import GroupEffectsDisplay

__all__ = [
    "ClusterCountDisplay",
    "CoClusteringDisplay",
    "CoefficientDisplay",
    "EffectDistributionDisplay",
    "GroupDensityDisplay",
    "GroupEffectsDisplay",
]
