"""Whether new scans look like the ones that a model was trained on."""

from dataclasses import dataclass

import numpy as np

from hippoage.data.cache import Rows, Volumes
from hippoage.data.preparation import Preparation


@dataclass(frozen=True)
class Likeness:
    """By channel, over the training scans: the extremes of the root mean square in the brain, the largest
    absolute value, and the mean and SD of the correlation with the training mean."""

    smallest_rms: tuple[float, ...]
    largest_rms: tuple[float, ...]
    peak: tuple[float, ...]
    similarity: tuple[float, ...]
    similarity_sd: tuple[float, ...]


def fit_likeness(volumes: Volumes, rows: Rows, preparation: Preparation) -> Likeness:
    rms, peak, similarity = _describe(volumes, rows, preparation)
    parts = (
        rms.min(axis=0),
        rms.max(axis=0),
        peak.max(axis=0),
        similarity.mean(axis=0),
        similarity.std(axis=0),
    )
    return Likeness(*(tuple(part.tolist()) for part in parts))


def unlike(volumes: Volumes, likeness: Likeness, preparation: Preparation) -> dict[str, np.ndarray]:
    """For each way in which a scan can differ from the training scans, the rows that do."""
    rms, peak, similarity = _describe(volumes, range(len(volumes)), preparation)
    bounded = np.array(likeness.peak) <= 1.001
    floor = np.array(likeness.similarity) - np.maximum(5 * np.array(likeness.similarity_sd), 0.1)
    faults = {
        "exceed 1, which no training scan did (Fisher z in place of r?)": bounded & (peak > 1.02),
        "have values on another scale (other units, or another modality?)": (
            (rms < np.array(likeness.smallest_rms) / 1.5) | (rms > np.array(likeness.largest_rms) * 1.5)
        ),
        "have another spatial pattern (another modality, swapped channels, or not in template space?)": (
            similarity < floor
        ),
    }
    return {text: np.flatnonzero(hit.any(axis=1)) for text, hit in faults.items() if hit.any()}


def _describe(volumes: Volumes, rows: Rows | range, preparation: Preparation) -> np.ndarray:
    """(3, scans, channels): root mean square, peak, and correlation with the training mean."""
    voxels = np.flatnonzero(preparation.mask.inside[preparation.box])

    def brain(volume: np.ndarray) -> np.ndarray:
        return volume.reshape(len(volume), -1).take(voxels, axis=1).astype(np.float64)

    def unit(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=1, keepdims=True)
        return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)

    mean = unit(brain(preparation.mean))
    scans = (brain(volumes.scan(row, preparation.box)) for row in rows)
    described = [
        (np.sqrt((s**2).mean(axis=1)), np.abs(s).max(axis=1), (unit(s) * mean).sum(axis=1)) for s in scans
    ]
    return np.array(described).transpose(1, 0, 2)
