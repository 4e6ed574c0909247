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
        self,
        which: NDArray[np.intp],
        voxel: NDArray[np.intp],
        t: NDArray[Any],
        thresholds: Sequence[float],
        n: int,
    ) -> NDArray[np.int64]:
        """(thresholds, `n` maps): the largest cluster of one sign with ``|t| >= threshold``.

        The maps are given sparsely: map `which` has the value `t` at `voxel`.
        """
        nodes = which * self.size + self.positions[voxel]
        order = np.argsort(nodes)
        which, t = which[order], t[order]
        first, second = self._edges(nodes[order])
        weaker_end = np.where(t[first] * t[second] > 0, np.minimum(np.abs(t[first]), np.abs(t[second])), 0)
        largest = np.zeros((len(thresholds), n), dtype=np.int64)
        for row, threshold in zip(largest, thresholds, strict=True):
            if (kept := np.abs(t) >= threshold).any():
                joined = weaker_end >= threshold
                labels = components(len(t), first[joined], second[joined])[kept]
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
