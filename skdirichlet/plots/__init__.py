"""Pictures of fitted models, as scikit-learn ``Display`` classes. They need matplotlib."""

from skdirichlet.plots._cluster_count import ClusterCountDisplay
from skdirichlet.plots._co_clustering import CoClusteringDisplay
from skdirichlet.plots._coefficients import CoefficientDisplay
from skdirichlet.plots._effect_distribution import EffectDistributionDisplay
from skdirichlet.plots._forest import ForestDisplay
from skdirichlet.plots._funnel import FunnelDisplay
from skdirichlet.plots._group_density import GroupDensityDisplay
from skdirichlet.plots._group_effects import GroupEffectsDisplay
from skdirichlet.plots._marginal_means import MarginalMeansDisplay
from skdirichlet.plots._residuals import ResidualDisplay

__all__ = [
    "ClusterCountDisplay",
    "CoClusteringDisplay",
    "CoefficientDisplay",
    "EffectDistributionDisplay",
    "ForestDisplay",
    "FunnelDisplay",
    "GroupDensityDisplay",
    "GroupEffectsDisplay",
    "MarginalMeansDisplay",
    "ResidualDisplay",
]
