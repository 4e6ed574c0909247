"""One pass over a run: each voxel's series is reduced to its few components as the frames stream by."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from hippoage.io.bold import Bold

_BUFFER_BYTES = 48 * 2**20
_COMPONENT_BYTES = 2**30
_VOXELS_AT_ONCE = 2048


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
