"""The bright frames at the start of a run, before the scanner's signal has settled."""

import numpy as np

from hippoage.io.bold import Bold
from hippoage.io.motion import ConfoundFile

# Most runs are cleared by their first frames, which spares reading the rest.
_GLANCE_FRAMES, _BASELINE_FRAMES = 12, 50
_LEAST_EXCESS = 0.01
_FIRST_Z, _LATER_Z = 5.0, 3.5
_UNFLAGGED = (
    "The first frames are brighter than the rest, as before the signal settles, and are left out; qc.tsv counts "
    "them. drop_non_steady=false keeps them."
)


def count_non_steady(bold: Bold, confounds: ConfoundFile | None = None) -> tuple[int, tuple[str, ...]]:
    """How many frames open a run before its steady state: those that fMRIPrep flags, or that are too bright.

    Args:
        bold: The run, of which at most 50 frames are read.
        confounds: Its confounds, whose ``non_steady_state_outlier`` columns are honoured.

    Returns:
        The count, and a sentence if some of these frames were not flagged.

    Raises:
        InputError: If the first frames are damaged.
    """
    flagged = 0 if confounds is None else _leading(flagged_frames(confounds))
    levels = _levels(bold, _GLANCE_FRAMES)
    is_suspect = levels[0] - levels.min() > _LEAST_EXCESS * abs(levels.min())
    bright = count_bright(_levels(bold, _BASELINE_FRAMES)) if is_suspect else 0
    return (bright, (_UNFLAGGED,)) if bright > flagged else (flagged, ())


def flagged_frames(confounds: ConfoundFile) -> np.ndarray:
    """Whether fMRIPrep flagged each frame as not steady."""
    return np.asarray((confounds.values(confounds.matching("non_steady_state*")) > 0).any(axis=1))


def count_bright(levels: np.ndarray) -> int:
    """How many of a run's first mean intensities stand out above the rest.

    The first must exceed the median by 1% and by 5 robust SDs, and each later one by 3.5, as in fMRIPrep.
    """
    median = np.median(levels)
    excess, sd = levels - median, 1.4826 * np.median(np.abs(levels - median))
    if not excess[0] > max(_LEAST_EXCESS * abs(median), _FIRST_Z * sd):
        return 0
    return _leading(excess > _LATER_Z * sd)


def _levels(bold: Bold, n_frames: int) -> np.ndarray:
    return np.array([_finite_mean(frame) for frame in bold.frames(n_frames)])


@np.errstate(invalid="ignore", over="ignore")
def _finite_mean(frame: np.ndarray) -> float:
    mean = frame.mean()
    return float(mean if np.isfinite(mean) else frame[np.isfinite(frame)].sum(dtype=float) / frame.size)


def _leading(flags: np.ndarray) -> int:
    return int(np.cumprod(flags).sum())
