"""A run's trials, from BIDS events, and selections of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.firstlevel.models import Where
from hippoage.firstlevel.regressors import Floats


@dataclass(frozen=True, eq=False)
class Trials:
    """One entry a trial in each of ``cells`` (text, or None where missing) and ``places``."""

    cells: dict[str, list[str | None]]
    places: tuple[str, ...]
    source: str
    _numbers: dict[str, Floats] = field(default_factory=dict, repr=False)

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, source: str = "events", places: list[str] | None = None
    ) -> Trials:
        """From columns ``onset`` and ``duration`` in seconds, and any others."""
        cells = {
            str(name): [None if gap else str(c) for c, gap in zip(column, column.isna(), strict=True)]
            for name, column in frame.items()
        }
        cells.setdefault("trial_type", ["trial"] * len(frame))
        places = places or [f"{source}, trial {i + 1}" for i in range(len(frame))]
        trials = cls(cells, tuple(places), source)
        trials.refuse(np.isnan(trials.numbers("onset")), "onset", "Give the seconds from the first volume.")
        if "duration" in cells:
            trials.refuse(trials.numbers("duration") < 0, "duration", "Give seconds, 0 or more.")
        return trials

    def __len__(self) -> int:
        return len(self.places)

    def text(self, column: str) -> list[str | None]:
        if column not in self.cells:
            raise InputError(
                f"{self.source} has no column {column}, only {', '.join(self.cells)}. "
                "Add it, or give models that suit this task with models=FILE.yaml."
            )
        return self.cells[column]

    def numbers(self, column: str, among: NDArray[np.bool_] | None = None) -> Floats:
        """A column as numbers, NaN where missing. Text is an error, unless it lies outside ``among``."""
        values = self._lenient_numbers(column)
        wrong = np.isnan(values) & np.array([cell is not None for cell in self.text(column)], dtype=bool)
        self.refuse(wrong if among is None else wrong & among, column, "Give a number, or n/a.")
        return values

    def select(self, where: Where) -> NDArray[np.bool_]:
        """The trials that meet every rule."""
        chosen = np.ones(len(self), dtype=bool)
        for column, rule in where.items():
            if rule.any is not None:
                chosen &= self._is_one_of(column, rule.any)
            chosen &= ~self._is_one_of(column, rule.none_of)
        for column, rule in where.items():
            if rule.min is not None:
                chosen &= self.numbers(column, chosen) >= rule.min
            if rule.max is not None:
                chosen &= self.numbers(column, chosen) <= rule.max
        return chosen

    def refuse(self, wrong: NDArray[np.bool_], column: str, remedy: str) -> None:
        """Raise an error that names the first of the ``wrong`` trials, if there are any."""
        if wrong.any():
            first, others = int(wrong.argmax()), int(wrong.sum()) - 1
            cell = self.text(column)[first]
            more = f" (and likewise in {others} more)" if others else ""
            raise InputError(f"{self.places[first]}: {column} is {cell or 'missing'}{more}. {remedy}")

    def _is_one_of(self, column: str, values: tuple[str | None, ...]) -> NDArray[np.bool_]:
        """Numbers are compared as numbers, so 3 finds 3.0."""
        wanted = {None if value == "n/a" else value for value in values}
        same_text = np.array([cell in wanted for cell in self.text(column)], dtype=bool)
        numbers = np.array([as_number(value) for value in values])
        return same_text | (self._lenient_numbers(column)[:, None] == numbers).any(axis=1)

    def _lenient_numbers(self, column: str) -> Floats:
        if column not in self._numbers:
            self._numbers[column] = np.array([as_number(cell) for cell in self.text(column)], dtype=float)
        return self._numbers[column]


def as_number(cell: str | None) -> float:
    """The finite number that a cell spells, else NaN."""
    try:
        value = float(cell or "nan")
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan
