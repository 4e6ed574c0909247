"""What two tables have in common: scans, known by their voxels, and people, known by their ids."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from hippoage.data.cache import Volumes
from hippoage.data.ids import match_people, person_of


def shared_scans(volumes: Volumes, fingerprints: Collection[str]) -> np.ndarray:
    """For each scan, whether the image of any of its channels is among `fingerprints`."""
    return np.array([any(mark in fingerprints for mark in scan) for scan in volumes.fingerprints], dtype=bool)


def shared_people(table: pd.DataFrame, other: pd.DataFrame, *, same_study: bool = False) -> np.ndarray:
    """For each row of `table`, whether its id or its family's id is in `other`."""
    return np.array([bool(rows) for rows in related_rows(table, other, same_study=same_study)], dtype=bool)


def related_rows(table: pd.DataFrame, other: pd.DataFrame, *, same_study: bool) -> list[list[int]]:
    """For each row of `table`, the positions in `other` of that person and their family.

    ``1`` is ``sub-001`` anywhere, but ``12`` is ``IXI012`` only within one study.
    """
    related: list[list[int]] = [[] for _ in range(len(table))]
    for column in (name for name in ("participant_id", "family_id") if name in table and name in other):
        ours, theirs = (each[column].reset_index(drop=True).dropna().astype(str) for each in (table, other))
        for row, found in zip(ours.index, match_people(list(ours), list(theirs)), strict=True):
            if found and (same_study or _letters(ours[row]) == _letters(theirs.iloc[found[0]])):
                related[row] += list(theirs.index[found])
    return related


def named_alike(table: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether the ids of two tables could be of one study: some differ in their digits alone."""
    return not set(map(_letters, table["participant_id"])).isdisjoint(map(_letters, other["participant_id"]))


def example_ids(table: pd.DataFrame, other: pd.DataFrame) -> str:
    return (
        f'ids such as "{table["participant_id"].iloc[0]}" here, and "{other["participant_id"].iloc[0]}" there'
    )


def _letters(participant_id: str) -> str:
    return re.sub(r"[\W\d_]", "", person_of(participant_id)).casefold()
