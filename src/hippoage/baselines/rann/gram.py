"""Inner products between maps, from which every RANN refit is made.

Each pattern is a weighted sum of the maps, so a bootstrap or permutation needs only the maps'
Gram matrix and never touches a voxel. With fewer features than maps (parcels) the maps
themselves are the smaller object, and are used in its place.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]

_BLOCK_VALUES = 4_000_000
_RANK_TOLERANCE = 1e-11


class MapProducts:
    """The Gram matrix of ``maps`` (maps, voxels), which are held without a copy."""

    def __init__(self, maps: Floats) -> None:
        self.maps = maps
        self.mean: Floats = maps.mean(axis=0, dtype=np.float64)
        n_maps, n_voxels = maps.shape
        self._wide = n_voxels >= n_maps
        # Centred before multiplying: a large shared offset would otherwise cost the precision.
        if self._wide:
            self._gram = np.zeros((n_maps, n_maps))
            self._with_mean = np.zeros(n_maps)
            for voxels, block in self._centred_blocks():
                self._gram += block @ block.T
                self._with_mean += block @ self.mean[voxels]
        else:
            self._centred = maps - self.mean

    def _centred_blocks(self) -> Iterator[tuple[slice, Floats]]:
        step = max(256, _BLOCK_VALUES // len(self.maps))
        for start in range(0, self.maps.shape[1], step):
            voxels = slice(start, start + step)
            yield voxels, self.maps[:, voxels] - self.mean[voxels]

    def components(self, rows: Ints, counts: Floats, k: int) -> tuple[Floats, Floats]:
        """PCA of the sample that holds map ``rows[i]`` ``counts[i]`` times.

        Returns at most ``k`` squared singular values, largest first and none of them null, and
        unit-length left vectors (rows, components), each row scaled by ``sqrt(counts)``.
        """
        share, root = counts / counts.sum(), np.sqrt(counts)
        if self._wide:
            gram = self._gram[np.ix_(rows, rows)]
            centre = gram @ share
            gram += share @ centre - centre[:, None] - centre
            return _leading(gram * root * root[:, None], k)
        sample = self._centred[rows]
        sample = (sample - share @ sample) * root[:, None]
        power, right = _leading(sample.T @ sample, k)
        return power, sample @ right / np.sqrt(power)

    def between(self, weights: Any) -> Floats:
        """Inner products of the uncentred sums ``weights @ maps``; ``weights`` may be sparse."""
        total = np.asarray(weights.sum(axis=1)).ravel()
        if not self._wide:
            sums = weights @ self._centred + np.outer(total, self.mean)
            return np.asarray(sums @ sums.T)
        cross = np.outer(weights @ self._with_mean, total)
        offset = np.outer(total, total) * (self.mean @ self.mean)
        return np.asarray(weights @ (weights @ self._gram).T + cross + cross.T + offset)

    def combine(self, weights: Floats) -> Floats:
        """``weights @ maps`` in double precision, for ``weights`` of shape (patterns, maps)."""
        patterns = np.outer(weights.sum(axis=1), self.mean)
        for voxels, block in self._centred_blocks():
            patterns[:, voxels] += weights @ block
        return patterns

    def spread(self, weights: Floats) -> Floats:
        """SD (ddof 1) of ``weights @ maps`` over replicates, without holding the replicates.

        ``weights`` is (patterns, replicates, maps); the result is (patterns, voxels).
        """
        deviations = (weights - weights.mean(axis=1, keepdims=True)) / np.sqrt(weights.shape[1] - 1)
        totals = deviations.sum(axis=2)
        precision = np.result_type(self.maps.dtype, np.float32)
        deviations = deviations.astype(precision)
        sd = np.empty((len(weights), self.maps.shape[1]))
        for voxels, block in self._centred_blocks():
            block = block.astype(precision, copy=False)
            for pattern, (deviation, total) in enumerate(zip(deviations, totals, strict=True)):
                values = deviation @ block + np.outer(total, self.mean[voxels])
                sd[pattern, voxels] = np.sqrt(np.einsum("rv,rv->v", values, values))
        return sd


def _leading(symmetric: Floats, k: int) -> tuple[Floats, Floats]:
    size = len(symmetric)
    # LAPACK's solver for part of a spectrum pays only when that part is small.
    if 8 * k < size:
        values, vectors = linalg.eigh(symmetric, subset_by_index=(size - k, size - 1))
    else:
        values, vectors = linalg.eigh(symmetric, driver="evd")
    values, vectors = values[::-1][:k], vectors[:, ::-1][:, :k]
    keep = values > max(values[0], 0) * _RANK_TOLERANCE
    return values[keep], vectors[:, keep]
