"""SPM's global signal, analysis mask and grand-mean scaling."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.firstlevel.regressors import Floats

GRAND_MEAN = 100.0


def global_signal(bold: NDArray[Any]) -> Floats:
    """For each of (volumes, x, y, z), the mean of the voxels above an eighth of its mean."""
    signal = np.full(len(bold), np.nan)
    for index, volume in enumerate(bold):
        values = volume.ravel(order="K").astype(np.float64)
        if not np.isfinite(values.sum()):
            values = values[np.isfinite(values)]
        bright = values[values > values.sum() / max(values.size, 1) / 8]
        if bright.size:
            signal[index] = bright.mean()
    return signal


def analysis_mask(bold: NDArray[Any], floors: Floats | None) -> NDArray[np.bool_]:
    """Voxels of (volumes, x, y, z) that are finite, vary, and exceed each volume's floor."""
    inside = np.ones_like(bold[0], dtype=bool)
    varies = ~inside
    for index, volume in enumerate(bold):
        inside &= np.isfinite(volume)
        varies |= volume != bold[0]
        if floors is not None:
            inside &= volume > floors[index]
    return inside & varies
