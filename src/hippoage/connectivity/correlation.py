"""Every voxel's correlation with each seed's mean series, in one pass over a run.

Each voxel's series is reduced to its few components as the frames stream by; these are smoothed and correlated.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from hippoage.connectivity.smoothing import Smoother, within_reach
from hippoage.errors import InputError
from hippoage.io.bold import Bold

_LEAST_INSIDE, _MOSTLY_INSIDE = 0.2, 0.8
# Air is darker than this share of the brightest tissue.
_AIR = 0.05
_BUFFER_BYTES = 48 * 2**20
_COMPONENT_BYTES = 2**30
_VOXELS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Correlation:
    """`r` is (seeds, x, y, z), and zero outside `brain`. `seed_voxels` counts those inside it.

    `image` shows the run's anatomy: each voxel's mean or, if that was removed, its standard deviation.
    """

    r: np.ndarray
    image: np.ndarray
    brain: np.ndarray
    seed_voxels: tuple[int, ...]
    tsnr: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Projection:
    """`components` is (components, voxels), for the `voxels` (places in a flat frame) that can hold signal.

    A voxel with a NaN or an infinity in any frame is `broken`, and has zeros everywhere else.
    """

    voxels: np.ndarray
    components: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    broken: np.ndarray


@dataclass(frozen=True, eq=False)
class _Coverage:
    """`brain` lists places in a flat frame, and each of `seeds` lists places in `brain`."""

    brain: np.ndarray
    seeds: list[np.ndarray]
    tsnr: float
    notes: list[str]


def correlate(
    bold: Bold, weights: np.ndarray, seeds: Mapping[str, np.ndarray], mask: np.ndarray | None, fwhm_mm: float
) -> Correlation:
    """Smooth, clean with the (components, frames) `weights`, and correlate.

    `seeds` and `mask` are boolean RAS volumes. Without a mask, the brain is every voxel that varies.
    """
    inside = bold.flatten(np.ones(bold.grid.shape, bool) if mask is None else mask)
    needed = inside if mask is None else within_reach(inside, bold.grid, fwhm_mm)
    projection = project(bold, weights, needed)
    coverage = _coverage(bold, projection, seeds, None if mask is None else inside)
    smooth = Smoother(bold.grid, fwhm_mm, projection.voxels, coverage.brain)
    moments, image = _Moments(coverage), np.zeros(len(inside), np.float32)
    image[projection.voxels] = projection.sd if np.isnan(coverage.tsnr) else projection.mean
    while True:
        moments.add(projection.components, smooth)
        weights = weights[len(projection.components) :]
        del projection
        if not len(weights):
            break
        projection = project(bold, weights, needed)
    r, brain = np.zeros((len(seeds), len(inside)), np.float32), np.zeros(len(inside), bool)
    r[:, coverage.brain], brain[coverage.brain] = moments.correlations(), moments.variance > 0
    return Correlation(
        np.stack([bold.unflatten(values) for values in r]),
        bold.unflatten(image * brain),
        bold.unflatten(brain),
        tuple(len(seed) for seed in coverage.seeds),
        coverage.tsnr,
        tuple(coverage.notes),
    )


class _Moments:
    def __init__(self, coverage: _Coverage) -> None:
        self.seeds = coverage.seeds
        self.variance = np.zeros(len(coverage.brain))
        self.seed_variance = np.zeros(len(self.seeds))
        self.covariance = np.zeros((len(self.seeds), len(coverage.brain)))

    def add(self, components: np.ndarray, smooth: Smoother) -> None:
        step = max(1, 2**22 // len(self.variance))
        for first in range(0, len(components), step):
            smoothed = np.stack([smooth(values) for values in components[first : first + step]])
            means = np.stack([smoothed[:, seed].mean(axis=1) for seed in self.seeds])
            self.variance += np.einsum("cv,cv->v", smoothed, smoothed)
            self.seed_variance += (means**2).sum(axis=1)
            self.covariance += means @ smoothed

    def correlations(self) -> np.ndarray:
        scale = np.sqrt(np.outer(self.seed_variance, self.variance))
        return np.divide(self.covariance, scale, out=np.zeros_like(scale), where=scale > 0).clip(-1, 1)


def _coverage(
    bold: Bold, projection: Projection, seeds: Mapping[str, np.ndarray], mask: np.ndarray | None
) -> _Coverage:
    alive = projection.sd > 0
    if mask is not None:
        alive &= mask[projection.voxels]
    if not alive.any():
        raise InputError(
            f"{bold.path}: no voxel{'' if mask is None else ' in the mask'} has a finite signal that varies. "
            "Check the run and its mask, or leave it out."
        )
    notes = []
    if projection.broken.any():
        notes.append("Some voxels hold NaN or infinity, and are left out as having no signal.")
    mean, sd, voxels = projection.mean[alive], projection.sd[alive], projection.voxels[alive]
    brain = voxels if mask is None else np.flatnonzero(mask)
    # Brightness says nothing once a pipeline has removed the mean.
    has_mean = np.percentile(mean, 98) > 5 * np.median(sd)
    bright = mean > (_AIR * np.percentile(mean, 98) if has_mean and mask is None else -np.inf)
    places = []
    for name, volume in seeds.items():
        seed = bold.flatten(volume)
        share = seed[voxels[bright]].sum() / seed.sum()
        if share < _LEAST_INSIDE:
            raise InputError(
                f"The seed {name} is outside the brain: {share:.0%} of its {seed.sum()} voxels have signal in "
                f"{bold.path.name}. Check that the seed, the mask and the run are in one space."
            )
        if share < _MOSTLY_INSIDE:
            notes.append(f"Over a fifth of the seed {name} lies outside the brain. Check the alignment.")
        places.append(np.flatnonzero(seed[brain]))
    tsnr = float(np.median((mean / sd)[bright])) if has_mean else np.nan
    return _Coverage(brain, places, tsnr, notes)


def project(bold: Bold, weights: np.ndarray, needed: np.ndarray) -> Projection:
    """Apply (components, frames) `weights` to the run's last frames, at the `needed` voxels of a flat frame.

    Only as many leading components as fit in 1 GB are returned; the rest take another pass.
    """
    # Inflating sets the pace, and BLAS's idle threads would spin on its core.
    with threadpool_limits(1, user_api="blas"):
        projection = _project(bold, weights, needed, skip_empty=True)
        projection = projection or _project(bold, weights, needed, skip_empty=False)
    assert projection is not None
    return projection


@np.errstate(invalid="ignore", over="ignore")
def _project(bold: Bold, weights: np.ndarray, needed: np.ndarray, *, skip_empty: bool) -> Projection | None:
    """With `skip_empty`, voxels that start at zero are left out; None if one of them does not stay there."""
    n_frames = weights.shape[1]
    frames = islice(bold.frames(), bold.n_frames - n_frames, None)
    first = next(frames)
    voxels = np.flatnonzero(needed & (first != 0) & np.isfinite(first) if skip_empty else needed)
    if len(voxels) > 0.9 * needed.sum():
        voxels = np.flatnonzero(needed)
    skipped = needed.copy()
    skipped[voxels] = False
    watch, not_zero = skipped.any(), np.count_nonzero(skipped & (first != 0))
    # The cleaning ignores constants, so the first frame can be taken off: float32 then suffices.
    start = first[voxels].astype(np.result_type(first.dtype, np.float32))
    row_bytes = 4 * max(len(voxels), 1)
    weights = weights[: max(1, _COMPONENT_BYTES // row_bytes)]
    sums = _Sums(weights, len(voxels))
    buffer = np.empty((min(max(_BUFFER_BYTES // row_bytes, 8), n_frames), len(voxels)), np.float32)
    filled = 0
    for time, frame in enumerate(frames, start=1):
        if watch and np.count_nonzero(skipped & (frame != 0)) != not_zero:
            return None
        values = frame if len(voxels) == len(frame) else frame.take(voxels, mode="clip")
        np.subtract(values, start, out=buffer[filled], casting="unsafe")
        filled += 1
        if filled == len(buffer) or time == n_frames - 1:
            sums.add(buffer[:filled], time + 1 - filled)
            filled = 0
    return sums.finish(voxels, start)


class _Sums:
    def __init__(self, weights: np.ndarray, n_voxels: int) -> None:
        self.weights = np.vstack([weights, np.ones(weights.shape[1], np.float32)])
        self.totals = np.zeros((len(self.weights), n_voxels), np.float32)
        self.squares = np.zeros(n_voxels)

    def add(self, block: np.ndarray, time: int) -> None:
        weights = self.weights[:, time : time + len(block)]
        for start in range(0, block.shape[1], _VOXELS_AT_ONCE):
            voxels = slice(start, start + _VOXELS_AT_ONCE)
            self.totals[:, voxels] += weights @ block[:, voxels]
            self.squares[voxels] += np.einsum("tv,tv->v", block[:, voxels], block[:, voxels])

    def finish(self, voxels: np.ndarray, start: np.ndarray) -> Projection:
        broken = ~np.isfinite(self.squares)
        self.totals[:, broken] = self.squares[broken] = start[broken] = 0
        n_frames = self.weights.shape[1]
        shift = self.totals[-1].astype(np.float64) / n_frames
        sd = np.sqrt(np.maximum(self.squares / n_frames - shift**2, 0))
        return Projection(voxels, self.totals[:-1], start + shift, sd, broken)
