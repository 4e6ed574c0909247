"""The one reader and the one writer of tables."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io.atomic import write_text


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose cells are all text, or missing."""

    path: Path
    frame: pd.DataFrame

    def __len__(self) -> int:
        return len(self.frame)

    def where(self, row: int) -> str:
        return f"{self.path.name}, row {row + 2}"

    def find(self, *names: str) -> str | None:
        known = {column.lower(): column for column in self.frame}
        return next((known[name.lower()] for name in names if name.lower() in known), None)

    def numbers(self, column: str) -> NDArray[np.float64]:
        try:
            return np.array(self.frame[column].astype(float))
        except (ValueError, KeyError) as error:
            raise InputError(f"{self.path.name}: {column} is not a column of numbers.") from error

    def paths(self, column: str) -> list[Path | None]:
        return [
            Path(os.path.abspath(self.path.parent / cell)) if isinstance(cell, str) else None
            for cell in self.frame[column]
        ]

    def typed(self) -> pd.DataFrame:
        frame = self.frame.copy()
        for column in frame:
            if not column.endswith("_id") and column != "site":
                try:
                    frame[column] = pd.to_numeric(frame[column])
                except ValueError:
                    continue
        return frame


def read_table(path: Path | str) -> Table:
    """Read a table."""
    path = Path(os.path.abspath(path))
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    return Table(path, pd.read_csv(path, sep="," if path.suffix == ".csv" else "\t", dtype=str))


def write_table(path: Path | str, frame: pd.DataFrame) -> None:
    """Write a TSV."""
    write_text(Path(path), frame.to_csv(sep="\t", index=False, na_rep="n/a"))
