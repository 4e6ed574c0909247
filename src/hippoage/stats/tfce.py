"""Threshold-free cluster enhancement (Smith and Nichols, 2009).

    tfce(v) = sum over heights h <= |t(v)| of  extent(v, h)^0.5 * h^2 * dh

Labelling the volume anew at each height is slow. But a voxel is in the same cluster as the peak
it climbs to at every height it reaches, so only the few peaks need to be joined, top down.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.stats.lattice import Lattice, components

# Steps of 0.1 up to t = 10, then of 1%. They are fixed, so every permutation is scored alike.
HEIGHTS = np.concatenate([np.arange(1, 100) / 10, 10 * 1.01 ** np.arange(464)])

_VOXELS_AT_ONCE = 2**17


def enhance(
    maps: NDArray[Any], lattice: Lattice, heights: NDArray[np.float64] = HEIGHTS
) -> Iterator[NDArray[np.float64]]:
    """For each of `maps`, (maps, voxels), every voxel's unsigned score. Opposite signs never join."""
    at_once = max(1, _VOXELS_AT_ONCE // lattice.size)
    for start in range(0, len(maps), at_once):
        yield from _enhance(maps[start : start + at_once], lattice, heights)


def _enhance(maps: NDArray[Any], lattice: Lattice, heights: NDArray[np.float64]) -> NDArray[np.float64]:
    scores = np.zeros(maps.shape)
    active = np.abs(maps) >= heights[0]
    if not active.any():
        return scores
    values = maps[active]
    places = (np.arange(len(maps))[:, None] * lattice.size + lattice.positions)[active]
    level = np.searchsorted(heights, np.abs(values), side="right") - 1
    length = len(maps) * lattice.size
    basin = _basins(values, places, length, lattice.steps)
    saddles = _saddles(basin, level, values > 0, places, length, lattice.steps)
    weights = (heights**2 * np.diff(heights, prepend=0))[: level.max() + 1]
    scores[active] = _accumulate(basin, level, saddles, weights)[level, basin]
    return scores


def _basins(
    values: NDArray[Any], places: NDArray[np.intp], length: int, steps: tuple[int, ...]
) -> NDArray[np.intp]:
    """For each voxel, the number of the peak (or trough) that steepest ascent leads to."""
    voxel = np.arange(len(values))
    # The bits of a positive float32 sort as it does; the voxel's number breaks ties.
    height = np.abs(values).astype(np.float32).view(np.int32).astype(np.int64)
    keys = np.zeros(length, dtype=np.int64)
    keys[places] = np.where(values > 0, 1, -1) * (height << 32 | voxel)
    highest, lowest = keys.copy(), keys.copy()
    for step in steps:
        for here, there in ((np.s_[step:], np.s_[:-step]), (np.s_[:-step], np.s_[step:])):
            np.maximum(highest[here], keys[there], out=highest[here])
            np.minimum(lowest[here], keys[there], out=lowest[here])
    parent = np.where(values > 0, highest[places], -lowest[places]) & 0xFFFFFFFF
    while not np.array_equal(above := parent[parent], parent):
        parent = above
    return np.asarray(np.cumsum(parent == voxel)[parent] - 1)


def _saddles(
    basin: NDArray[np.intp],
    level: NDArray[np.intp],
    positive: NDArray[np.bool_],
    places: NDArray[np.intp],
    length: int,
    steps: tuple[int, ...],
) -> NDArray[np.int64]:
    """(3, pairs): two touching basins of one sign, and the highest level at which they touch."""
    basins, levels = np.zeros((2, length), dtype=np.int32)
    signs = np.zeros(length, dtype=np.int8)
    basins[places], levels[places], signs[places] = basin, level, np.where(positive, 1, -1)
    n_basins, n_levels = int(basin.max()) + 1, int(level.max()) + 1
    contacts = []
    for step in steps:
        touch = (basins[:-step] != basins[step:]) & (signs[:-step] * signs[step:] > 0)
        here = np.flatnonzero(touch)
        pair = basins[here].astype(np.int64) * n_basins + basins[step:][here]
        contacts.append(pair * n_levels + np.minimum(levels[here], levels[step:][here]))
    pair, at = np.divmod(np.sort(np.concatenate(contacts)), n_levels)
    highest = np.diff(pair, append=-1) != 0
    return np.array([*np.divmod(pair[highest], n_basins), at[highest]])


def _accumulate(
    basin: NDArray[np.intp],
    level: NDArray[np.intp],
    saddles: NDArray[np.int64],
    weights: NDArray[np.float64],
) -> NDArray[np.float64]:
    """(levels, basins): the score of a voxel of that level in that basin."""
    n_basins = int(basin.max()) + 1
    counts = np.bincount(level * n_basins + basin, minlength=len(weights) * n_basins)
    gains = counts.reshape(len(weights), n_basins).astype(np.float64)
    cluster, extent = np.arange(n_basins, dtype=np.int32), np.zeros(n_basins)
    for index in reversed(range(len(weights))):
        extent += gains[index]
        first, second = cluster[saddles[:2, saddles[2] == index]]
        if (first != second).any():
            cluster = components(int(cluster.max()) + 1, first, second)[cluster]
        gains[index] = (weights[index] * np.sqrt(np.bincount(cluster, extent)))[cluster]
    return np.cumsum(gains, axis=0, out=gains)
