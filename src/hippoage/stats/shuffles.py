"""Which rearrangements of the rows leave the null distribution unchanged."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.stats.design import Design

# Shuffling has little power once this share of the tested variable can never move.
_IMMOVABLE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Shuffles:
    """The rearrangements that a design allows.

    Either whole families change sign (`flips`), or they trade places with families of the same
    make-up, people trade places within a family, and scans within a person.

    Attributes:
        units: (levels, rows) the family, the person, ..., and last the row itself.
        kinds: (levels, rows) the make-up of that unit; only equal kinds trade places.
    """

    units: NDArray[np.intp]
    kinds: NDArray[np.intp]
    flips: bool

    @classmethod
    def of(cls, design: Design) -> Shuffles:
        """Shuffle, unless a mean is tested, spreads may differ, or the variable follows the families' make-up."""
        outer = [] if design.nesting is None else list(design.nesting.T)
        units = _within_parents([*outer, np.arange(len(design))])
        kinds = _kinds(units)
        place = _within_parents(list(kinds))[-1]
        fixed = np.bincount(place, design.basis[:, 0]) ** 2 / np.bincount(place)
        exchangeable = design.has_intercept and design.equal_variance
        return cls(units, kinds, not exchangeable or fixed.sum() > _IMMOVABLE_SHARE)

    @property
    def n_families(self) -> int:
        """The number of units that flip sign."""
        return int(self.units[0].max()) + 1

    def is_exhaustive(self, wanted: int) -> bool:
        """Whether `wanted` draws would cover every pattern of signs."""
        return self.flips and self.n_families <= math.log2(wanted + 1)

    def count(self, wanted: int) -> int:
        """How many rearrangements are made when `wanted` are asked for."""
        return 2**self.n_families - 1 if self.is_exhaustive(wanted) else wanted

    def draw(
        self, numbers: range, wanted: int, rng: np.random.Generator
    ) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Row orders and signs, each (draws, rows). The draws do not depend on the batching."""
        shape = (len(numbers), self.units.shape[1])
        if not self.flips:
            return self._orders(len(numbers), rng), np.ones(shape)
        if self.is_exhaustive(wanted):
            flipped = (np.array(numbers)[:, None] + 1) >> np.arange(self.n_families) & 1
        else:
            flipped = rng.random((len(numbers), self.n_families)) < 0.5
        return np.broadcast_to(np.arange(shape[1]), shape), 1.0 - 2.0 * flipped[:, self.units[0]]

    def smallest_p(self, tested: NDArray[np.float64], two_sided: bool) -> float:
        """About the share of rearrangements that give `tested` back, or its mirror image."""
        if self.flips:
            return float((1 + two_sided) * 0.5**self.n_families)
        rng, centred = np.random.default_rng(0), tested - tested.mean()
        draws = max(1, 2**16 // len(tested))
        likeness = centred[self._orders(draws, rng)] @ centred / (centred @ centred)
        return float(((np.abs(likeness) if two_sided else likeness) > 1 - 1e-9).mean())

    def _orders(self, draws: int, rng: np.random.Generator) -> NDArray[np.intp]:
        # Sorting by (kind, random rank) at each level lines like up with like.
        levels, n = self.units.shape
        ranks = rng.random((draws, levels, n))
        fixed: list[NDArray[Any]] = []
        drawn: list[NDArray[Any]] = []
        for level in range(levels):
            fixed += [self.kinds[level], self.units[level]]
            drawn += [np.tile(self.kinds[level], (draws, 1)), ranks[:, level, self.units[level]]]
        orders = np.empty((draws, n), dtype=np.intp)
        orders[:, np.lexsort(fixed[::-1])] = np.lexsort(drawn[::-1])
        return orders


def _within_parents(levels: list[NDArray[np.intp]]) -> NDArray[np.intp]:
    """Recode each level so that equal codes also share every level above."""
    codes = [pd.factorize(levels[0])[0]]
    for level in levels[1:]:
        codes.append(pd.factorize(codes[-1] * (level.max() + 1) + level)[0])
    return np.array(codes)


def _kinds(units: NDArray[np.intp]) -> NDArray[np.intp]:
    """Two units are of one kind when they hold the same numbers of each kind of member."""
    kinds = np.zeros_like(units)
    for level in reversed(range(len(units) - 1)):
        members: list[Counter[int]] = [Counter() for _ in range(units[level].max() + 1)]
        for unit, kind in zip(units[level].tolist(), kinds[level + 1].tolist(), strict=True):
            members[unit][kind] += 1
        seen: dict[frozenset[tuple[int, int]], int] = {}
        codes = [seen.setdefault(frozenset(held.items()), len(seen)) for held in members]
        kinds[level] = np.array(codes)[units[level]]
    return kinds
