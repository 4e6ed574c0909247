"""Voxelwise tests with their corrections, and cluster tables."""

from hippoage.stats.clusters import cluster_table, label_clusters
from hippoage.stats.design import Design
from hippoage.stats.inference import Inference, infer
from hippoage.stats.linear import VoxelFit
from hippoage.stats.overlap import dice

__all__ = ["Design", "Inference", "VoxelFit", "cluster_table", "dice", "infer", "label_clusters"]
