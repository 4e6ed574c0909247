"""Voxelwise tests, corrections, permutations and cluster tables."""

from hippoage.stats.clusters import cluster_table, label_clusters, peak_table
from hippoage.stats.corrections import bonferroni, fdr, permutation_p
from hippoage.stats.design import Design
from hippoage.stats.inference import Inference, infer
from hippoage.stats.linear import VoxelFit, fit_voxels, t_to_z
from hippoage.stats.overlap import dice, top_overlap, top_share
from hippoage.stats.permutation import Null, permute

__all__ = [
    "Design",
    "Inference",
    "Null",
    "VoxelFit",
    "bonferroni",
    "cluster_table",
    "dice",
    "fdr",
    "fit_voxels",
    "infer",
    "label_clusters",
    "peak_table",
    "permutation_p",
    "permute",
    "t_to_z",
    "top_overlap",
    "top_share",
]
