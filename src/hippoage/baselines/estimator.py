"""What every age baseline is given, what it returns, and the steps that several share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.data.visits import first_scans

if TYPE_CHECKING:
    from hippoage.data.cache import Volumes
    from hippoage.io.mask import Mask

Floats = NDArray[np.floating]
Rows = NDArray[np.integer]
Harmonise = Callable[[NDArray[np.float32], pd.DataFrame], NDArray[np.float32]]

_BLOCK_VALUES = 2**23


@dataclass(frozen=True)
class Sample:
    """One side of a fold: some rows of a cohort, seen through the training part's mask.

    ``table`` and ``groups`` hold these rows alone, numbered from 0, and ``rows`` gives their
    numbers in ``volumes``. A held-out sample's table has no ``age`` column.
    """

    volumes: Volumes
    rows: Rows
    table: pd.DataFrame
    groups: Rows
    mask: Mask
    harmonise: Harmonise | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self.volumes.channels)

    @property
    def age(self) -> NDArray[np.float64]:
        return self.table["age"].to_numpy(dtype=np.float64)

    def subset(self, which: Rows | NDArray[np.bool_] | slice) -> Sample:
        """The scans at these positions of the sample."""
        table = self.table.iloc[which].reset_index(drop=True)
        return replace(self, rows=self.rows[which], table=table, groups=self.groups[which])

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


@dataclass(frozen=True)
class Estimate:
    """A baseline's answer for one fold.

    ``predicted_age`` and each of ``scores`` have one value a held-out scan. ``map`` is
    (channels, voxels of the training mask): signed, larger where the method relies on a voxel
    more, and 0 where it does not use it. ``flags`` are sentences that the user must see.
    """

    predicted_age: Floats
    scores: Mapping[str, Floats] = field(default_factory=dict)
    map: Floats | None = None
    flags: tuple[str, ...] = ()


class Baseline(Protocol):
    """A frozen dataclass of settings that can learn age from one sample and predict another."""

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        """Fit on ``train`` alone, and predict each scan of ``test`` without regard to the rest."""
        ...


def predict_mean(train: Sample, test: Sample, flag: str | None = None) -> Estimate:
    """The training mean for everybody; ``flag`` says why a method had to fall back on it."""
    return Estimate(np.full(len(test), train.age.mean()), flags=(flag,) if flag else ())


def youngest(train: Sample, share: float, minimum: int) -> Rows:
    """Positions of the youngest ``share`` of the people (at least ``minimum``), a scan each."""
    first = first_scans(train.table)
    first = first[np.argsort(train.age[first], kind="stable")]
    return np.sort(first[: max(minimum, round(share * len(first)))])


def regress_age(train_scores: Floats, age: Floats, test_scores: Floats) -> NDArray[np.float64]:
    """Least squares of age on (scans, scores), applied to the held-out scores.

    Scores that are constant or collinear in the training part add nothing, and a missing
    score counts as the training mean.
    """
    usable = np.isfinite(train_scores).any(axis=0)
    known, unknown = (np.asarray(s[:, usable], np.float64) for s in (train_scores, test_scores))
    centre, spread = np.nanmean(known, axis=0), np.nanstd(known, axis=0)
    spread[spread <= 1e-7 * np.abs(centre)] = np.inf
    known, unknown = (np.nan_to_num((s - centre) / spread) for s in (known, unknown))
    weights = np.linalg.lstsq(known, age - age.mean(), rcond=1e-5)[0]
    return np.asarray(age.mean() + unknown @ weights, dtype=np.float64)
