"""Detrending, filtering, confound regression and censoring, as one small matrix.

Together they are a linear operator F on a voxel's series, found by cleaning the identity as nilearn does.
With the mean removed and F = U S V', the covariance of two cleaned series is the dot product of
their components (V S)' y. A band-pass leaves few of these, and they are all that is kept of a run.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from hippoage.connectivity.method import Method
from hippoage.connectivity.nuisance import Nuisance
from hippoage.errors import InputError

# A component of this gain holds four millionths of the variance that it would in the pass band.
_SMALLEST_GAIN = 2e-3
_FEWEST_FRAMES = 5
_FEW_DEGREES = 15
_ORDER = 5
# scipy pads by three times the filter's taps, of which a band-pass has more.
_PADDING = {1: 18, 2: 33}
_OVERSAMPLING, _DAMPING = 16, 32.0


@dataclass(frozen=True, eq=False)
class TemporalBasis:
    """`weights` is (components, frames). `degrees` counts the dimensions left, by the power that each passes."""

    weights: np.ndarray
    degrees: float
    notes: tuple[str, ...]


def check_band(method: Method, tr_s: float) -> None:
    """Refuse a band that reaches the Nyquist frequency of this TR."""
    nyquist_hz = 0.5 / tr_s
    if any(edge is not None and edge >= nyquist_hz for edge in method.band_hz):
        edge = max(edge for edge in method.band_hz if edge is not None)
        raise InputError(
            f"The band reaches {edge:g} Hz, but a TR of {tr_s:g} s carries only what is below its "
            f"Nyquist frequency, {nyquist_hz:.4g} Hz. Lower the band, or correct the TR."
        )


def temporal_basis(nuisance: Nuisance, tr_s: float, method: Method) -> TemporalBasis:
    """The components that are left of a run after cleaning. Too few frames for that are an `InputError`."""
    check_band(method, tr_s)
    frames, kept = len(nuisance.kept), int(nuisance.kept.sum())
    if kept < _FEWEST_FRAMES:
        raise InputError(
            f"Only {kept} frames are left after dropping and censoring, and {_FEWEST_FRAMES} are needed. "
            "Relax drop_frames or censor_fd, or leave the run out."
        )
    if nuisance.regressors is None and kept == frames:
        return _plain_basis(frames, tr_s, method)
    return _basis(*_operator(nuisance, tr_s, method))


@lru_cache(maxsize=4)
def _plain_basis(frames: int, tr_s: float, method: Method) -> TemporalBasis:
    return _basis(filter_matrix(frames, tr_s, method.band_hz, detrend=method.detrend), [])


def _basis(operator: np.ndarray, notes: list[str]) -> TemporalBasis:
    operator = operator - operator.mean(axis=0)
    power, vectors = np.linalg.eigh(operator.T @ operator)
    if (power > 1e-10).sum() < 2:
        raise InputError(
            "Cleaning leaves nothing to correlate: the run has too few frames for its band and confounds. "
            "Use fewer confounds, a wider band or less censoring."
        )
    strong = power > _SMALLEST_GAIN**2 * min(power[-1], 1)
    degrees = float(np.minimum(power, 1).sum())
    if degrees < _FEW_DEGREES:
        notes.append(
            f"Cleaning leaves under {_FEW_DEGREES} degrees of freedom, so the map is mostly noise. "
            "Use longer runs, fewer confounds or a wider band."
        )
    weights = (vectors[:, strong] * np.sqrt(power[strong])).T
    return TemporalBasis(np.ascontiguousarray(weights, dtype=np.float32), degrees, tuple(notes))


def _operator(nuisance: Nuisance, tr_s: float, method: Method) -> tuple[np.ndarray, list[str]]:
    """nilearn 0.14 fails to interpolate a censored frame if its mirror image in time is censored too.

    Without strict censoring its numbers are kept, with a warning, unless that also makes it censor the wrong
    frames, which happens when such a frame opens the run.
    """
    kept = nuisance.kept
    if not method.strict_censoring or method.band_hz == (None, None) or kept.all():
        operator = _clean(np.eye(len(kept)), nuisance, tr_s, method)
        leaking = ~kept & (np.abs(operator).max(axis=0) > 1e-9)
        if not leaking.any():
            return operator, []
        if not leaking[: kept.argmax()].any():
            return operator, [
                "strict_censoring=false follows nilearn, which lets some censored frames leak through the "
                "band-pass. Set strict_censoring=true to keep all of them out."
            ]
    from scipy.interpolate import CubicSpline

    times = np.flatnonzero(kept)
    span = np.arange(times[0], times[-1] + 1)
    filling = CubicSpline(times, np.eye(len(kept))[times])(span)
    regressors = None if nuisance.regressors is None else filling @ nuisance.regressors
    return _clean(filling, Nuisance(regressors, kept[span]), tr_s, method), []


def _clean(
    series: np.ndarray, nuisance: Nuisance, tr_s: float, method: Method, **filtering: Any
) -> np.ndarray:
    from nilearn.signal import clean

    times = np.flatnonzero(nuisance.kept)
    try:
        return clean(
            series,
            t_r=tr_s,
            detrend=method.detrend,
            high_pass=method.band_hz[0],
            low_pass=method.band_hz[1],
            standardize=None,
            confounds=None if nuisance.regressors is None else nuisance.regressors.copy(),
            sample_mask=None if nuisance.kept.all() else times.copy(),
            butterworth__copy=True,  # All columns in one call, not one by one.
            **filtering,
        )
    except ValueError as error:
        if "padlen" not in str(error) or filtering:
            raise
        # The run is shorter than the filter's usual padding, so nilearn alone cannot clean it.
        return _clean(series, nuisance, tr_s, method, butterworth__padlen=int(times[-1] - times[0]))


def filter_matrix(
    frames: int, tr_s: float, band_hz: tuple[float | None, float | None], *, detrend: bool
) -> np.ndarray:
    """(frames, frames): what `nilearn.signal.clean` makes of the identity, with no confounds or censoring.

    Importing nilearn for this would cost a second.
    """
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
