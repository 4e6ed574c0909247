"""Voxelwise tests with their corrections, and cluster tables."""

from typing import TYPE_CHECKING

from hippoage.shipped import on_demand

if TYPE_CHECKING:
    from hippoage.stats.clusters import cluster_table, label_clusters
    from hippoage.stats.design import Design
    from hippoage.stats.inference import Inference, infer
    from hippoage.stats.linear import VoxelFit
    from hippoage.stats.overlap import dice

__all__ = ["Design", "Inference", "VoxelFit", "cluster_table", "dice", "infer", "label_clusters"]
# Predicting needs only `metrics`, and would otherwise wait for scipy.
__getattr__ = on_demand(__name__, __all__, "overlap", "design", "linear", "clusters", "inference")
