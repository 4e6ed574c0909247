"""nilearn's detrending and Butterworth filter as one matrix, without the second that importing them takes."""

import numpy as np

_ORDER = 5
# scipy pads by three times the filter's taps, of which a band-pass has more.
_PADDING = {1: 18, 2: 33}
_OVERSAMPLING, _DAMPING = 16, 32.0


def filter_matrix(
    frames: int, tr_s: float, band_hz: tuple[float | None, float | None], *, detrend: bool
) -> np.ndarray:
    """(frames, frames): what `nilearn.signal.clean` makes of the identity, with no confounds or censoring."""
    series = np.eye(frames)
    if detrend:
        trend = np.linalg.qr(np.vander(np.linspace(-1, 1, frames), 2))[0]
        series -= trend @ trend.T
    if band_hz == (None, None):
        return series
    pad = min(_PADDING[sum(edge is not None for edge in band_hz)], frames - 1)
    series = np.pad(series, ((pad, pad), (0, 0)), mode="reflect", reflect_type="odd")
    lag = np.subtract.outer(*[np.arange(len(series))] * 2)
    causal = np.tril(_impulse_response(len(series), tr_s, band_hz)[lag])
    for _ in ("forward", "backward"):
        # The filter starts as if the first value had always been there; only a low-pass lets that through.
        series = (causal @ (series - series[0]) + series[0] * (band_hz[0] is None))[::-1]
    return series[pad:-pad]


def _impulse_response(length: int, tr_s: float, band_hz: tuple[float | None, float | None]) -> np.ndarray:
    """From the transfer function just outside the unit circle, which keeps a long tail from wrapping round."""
    size = _OVERSAMPLING * length
    s = np.tanh((_DAMPING + 2j * np.pi * np.arange(size // 2 + 1)) / (2 * size))
    low, high = (np.tan(np.pi * (edge or 0) * tr_s) for edge in band_hz)
    prototype = (s**2 + low * high) / (s * (high - low)) if high else low / s
    poles = 1j * np.exp(1j * np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
    damped = np.fft.irfft(1 / (prototype[:, None] - poles).prod(axis=1), size)[:length]
    return damped * np.exp(_DAMPING * np.arange(length) / size)
