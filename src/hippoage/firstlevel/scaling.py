"""SPM's global signal and analysis mask, found in one pass over a run's volumes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.firstlevel.regressors import Floats

GRAND_MEAN = 100.0


@dataclass(frozen=True)
class MaskedRun:
    voxels: NDArray[np.intp]
    """Where the mask's voxels are in a flat volume, ascending."""
    values: NDArray[Any]
    """(volumes, voxels), unscaled."""
    global_signal: Floats
    """(volumes,)"""


def global_signal(volume: NDArray[Any]) -> float:
    """The mean of the voxels above an eighth of the volume's mean; NaN if there are none."""
    values = volume[np.isfinite(volume)].astype(np.float64)
    bright = values[values > values.sum() / max(values.size, 1) / 8]
    return float(bright.mean()) if bright.size else np.nan


def mask_run(
    volumes: Iterable[NDArray[Any]], threshold: float | None = 0.8, within: NDArray[np.bool_] | None = None
) -> MaskedRun:
    """Keep the voxels that vary and exceed ``threshold`` times the global signal in every flat volume."""

    def usable(values: NDArray[Any], signal: Any) -> NDArray[np.bool_]:
        return np.isfinite(values) & (threshold is None or values > np.float64(threshold) * signal)

    signals, rows, voxels = [], [], None
    for volume in volumes:
        signals.append(global_signal(volume))
        if voxels is None:
            voxels = np.flatnonzero(usable(volume, signals[0]) & (within is None or within))
        rows.append(volume[voxels])
    values, signal = np.array(rows), np.array(signals)
    kept = usable(values, signal[:, None]).all(axis=0) & (values != values[0]).any(axis=0)
    return MaskedRun(np.asarray(voxels)[kept], values.compress(kept, axis=1), signal)
