"""One cohort, ready for deriving a signature or for testing one."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippoage.baselines.signature.longitudinal import log_determinant
from hippoage.baselines.signature.regions import Floats
from hippoage.data.cache import Volumes
from hippoage.errors import InputError
from hippoage.io.mask import Mask


@dataclass(frozen=True, kw_only=True)
class SignatureCohort:
    """``people`` (``participant_id``, ``person``, ``family_id``, ``group``, ``outcome``, ``scale``),
    ``covariates`` and ``volumes`` agree row for row. ``parent`` names the cohort that this is a part of.
    """

    name: str
    people: pd.DataFrame
    covariates: pd.DataFrame
    volumes: Volumes
    visits: pd.DataFrame | None = None
    longitudinal: bool = False
    determinants: bool = False
    parent: str | None = None

    def __len__(self) -> int:
        return len(self.people)

    def part(self, name: str, rows: np.ndarray) -> "SignatureCohort":
        return replace(
            self,
            name=f"{name}_2" if name == self.name.casefold() else name,
            parent=self.name,
            people=self.people.iloc[rows].reset_index(drop=True),
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
            volumes=self.volumes.subset(rows),
        )

    def overlaps(self, other: "SignatureCohort") -> bool:
        return self.name in (other.name, other.parent) or self.parent == other.name

    def measured(self) -> Mask:
        """The voxels where everyone has a value. A determinant of 0 in everyone is background."""
        return self.brain() if self.determinants else self.volumes.finite(range(len(self)))

    def brain(self) -> Mask:
        """The measured voxels that are not background."""
        rows = range(len(self))
        return Mask(self.volumes.grid, self.volumes.brain(rows).inside & self.volumes.finite(rows).inside)

    def maps(self, mask: Mask) -> Floats:
        """(people, voxels); longitudinal maps come as log-Jacobians over two years."""
        maps = self.volumes.matrix(range(len(self)), mask)[:, 0]
        if not self.longitudinal or not mask.n_voxels:
            return maps
        for values, person in zip(maps, self.people.itertuples(), strict=True):
            source = f"{self.name}, {person.participant_id}"
            if self.determinants:
                values[:] = log_determinant(values, source)
            elif values.min() >= 0 and values.any() and abs(np.median(values[values > 0]) - 1) < 0.3:
                raise InputError(
                    f"{source}: the map lies around 1, so it is no logarithm. Set jacobian=determinant."
                )
            values *= person.scale
        return maps
