"""The stored evidences of a group of people, served a few voxels at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hippoage.firstlevel.evidence_store import StoredEvidence
from hippoage.firstlevel.models import ModelSpace
from hippoage.firstlevel.regressors import Floats
from hippoage.io.mask import Mask

_CHUNK_VALUES = 1 << 23
_MIN_VOXELS = 64


@dataclass(frozen=True, eq=False)
class GroupEvidence:
    """``mask`` holds the voxels that everyone has."""

    people: Sequence[StoredEvidence]
    mask: Mask
    _own_voxels: list[NDArray[np.uint8]]
    """For each person, one bit for each of their own voxels: whether it is in ``mask``."""

    @classmethod
    def of(cls, people: Sequence[StoredEvidence]) -> GroupEvidence:
        """The people must be on one grid."""
        grid = people[0].mask().grid
        packed = [np.packbits(person.mask().inside) for person in people]

        def unpack(bits: NDArray[np.uint8]) -> NDArray[np.bool_]:
            return np.unpackbits(bits, count=int(np.prod(grid.shape))).view(bool)

        shared = unpack(np.bitwise_and.reduce(packed))
        own = [np.packbits(shared[unpack(bits)]) for bits in packed]
        return cls(people, Mask(grid, shared.reshape(grid.shape)), own)

    def chunks(self, space: ModelSpace, sides: Sequence[str]) -> Iterator[Floats]:
        """The log evidence (people, sides, some voxels) of models or families, in the mask's order."""
        models, total = space.needed_by(*sides), self.mask.n_voxels
        step = max(_MIN_VOXELS, _CHUNK_VALUES // (len(self.people) * len(sides)))
        for start in range(0, total, step):
            chunk = np.empty((len(self.people), len(sides), min(step, total - start)))
            for values, person, bits in zip(chunk, self.people, self._own_voxels, strict=True):
                voxels = np.flatnonzero(np.unpackbits(bits).view(bool))[start : start + step]
                evidence = dict(zip(models, person.read(models, voxels), strict=True))
                values[:] = [space.evidence_of(side, evidence) for side in sides]
            yield chunk
