"""Whether new scans look like the ones that a model was trained on, and how to bring their values in line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippoage.data.cache import Rows, Volumes
from hippoage.data.preparation import Preparation
from hippoage.data.screening import field_of_view
from hippoage.stats.metrics import pearson

_FEWEST_FOR_MEDIAN = 5
_LEAST_LIKENESS = 0.7
_NEGLIGIBLE = 0.02
# Losing the top 1% of a brain can move its age by ten years.
_MOST_UNSEEN = 0.003


@dataclass(frozen=True)
class ScanSummary:
    """By channel, over the training scans: the extremes of the root mean square in the brain, the largest
    absolute value, the mean and SD of the correlation with the training mean, and the largest share of that mean
    which lay beyond a scan's field of view. The first release did not keep the last."""

    smallest_rms: tuple[float, ...]
    largest_rms: tuple[float, ...]
    peak: tuple[float, ...]
    similarity: tuple[float, ...]
    similarity_sd: tuple[float, ...]
    unseen: tuple[float, ...] = ()


def summarise_scans(volumes: Volumes, rows: Rows, preparation: Preparation) -> ScanSummary:
    rms, peak, similarity, unseen = _describe(volumes, rows, preparation)
    parts = (
        rms.min(axis=0),
        rms.max(axis=0),
        peak.max(axis=0),
        similarity.mean(axis=0),
        similarity.std(axis=0),
        unseen.max(axis=0),
    )
    return ScanSummary(*(tuple(part.tolist()) for part in parts))


def unlike(volumes: Volumes, folds: Sequence[ScanSummary], preparation: Preparation) -> dict[str, np.ndarray]:
    """For each way in which a scan can differ from the training scans, the rows that do.

    `preparation` is that of the first of `folds`.
    """
    summary = folds[0]
    rms, peak, similarity, unseen = _describe(volumes, range(len(volumes)), preparation)
    bounded = np.array(summary.peak) <= 1.001
    floor = np.array(summary.similarity) - np.maximum(5 * np.array(summary.similarity_sd), 0.1)
    faults = {
        "exceed 1, which no training scan did (Fisher z in place of r?)": bounded & (peak > 1.02),
        **_off_scale(rms, volumes.channels, folds),
        "have another spatial pattern (another modality, swapped channels, or not in template space?)": (
            similarity < floor
        ),
        "end before the brain does, and the model takes what is missing for zeros (a shorter field of view?)": (
            unseen > np.max([fold.unseen or _NEGLIGIBLE for fold in folds], axis=0) * 1.5 + _MOST_UNSEEN
        ),
    }
    return {text: np.flatnonzero(hit.any(axis=1)) for text, hit in faults.items() if hit.any()}


def intensity_line(volumes: Volumes, preparation: Preparation) -> np.ndarray:
    """The line from the training scans' values to these scans', by least squares between their mean images.

    No line through a network's output can undo another scanner's gain, as the network is not linear. This uses no age.

    Returns:
        (2, channels): the offset and the gain, for `Volumes.rescaled`. They are 0 and 1 for a channel that they would
        move by under 2%, or whose mean image is too unlike the training one for a line to hold.
    """
    inside, rows = preparation.mask.inside[preparation.box], range(len(volumes))
    raw, seen, filled = np.zeros((3, len(volumes.channels), inside.sum()))
    for row in rows:
        scan = volumes.scan(row, preparation.box)[:, inside]
        raw, filled = raw + scan, filled + (scan != 0)
        seen += preparation.corrected(volumes).scan(row, preparation.box)[:, inside]
    line = np.array([np.zeros(len(raw)), np.ones(len(raw))])
    for channel, voxels in enumerate(filled >= 0.95 * len(rows)):
        ours = preparation.mean[channel, inside][voxels] * preparation.scale[channel]
        theirs = seen[channel, voxels] / len(rows)
        if pearson(ours, theirs) >= _LEAST_LIKENESS:
            gain, offset = np.polyfit(ours, theirs, 1)
            if np.linalg.norm(offset + (gain - 1) * ours) > _NEGLIGIBLE * np.linalg.norm(ours):
                # The offset was found after any scaling by scan, and is taken out before it.
                unit = np.linalg.norm(raw[channel, voxels]) / np.linalg.norm(seen[channel, voxels])
                line[:, channel] = offset * unit, gain
    return line


def _off_scale(
    rms: np.ndarray, channels: Sequence[str], folds: Sequence[ScanSummary]
) -> dict[str, np.ndarray]:
    """A network can turn 10% in scale into ten years, where its training scans varied by less.

    So one scan may pass their range by half its width, within 2 to 50%, and a cohort's median not at all.
    """
    smallest = np.min([fold.smallest_rms for fold in folds], axis=0)
    largest = np.max([fold.largest_rms for fold in folds], axis=0)
    margin = np.clip(np.sqrt(largest / np.maximum(smallest, 1e-300)), 1.02, 1.5)
    odd, median = (rms < smallest / margin) | (rms > largest * margin), np.median(rms, axis=0)
    if len(rms) >= _FEWEST_FOR_MEDIAN:
        odd |= (median < smallest) | (median > largest)
    return {
        f"have {channels[k]} values on another scale, with a median root mean square of "
        f"{np.median(rms[odd[:, k], k]):.3g} where training had {smallest[k]:.3g} to {largest[k]:.3g} "
        "(other units, scanner or processing?)": odd[:, [k]]
        for k in np.flatnonzero(odd.any(axis=0)).tolist()
    }


def _describe(volumes: Volumes, rows: Rows | range, preparation: Preparation) -> np.ndarray:
    """(4, scans, channels): root mean square, peak, correlation with the training mean, and its share unseen."""
    voxels = np.flatnonzero(preparation.mask.inside[preparation.box])

    def brain(volume: np.ndarray) -> np.ndarray:
        return volume.reshape(len(volume), -1).take(voxels, axis=1).astype(np.float64)

    def unit(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=1, keepdims=True)
        return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)

    mean, mass, described = unit(brain(preparation.mean)), np.abs(brain(preparation.mean)), []
    for row in rows:
        scan = brain(preparation.corrected(volumes).scan(row, preparation.box))
        beyond = brain(np.array([~field_of_view(image != 0) for image in volumes.scan(row, preparation.box)]))
        unseen = (mass * beyond).sum(axis=1) / np.maximum(mass.sum(axis=1), 1e-300)
        described.append(
            (
                np.sqrt((scan**2).mean(axis=1)),
                np.abs(scan).max(axis=1),
                (unit(scan) * mean).sum(axis=1),
                unseen,
            )
        )
    return np.array(described).transpose(1, 0, 2)
