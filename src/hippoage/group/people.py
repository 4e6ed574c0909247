"""The people analysed, who among them is related, and tests of one number a scan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hippoage.data.ids import person_of
from hippoage.errors import InputError
from hippoage.stats import Design
from hippoage.stats.columns import as_text
from hippoage.stats.linear import fit_voxels

# Unrelated people needed for any test, and on each side of a comparison.
MIN_PEOPLE = 10
MIN_PER_GROUP = 5


class Skipped(Exception):
    """An analysis that this cohort does not allow; the message says why."""


@contextmanager
def attempt(name: str, skipped: dict[str, str]) -> Iterator[None]:
    """Record under `name` why the block was skipped, if it is."""
    try:
        yield
    except Skipped as reason:
        skipped[name] = str(reason)


@dataclass(frozen=True, eq=False)
class People:
    """One row a scan. Scans of one person, or of relatives, share a value of `groups`."""

    table: pd.DataFrame
    groups: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    @property
    def persons(self) -> pd.Series:
        return self.table["participant_id"].astype(str).map(person_of)

    @property
    def n_people(self) -> int:
        return int(self.persons.nunique())

    @property
    def n_unrelated(self) -> int:
        return len(np.unique(self.groups))

    def numbers(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy(dtype=np.float64, na_value=np.nan)

    def subset(self, keep: np.ndarray) -> People:
        return People(self.table[keep].reset_index(drop=True), self.groups[keep])

    def complete(self, columns: Sequence[str]) -> np.ndarray:
        """The rows that have a value in each of `columns`."""
        return self.table[list(columns)].replace([np.inf, -np.inf], np.nan).notna().all(axis=1).to_numpy()

    def levels(self, column: str) -> dict[str, np.ndarray]:
        """The rows of each value of a column, by name."""
        if column not in self.table or self.table[column].isna().all():
            raise Skipped(f"The table has no {column}.")
        known = self.table[column].notna().to_numpy()
        names = as_text(self.table[column]).to_numpy()
        return {str(name): known & (names == name) for name in sorted(set(names[known]))}

    def age_bands(self, width_years: int) -> dict[str, np.ndarray]:
        """The rows of each band, named by completed years: ``30-39`` ends the day before 40."""
        starts = (self.numbers("age") // width_years * width_years).astype(int)
        return {f"{start}-{start + width_years - 1}": starts == start for start in np.unique(starts)}

    def sexes(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of women and of men, if there are enough of each to compare."""
        levels, nobody = self.levels("sex"), np.zeros(len(self), dtype=bool)
        female, male = levels.get("F", nobody), levels.get("M", nobody)
        counts = [self.subset(rows).n_unrelated for rows in (female, male)]
        if min(counts) < MIN_PER_GROUP:
            raise Skipped(
                f"It needs {MIN_PER_GROUP} unrelated people of each sex; "
                f"there are {counts[0]} female and {counts[1]} male."
            )
        return female, male

    def design(self, variable: np.ndarray, covariates: pd.DataFrame | np.ndarray | None = None) -> Design:
        """``outcome ~ 1 + variable + covariates``, with errors that allow for related rows."""
        if self.n_unrelated < MIN_PEOPLE:
            raise Skipped(f"It needs {MIN_PEOPLE} unrelated people; there are {self.n_unrelated}.")
        try:
            return Design.regression(variable, covariates, self.groups)
        except InputError as error:
            raise Skipped(str(error)) from None


@dataclass(frozen=True)
class Effect:
    """A coefficient, its 95% confidence interval and its two-sided test."""

    effect: float
    lower: float
    upper: float
    t: float
    df: float
    p: float


def estimate(values: np.ndarray, design: Design) -> Effect:
    """Fit `design` to one value a row. All is NaN if the covariates leave nothing to explain."""
    fit = fit_voxels(values[:, None], design)
    effect, t, df = float(fit.effect[0]), float(fit.t[0]), float(np.ravel(fit.df)[0])
    margin = float(special.stdtrit(df, 0.975)) * effect / t if t else np.nan
    return Effect(effect, effect - margin, effect + margin, t, df, float(fit.p[0]))
