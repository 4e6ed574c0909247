"""Scans that can be read, but are probably not what was meant. No voxel is read for this."""

import logging
from collections.abc import Sequence

import numpy as np

from hippoage.data.cohort import Cohort
from hippoage.data.entries import Entry
from hippoage.phrasing import listing

_FEWEST = 6
log = logging.getLogger(__name__)


def warn_of_scale(
    cohort: Cohort, channels: Sequence[str], scans: Sequence[Sequence[Entry]], *, least_ratio: float
) -> None:
    ids, name = cohort.table["participant_id"].to_numpy(), cohort.path.name
    rms = np.array([[value for entry in scan for value in entry.rms] for scan in scans])
    for channel, values in zip(channels, rms.T, strict=True):
        if len(rows := far_in_scale(values, least_ratio)):
            log.warning(
                f"{name}: the {channel} values of {listing(list(ids[rows]), 5)} are on another scale than the rest "
                f"({ids[rows[0]]}: {values[rows[0]] / np.median(values[values > 0]):.3g} times the median). One such "
                "scan can spoil a result. Check their units and processing, or leave the rows out."
            )


def warn_of_equal_channels(cohort: Cohort, scans: Sequence[Sequence[Entry]]) -> None:
    ids, name = cohort.table["participant_id"].to_numpy(), cohort.path.name
    marks = ([mark for entry in scan for mark in entry.fingerprints] for scan in scans)
    if copied := [ids[row] for row, scan in enumerate(marks) if len(set(scan)) < len(scan)]:
        log.warning(
            f"{name}: two channels of {listing(copied, 5)} are the same image, voxel for voxel. Check their paths."
        )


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
