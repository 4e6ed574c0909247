"""A cohort with its cached volumes and what is to be predicted, and the samples of it that estimators see."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.data.cache import Volumes
from hippoage.data.cohort import Cohort
from hippoage.data.splits import Fold, Roles, calibration_size, set_aside
from hippoage.data.target import Target
from hippoage.io.mask import Mask

_BLOCK_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Scans:
    """A cohort with its volumes, row for row, and the column that models predict."""

    cohort: Cohort
    volumes: Volumes
    target: Target = field(default_factory=Target)

    @cached_property
    def values(self) -> np.ndarray:
        """Each row's target: a number, or the position of its label."""
        return self.target.values(self.cohort)

    def subset(self, rows: np.ndarray) -> "Scans":
        return Scans(self.cohort.subset(rows), self.volumes.subset(rows), self.target)

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """`rows` in an order that does not depend on the table's."""
        ids, marks = self.cohort.table["participant_id"].tolist(), self.volumes.fingerprints
        return np.array(sorted(rows, key=lambda row: (ids[row], marks[row])), dtype=np.int64)

    def one_a_person(self, rows: np.ndarray) -> np.ndarray:
        """`rows`, in their order, with one scan of each person: by its hash, so that no visit is favoured."""
        people, marks = self.cohort.people, self.volumes.fingerprints
        chosen = {people[row]: row for row in sorted(rows, key=lambda row: marks[row])}
        return rows[np.isin(rows, list(chosen.values()))]

    def roles(self, fold: Fold, *, seed: int, validation: float, calibration: float) -> Roles:
        """Set these shares of a fold's training part aside, in whole families spread over the target's range."""
        table, groups = self.target.strata(self.cohort), self.cohort.groups
        train, rng = self.in_order(fold.train), np.random.default_rng([seed, fold.index + 1])
        people = self.one_a_person(train)
        # Labels get no interval.
        count = calibration_size(len(people), 0 if self.target.labels else calibration)
        aside = np.isin(groups[train], groups[set_aside(table, groups, people, count, rng)[1]])
        count = max(1, round(validation * len(train))) if validation else 0
        fit, choosing = set_aside(table, groups, train[~aside], count, rng)
        return Roles(fit, choosing, train[aside], self.in_order(fold.test))


@dataclass(frozen=True)
class Sample:
    """Some scans of a cohort, seen through the mask of the training part.

    Attributes:
        volumes: The whole cohort's volumes.
        rows: The numbers of these scans in `volumes`.
        table: These scans' rows of the cohort, numbered from 0. A held-out sample's has no age and no target.
        groups: A number for each scan, shared by a person's scans and their family.
        mask: The voxels that `matrix` and `blocks` give.
        harmonise: A function of a block and its rows of `table`, which each block passes through.
        values: The target of each scan, where that is not `age`.
    """

    volumes: Volumes
    rows: NDArray[np.integer]
    table: pd.DataFrame
    groups: NDArray[np.integer]
    mask: Mask
    harmonise: Callable[[NDArray[np.float32], pd.DataFrame], NDArray[np.float32]] | None = None
    values: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self.volumes.channels)

    @property
    def age(self) -> NDArray[np.float64]:
        return self.table["age"].to_numpy(dtype=np.float64)

    @property
    def target(self) -> NDArray[np.float64]:
        """What is to be learnt, one value a scan: the age in years, unless ``target=`` names another column."""
        return self.age if self.values is None else self.values

    def subset(self, which: NDArray[np.integer] | NDArray[np.bool_] | slice) -> "Sample":
        """The scans at these positions of the sample."""
        table = self.table.iloc[which].reset_index(drop=True)
        values = None if self.values is None else self.values[which]
        return replace(self, rows=self.rows[which], table=table, groups=self.groups[which], values=values)

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        """The rows of `matrix` in order, about 32 MB at a time."""
        step = max(1, _BLOCK_VALUES // max(1, len(self.channels) * self.mask.n_voxels))
        for start in range(0, len(self), step):
            part = slice(start, start + step)
            block = self.volumes.matrix(self.rows[part], self.mask)
            yield self.harmonise(block, self.table.iloc[part]) if self.harmonise else block

    def matrix(self) -> NDArray[np.float32]:
        """A fresh (scans, channels, voxels) array, which the caller may overwrite."""
        values = np.empty((len(self), len(self.channels), self.mask.n_voxels), dtype=np.float32)
        start = 0
        for block in self.blocks():
            values[start : start + len(block)] = block
            start += len(block)
        return values
