"""Means of maps that pass through one at a time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hippoage.group.people import People


class Means:
    """Running means of the maps in each stratum, in which each person counts once."""

    def __init__(self, people: People, strata: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> None:
        self._weights = {name: _weights(people, rows) for name, rows in strata.items()}
        self._sums = {name: np.zeros(shape) for name in strata}

    def add(self, row: int, data: np.ndarray) -> None:
        """Count the map of one row of the people."""
        for name, weights in self._weights.items():
            if weights[row]:
                self._sums[name] += weights[row] * data

    def result(self) -> dict[str, np.ndarray]:
        """Each stratum's mean, once every row has been added."""
        return {name: total.astype(np.float32) for name, total in self._sums.items()}


def _weights(people: People, rows: np.ndarray) -> np.ndarray:
    ids = people.persons[rows]
    weights = np.zeros(len(people))
    weights[rows] = 1 / (ids.map(ids.value_counts()).to_numpy(dtype=np.float64) * ids.nunique())
    return weights
