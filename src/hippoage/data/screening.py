"""Scans that can be read, but are probably not what was meant."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hippoage.data.cohort import Cohort
from hippoage.data.entries import Entry
from hippoage.io.mask import Mask
from hippoage.phrasing import listing

_FEWEST = 6
# A voxel's absence goes with the target if its rank-sum z is beyond this (p < 0.002), in this share of the brain.
_COVERAGE_Z, _COVERAGE_SHARE = 3.1, 0.02
_COVERAGE_SCANS = 1000
log = logging.getLogger(__name__)


def warn_of_scale(
    cohort: Cohort, channels: Sequence[str], scans: Sequence[Sequence[Entry]], *, least_ratio: float
) -> None:
    """Warn of scans whose values are over `least_ratio` times larger or smaller than the others'."""
    ids, name = cohort.table["participant_id"].to_numpy(), cohort.path.name
    rms = np.array([[value for entry in scan for value in entry.rms] for scan in scans])
    for channel, values in zip(channels, rms.T, strict=True):
        if len(rows := far_in_scale(values, least_ratio)):
            log.warning(
                f"{name}: the {channel} values of {listing(list(ids[rows]), 5)} are on another scale than the rest "
                f"(the first is {values[rows[0]] / np.median(values[values > 0]):.3g} times the median). One such "
                "scan can spoil a result. Check their units and processing, or leave the rows out."
            )


def warn_of_equal_channels(cohort: Cohort, scans: Sequence[Sequence[Entry]]) -> None:
    """Warn of scans in which two channels are the same image."""
    ids, name = cohort.table["participant_id"].to_numpy(), cohort.path.name
    marks = ([mark for entry in scan for mark in entry.fingerprints] for scan in scans)
    if copied := [ids[row] for row, scan in enumerate(marks) if len(set(scan)) < len(scan)]:
        log.warning(
            f"{name}: two channels of {listing(copied, 5)} are the same image, voxel for voxel. Check their paths."
        )


def warn_of_coverage(
    scans: Sequence[Sequence[Entry]], target: ArrayLike, name: str = "age", mask: Mask | None = None
) -> None:
    """Warn if where the scans end tells the target, as a model would learn the field of view.

    Args:
        scans: Each scan's cached images, as in `Volumes.entries`.
        target: A number or a label for each scan; scans without one are passed over.
        name: What the message calls the target.
        mask: The user's mask, outside which coverage does not matter.
    """
    share = share_told_by_coverage(scans, target, mask)
    if share >= _COVERAGE_SHARE:
        log.warning(
            f"Coverage tells {name}: in {share:.1%} of the brain, whether a scan has any value goes with {name}, "
            "as when fields of view end in different places. A model can learn that in place of the brain. "
            "Give data.mask with only the voxels that everyone has."
        )


def share_told_by_coverage(
    scans: Sequence[Sequence[Entry]], target: ArrayLike, mask: Mask | None = None
) -> float:
    """The share of the brain in which the scans that end before a voxel differ in `target` from the others."""
    values = pd.Series(np.asarray(target)).dropna()
    values = values.iloc[:: 1 + len(values) // _COVERAGE_SCANS]
    if len(values) < _FEWEST or values.nunique() < 2:
        return 0.0
    is_number = values.dtype.kind in "iuf"
    scores = (values.rank().to_frame() if is_number else pd.get_dummies(values)).to_numpy(float)
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0, ddof=1)
    shape = scans[0][0].grid.shape
    count, sums = np.zeros(shape), np.zeros((scores.shape[1], *shape), np.float32)
    for row, score in zip(values.index, scores.astype(np.float32), strict=True):
        entry = scans[row][0]
        seen = field_of_view(entry.values().any(axis=0))
        count[entry.box] += seen
        sums[(slice(None), *entry.box)] += score[:, None, None, None] * seen
    brain = (count >= 0.2 * len(values)) & (mask is None or mask.inside)
    lacking = len(values) - count[brain]
    spread = np.sqrt(count[brain] * lacking / len(values))
    told = (np.abs(sums[:, brain]).max(axis=0) > _COVERAGE_Z * spread) & (lacking >= _FEWEST / 2)
    return float(told.mean()) if brain.any() else 0.0


def field_of_view(filled: np.ndarray) -> np.ndarray:
    """The voxels through which no line is empty. Tissue maps have holes that grow with age, and those are no fault."""
    x, y, z = (filled.any(axis=axis, keepdims=True) for axis in range(3))
    return np.asarray(x & y & z)


def far_in_scale(rms: np.ndarray, least_ratio: float) -> np.ndarray:
    """Positions, furthest first, that are over `least_ratio` times and 6 robust SDs from the median, on a log scale.

    The SD of a few scans is itself uncertain, so they get a wider limit. Empty images play no part.
    """
    rows = np.flatnonzero(rms > 0)
    if len(rows) < _FEWEST:
        return rows[:0]
    distance = np.abs(np.log(rms[rows]) - np.median(np.log(rms[rows])))
    limit = max((6 + 60 / len(rows)) * 1.4826 * np.median(distance), np.log(least_ratio))
    order = np.argsort(-distance, kind="stable")
    return rows[order[distance[order] > limit]]
