"""What two tables have in common: scans, known by their voxels, and people, known by their ids."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hippoage.data.cache import Volumes
from hippoage.data.ids import person_of


def shared_scans(volumes: Volumes, fingerprints: Collection[str]) -> np.ndarray:
    """For each scan, whether the image of any of its channels is among `fingerprints`."""
    return np.array([any(mark in fingerprints for mark in scan) for scan in volumes.fingerprints], dtype=bool)


def shared_people(table: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    """For each row of `table`, whether its id or its family's id is in `other`."""
    shared = table["participant_id"].map(person_of).isin(other["participant_id"].map(person_of))
    if "family_id" in table and "family_id" in other:
        shared |= table["family_id"].isin(other["family_id"].dropna())
    return shared.to_numpy(dtype=bool)
