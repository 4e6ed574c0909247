"""A cohort: who was scanned, how old they were, and where the images are."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems
from hippoage.io.atomic import safe_name
from hippoage.io.tables import Table, read_table

__all__ = ["Cohort", "CohortSource", "read_cohort"]


@dataclass(frozen=True, eq=False)
class Cohort:
    """One row a scan."""

    table: pd.DataFrame
    channels: tuple[str, ...]
    images: tuple[tuple[Path, ...], ...]
    excluded: pd.DataFrame
    raw: Table
    rows: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def path(self) -> Path:
        return self.raw.path

    def where(self, row: int) -> str:
        return f"{self.raw.where(self.rows[row])} ({self.table.participant_id[row]})"

    def paths(self, column: str) -> list[Path | None]:
        paths = self.raw.paths(column)
        return [paths[row] for row in self.rows]

    def subset(self, rows: ArrayLike) -> Cohort:
        kept = np.arange(len(self))[np.asarray(rows)]
        table = self.table.iloc[kept].reset_index(drop=True)
        images = tuple(self.images[row] for row in kept)
        return replace(self, table=table, images=images, rows=self.rows[kept])

    @property
    def groups(self) -> NDArray[np.int64]:
        keys = self.table.participant_id
        if "family_id" in self.table:
            keys = ("family " + self.table.family_id).fillna(keys)
        return pd.factorize(keys, sort=True)[0]

    @property
    def scan_names(self) -> tuple[str, ...]:
        ids = self.table.participant_id
        visits = ids.groupby(ids).cumcount()
        return tuple(safe_name(f"{i}_{n}" if n else i) for i, n in zip(ids, visits, strict=True))


def read_cohort(
    source: CohortSource | Path | str,
    *,
    need_age: bool = True,
    need_images: bool = True,
    problems: Problems | None = None,
) -> Cohort:
    """Read a cohort table."""
    if not isinstance(source, CohortSource):
        source = CohortSource(table=Path(source))
    if source.table is None:
        raise InputError("No cohort table was given. Set data.table=participants.tsv.")
    raw = read_table(source.table)
    columns = [c for c in raw.frame if c == "image" or c.startswith("image_")]
    table = raw.typed().drop(columns=columns)
    table["age"] = raw.numbers("age") if "age" in table else np.nan
    paths = [raw.paths(column) for column in columns]
    images = tuple(tuple(Path(os.fspath(p[row] or "")) for p in paths) for row in range(len(raw)))
    channels = tuple(column.removeprefix("image_") for column in columns)
    excluded = pd.DataFrame(columns=["participant_id", "row", "reason"])
    return Cohort(table, channels, images, excluded, raw, np.arange(len(raw)))
