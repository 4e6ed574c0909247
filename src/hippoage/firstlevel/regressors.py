"""SPM's response function, task regressors and high-pass filter."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

BINS_PER_VOLUME = 16
MIDDLE_BIN = 8
_LEAD_BINS = 32
_RESPONSE_S = 32.0


@lru_cache(maxsize=8)
def haemodynamic_response(tr_s: float) -> Floats:
    """The canonical difference of gamma densities, 16 samples a volume, summing to 1."""
    step_s = tr_s / BINS_PER_VOLUME
    time_s = np.arange(math.floor(_RESPONSE_S / step_s) + 1) * step_s
    response = np.exp(-time_s) * (time_s**5 / math.gamma(6) - time_s**15 / math.gamma(16) / 6)
    response /= response.sum()
    response.flags.writeable = False
    return response


def task_regressor(
    onsets_s: Floats,
    durations_s: Floats,
    amplitudes: Floats,
    *,
    n_volumes: int,
    tr_s: float,
    reference_bin: int = MIDDLE_BIN,
) -> Floats:
    """Convolve trials with the response, and sample each volume at one of its bins (1-16).

    As in SPM, a trial covers one bin more than its duration, and a regressor made only of
    instantaneous trials is scaled to unit area a trial.
    """
    step_s = tr_s / BINS_PER_VOLUME
    drive = np.zeros(BINS_PER_VOLUME * n_volumes + _LEAD_BINS)
    starts = _round_like_matlab(onsets_s / step_s) + _LEAD_BINS
    stops = starts + _round_like_matlab(durations_s / step_s) + 1
    for start, stop, amplitude in zip(starts.tolist(), stops.tolist(), amplitudes, strict=True):
        drive[max(start, 0) : max(stop, 0)] += amplitude
    if not durations_s.any():
        drive /= step_s
    response = np.convolve(drive, haemodynamic_response(tr_s))[: drive.size]
    return response[_LEAD_BINS + reference_bin - 1 :: BINS_PER_VOLUME]


def drift_basis(n_volumes: int, tr_s: float, cutoff_s: float | None = 128.0) -> Floats:
    """Orthonormal cosines slower than the cut-off, (volumes, cosines), without the constant."""
    count = math.floor(2 * n_volumes * tr_s / cutoff_s) if cutoff_s else 0
    phase = np.outer(2 * np.arange(n_volumes) + 1, np.arange(1, min(count, n_volumes - 1) + 1))
    return math.sqrt(2 / n_volumes) * np.cos(np.pi * phase / (2 * n_volumes))


def high_pass(series: Floats, drift: Floats) -> Floats:
    """Remove the drift cosines from each column of ``series`` (volumes, columns)."""
    return series - drift @ (drift.T @ series)


def _round_like_matlab(values: Floats) -> NDArray[np.int64]:
    return np.trunc(values + np.copysign(0.5, values)).astype(np.int64)
