"""A run's trials, from BIDS events, and selections of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.firstlevel.models import Where
from hippoage.firstlevel.regressors import Floats
from hippoage.io.cell_values import MISSING, MISSING_CODE, is_number, read_numbers


@dataclass(frozen=True, eq=False)
class Trials:
    """One entry a trial in each of ``cells`` (text, or None where missing) and ``places``."""

    cells: dict[str, list[str | None]]
    places: tuple[str, ...]
    source: str
    commas_are_decimal: bool = False
    _numbers: dict[str, Floats] = field(default_factory=dict, repr=False)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        source: str = "events",
        places: list[str] | None = None,
        *,
        commas_are_decimal: bool = False,
    ) -> Trials:
        """From columns ``onset`` and ``duration`` in seconds, and any others."""
        cells = {
            str(name): [None if gap else str(c) for c, gap in zip(column, column.isna(), strict=True)]
            for name, column in frame.items()
        }
        cells |= {name: _with_gaps(column) for name, column in cells.items() if name != "trial_type"}
        cells.setdefault("trial_type", ["trial"] * len(frame))
        places = places or [f"{source}, trial {i + 1}" for i in range(len(frame))]
        # No run lasts so long that its times have a mark for thousands.
        times = [*cells.get("onset", ()), *cells.get("duration", ())]
        trials = cls(cells, tuple(places), source, commas_are_decimal or any("," in (t or "") for t in times))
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
        """A column as numbers, NaN where missing or -999. Text is an error, unless it lies outside ``among``."""
        values = self._lenient_numbers(column)
        wrong = np.isnan(values)
        wrong[wrong] = [not _is_gap(cell) for cell in compress(self.text(column), wrong)]
        self.refuse(wrong if among is None else wrong & among, column, "Give a number, or n/a.")
        coded = [
            row for row in np.flatnonzero(values < 0) if MISSING_CODE.fullmatch(str(self.cells[column][row]))
        ]
        values = values.copy()
        values[coded] = np.nan
        return values

    def select(self, where: Where) -> NDArray[np.bool_]:
        """The trials that meet every rule."""
        chosen = np.ones(len(self), dtype=bool)
        for column, rule in where.items():
            if rule.any is not None:
                chosen &= self.is_one_of(column, rule.any)
            chosen &= ~self.is_one_of(column, rule.none_of)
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

    def is_one_of(self, column: str, values: Sequence[str | None]) -> NDArray[np.bool_]:
        """Numbers are compared as numbers, so 3 finds 3.0; and true finds TRUE. YAML's null finds both senses."""
        wanted = {None if value == "n/a" else spelling(value) for value in values}
        wanted |= {"null"} if None in values else set()
        matching = {cell for cell in set(self.text(column)) if spelling(cell) in wanted}
        same_text = np.array([cell in matching for cell in self.text(column)], dtype=bool)
        numbers = np.array([as_number(value) for value in values])
        return same_text | (self._lenient_numbers(column)[:, None] == numbers).any(axis=1)

    def _lenient_numbers(self, column: str) -> Floats:
        if column not in self._numbers:
            cells = [cell or "" for cell in self.text(column)]
            values = read_numbers(filter(None, cells), commas_are_decimal=self.commas_are_decimal)
            self._numbers[column] = np.array([values.get(cell, math.nan) for cell in cells], dtype=float)
        return self._numbers[column]


@lru_cache(maxsize=256)
def as_number(cell: str | None) -> float:
    """The finite number that a cell spells beyond doubt, else NaN."""
    return read_numbers([cell]).get(cell, math.nan) if cell else math.nan


def spelling(cell: str | None) -> str | None:
    """Programs write true and false in any case."""
    return cell.lower() if cell and cell.lower() in ("true", "false") else cell


def _is_gap(cell: str | None) -> bool:
    return cell is None or cell.casefold() in MISSING


def _with_gaps(cells: list[str | None]) -> list[str | None]:
    """Among numbers, NA and NaN are missing values. Among words, they may name a condition."""
    gaps = {cell for cell in set(cells) if cell and _is_gap(cell)}
    if gaps and all(is_number(cell) for cell in set(cells) - gaps if cell):
        return [None if cell in gaps else cell for cell in cells]
    return cells
