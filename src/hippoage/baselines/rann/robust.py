"""Tables of where the patterns are robust (step 8)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hippoage.baselines.rann.gram import Floats
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats import label_clusters
from hippoage.stats.clusters import peak_table

_CONNECTIVITY = 18


def robust_clusters(z: Floats, threshold: float, cluster_voxels: int) -> np.ndarray:
    """Labels of the clusters of one sign with ``|z| > threshold`` and over ``cluster_voxels`` voxels."""
    return label_clusters(np.sign(z) * (np.abs(z) > threshold), _CONNECTIVITY, cluster_voxels + 1)


def network_peaks(
    z_maps: Mapping[str, Floats], mask: Mask, *, threshold: float, cluster_voxels: int, atlas: Atlas | None
) -> pd.DataFrame:
    """One row a peak: for each network and sign, by cluster size and then by |Z|."""
    parts = []
    for name, values in z_maps.items():
        z = mask.unmask(values)
        peaks = peak_table(z, robust_clusters(z, threshold, cluster_voxels), mask.grid, atlas)
        peaks.insert(0, "sign", np.where(peaks["peak_z"] > 0, "positive", "negative"))
        peaks.insert(0, "network", name)
        parts.append(peaks.sort_values("sign", ascending=False, kind="stable"))
    return pd.concat(parts, ignore_index=True)


def feature_table(
    weights: Mapping[str, Floats], z_maps: Mapping[str, Floats], features: Sequence[str], threshold: float
) -> pd.DataFrame:
    """Parcels have no neighbours to cluster with: one row a network and feature, by |Z|."""
    parts = [
        pd.DataFrame(
            {
                "network": name,
                "feature": features,
                "weight": weights[name],
                "z": z,
                "robust": np.abs(z) > threshold,
            }
        ).sort_values("z", key=np.abs, ascending=False, kind="stable")
        for name, z in z_maps.items()
    ]
    return pd.concat(parts, ignore_index=True)
