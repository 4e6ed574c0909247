"""Voxelwise tests with their corrections, and cluster tables."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hippoage.stats.clusters import cluster_table, label_clusters
    from hippoage.stats.design import Design
    from hippoage.stats.inference import Inference, infer
    from hippoage.stats.linear import VoxelFit
    from hippoage.stats.overlap import dice

__all__ = ["Design", "Inference", "VoxelFit", "cluster_table", "dice", "infer", "label_clusters"]


def __getattr__(name: str) -> Any:
    """Imported on first use, as predicting needs only `metrics`, and would otherwise wait for scipy."""
    for module in ("overlap", "design", "linear", "clusters", "inference") if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
