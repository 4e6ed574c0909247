"""A mask's voxels as a graph, to find the largest clusters of many sparse maps at once."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_AXES_CROSSED = {6: 1, 18: 2, 26: 3}
_NODES_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Lattice:
    """The mask's bounding box, flattened, with an empty border so that no step wraps round.

    Attributes:
        positions: (voxels,) where each of the mask's voxels lies, ascending.
        steps: the distances to the neighbours that lie further on.
        size: the box's length; maps laid end to end do not touch.
    """

    positions: NDArray[np.intp]
    steps: tuple[int, ...]
    size: int

    @classmethod
    def of(cls, inside: NDArray[np.bool_], connectivity: int) -> Lattice:
        """`inside` is (x, y, z) or (channels, x, y, z); channels are never neighbours."""
        if connectivity not in _AXES_CROSSED:
            raise ValueError(f"connectivity is {connectivity}; choose 6, 18 or 26.")
        channel, *xyz = np.nonzero(inside.reshape(-1, *inside.shape[-3:]))
        xyz = [axis - axis.min() for axis in xyz]
        shape = (channel.max() + 1, *(axis.max() + 2 for axis in xyz))
        steps = {
            int((dx * shape[2] + dy) * shape[3] + dz)
            for dx, dy, dz in itertools.product((-1, 0, 1), repeat=3)
            if (dx, dy, dz) > (0, 0, 0) and np.count_nonzero((dx, dy, dz)) <= _AXES_CROSSED[connectivity]
        }
        positions = np.ravel_multi_index((channel, *xyz), shape)
        return cls(positions, tuple(sorted(steps)), int(np.prod(shape)))

    def largest_clusters(
        self, maps: NDArray[Any], heights: NDArray[Any], thresholds: Sequence[float]
    ) -> NDArray[np.int64]:
        """(thresholds, maps): the largest cluster of ``heights >= threshold`` with one sign."""
        above = heights >= heights.dtype.type(min(thresholds))
        at_once = max(1, _NODES_AT_ONCE * len(maps) // max(1, int(np.count_nonzero(above))))
        parts = [slice(start, start + at_once) for start in range(0, len(maps), at_once)]
        return np.hstack([self._largest(maps[part], above[part], thresholds) for part in parts])

    def _largest(
        self, maps: NDArray[Any], above: NDArray[np.bool_], thresholds: Sequence[float]
    ) -> NDArray[np.int64]:
        which, voxel = np.divmod(np.flatnonzero(above), maps.shape[1])
        values = maps[which, voxel]
        first, second = self._edges(which * self.size + self.positions[voxel])
        same_sign = (values[first] > 0) == (values[second] > 0)
        first, second = first[same_sign], second[same_sign]
        largest = np.zeros((len(thresholds), len(maps)), dtype=np.int64)
        for row, threshold in zip(largest, thresholds, strict=True):
            kept = np.abs(values) >= values.dtype.type(threshold)
            if kept.any():
                joined = kept[first] & kept[second]
                labels = components(len(values), first[joined], second[joined])[kept]
                np.maximum.at(row, which[kept], np.bincount(labels)[labels])
        return largest

    def _edges(self, nodes: NDArray[np.intp]) -> NDArray[np.intp]:
        """(2, edges): the neighbours among the ascending positions `nodes`."""
        edges = []
        for step in self.steps:
            found = np.minimum(np.searchsorted(nodes, nodes + step), len(nodes) - 1)
            source = np.flatnonzero(nodes[found] == nodes + step)
            edges.append(np.array([source, found[source]]))
        return np.hstack(edges)


def components(n: int, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.int32]:
    """The connected component of each of `n` nodes, given the two ends of each edge."""
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return np.asarray(connected_components(graph, directed=False)[1])
