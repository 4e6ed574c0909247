"""Voxel-based signature regions (Fletcher et al. 2021, Brain 144:1089)."""

from hippoage.baselines.signature.longitudinal import Trajectories, fit_trajectories, log_jacobian
from hippoage.baselines.signature.regions import ClusterTest, Signature, derive_signature
from hippoage.baselines.signature.transfer import RegionModel, eta_squared, fit_regions, region_means

__all__ = [
    "ClusterTest",
    "RegionModel",
    "Signature",
    "Trajectories",
    "derive_signature",
    "eta_squared",
    "fit_regions",
    "fit_trajectories",
    "log_jacobian",
    "region_means",
]
