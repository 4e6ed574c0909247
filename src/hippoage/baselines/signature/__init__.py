"""Voxel-based signature regions (Fletcher et al. 2021, Brain 144:1089)."""

from hippoage.baselines.signature.longitudinal import log_jacobian
from hippoage.baselines.signature.regions import ClusterTest, Signature, derive_signature

__all__ = ["ClusterTest", "Signature", "derive_signature", "log_jacobian"]
