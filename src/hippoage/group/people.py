"""The people analysed, who among them is related, how they are tested, and their mean maps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippoage.data.ids import person_of
from hippoage.errors import InputError
from hippoage.stats import Design
from hippoage.stats.columns import as_text, is_factor, is_site, may_be_codes
from hippoage.stats.repeated import holds_out_sites

# Unrelated people needed for any test, and on each side of a comparison.
MIN_PEOPLE = 10
MIN_PER_GROUP = 5
_PEOPLE_FOR_A_SLOPE = 20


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
    """The scans analysed, and how they are tested.

    Attributes:
        table: One row a scan.
        groups: (scans,) labels that the scans of one person, or of relatives, share.
        safe: Whether tests allow for unequal variances, skew, site and fold. If not, they are the published ones.
    """

    table: pd.DataFrame
    groups: np.ndarray
    safe: bool = True

    def __len__(self) -> int:
        return len(self.table)

    @property
    def persons(self) -> pd.Series:
        """Each scan's person, spelt alike at every visit."""
        return self.table["participant_id"].astype(str).map(person_of)

    @property
    def n_people(self) -> int:
        """The number of people, however often each was scanned."""
        return int(self.persons.nunique())

    @property
    def n_unrelated(self) -> int:
        """The number of families, in which an unrelated person counts as one."""
        return len(np.unique(self.groups))

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, with NaN where it has no value."""
        return self.table[column].to_numpy(dtype=np.float64, na_value=np.nan)

    def subset(self, keep: np.ndarray) -> People:
        """The scans where `keep` is true."""
        return replace(self, table=self.table[keep].reset_index(drop=True), groups=self.groups[keep])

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

    @property
    def site_columns(self) -> list[str]:
        """The columns that name a site or a scanner and vary, and that safe tests therefore adjust for."""
        named = [str(name) for name, column in self.table.items() if self.safe and is_site(column)]
        return [name for name in named if 1 < self.table[name].nunique() <= len(self) / 2]

    @property
    def sites_held_out(self) -> bool:
        """Whether each site was predicted by one fold's model."""
        return holds_out_sites(self.table.get("fold"), self.table.get("site"))

    def categories(self, columns: Sequence[str]) -> pd.DataFrame:
        """`columns` as text, in which having no value is a category of its own."""
        return pd.DataFrame({name: as_text(self.table[name]) for name in columns}, self.table.index).fillna(
            ""
        )

    def adjusted_for(self, adjust_for: Sequence[str] = (), *, tested: str = "") -> list[str]:
        """The columns that a test of the column `tested` adjusts for: age, `adjust_for`, and if safe site and fold.

        Groups are seldom spread evenly over sites, and each fold's model has an offset of its own.
        """
        age = ["age"] * bool("age" in self.table and self.table["age"].notna().all())
        sites = [] if tested in self.site_columns else self.site_columns
        names = dict.fromkeys([*age, *adjust_for, *sites, *["fold"] * self.safe])
        varying = (
            name for name in names if name in self.table and self.table[name].nunique(dropna=False) > 1
        )
        return [name for name in varying if name != tested]

    def is_coded(self, name: str) -> bool:
        """Whether a covariate enters as categories, and not as a slope."""
        column = self.table[name]
        return is_factor(column) or (self.safe and (is_site(column) or may_be_codes(column)))

    def nuisance(self, adjust_for: Sequence[str] = (), *, tested: str = "") -> pd.DataFrame:
        """The columns of `adjusted_for`, as the covariates of a design.

        Predictions level off at both ends of the trained ages. The published parabola cannot follow that, and what it
        missed would pass for a difference between groups of unlike age. So safe tests use a natural cubic spline,
        and give each large site its own slope.
        """
        names = self.adjusted_for(adjust_for, tested=tested)
        terms = self.categories(list(filter(self.is_coded, names)))
        terms = terms.assign(**{name: self.numbers(name) for name in names if name not in terms})
        if "age" not in names:
            return terms
        age = self.numbers("age")
        if not self.safe:
            return terms.assign(**{"age squared": (age - age.mean()) ** 2})
        sites = self.levels("site").values() if "site" in names else ()
        large = [rows for rows in sites if len(np.unique(self.groups[rows])) >= _PEOPLE_FOR_A_SLOPE]
        curve = {f"age bend {index}": bend for index, bend in enumerate(self.bends(age).T)}
        return terms.assign(
            **curve, **{f"age at site {index}": rows * age for index, rows in enumerate(large)}
        )

    def bends(self, age: np.ndarray) -> np.ndarray:
        """The columns that turn a line into a natural cubic spline, at `age`, with knots that suit these people."""
        # Fewer than five knots cannot follow a curve that levels off at both ends.
        count = int(np.clip(self.n_unrelated // 12 + 2, 3, 6))
        knots = np.unique(np.quantile(self.numbers("age"), np.linspace(0.05, 0.95, count)))
        cubes = np.maximum(age[:, None] - knots, 0) ** 3
        pieces = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.asarray(pieces[:, :-1] - pieces[:, -1:])

    def design(self, variable: np.ndarray, covariates: pd.DataFrame | np.ndarray | None = None) -> Design:
        """``outcome ~ 1 + variable + covariates``, with errors that allow for related rows.

        Raises:
            Skipped: If people are too few, or the covariates determine the variable.
        """
        if self.n_unrelated < MIN_PEOPLE:
            raise Skipped(f"It needs {MIN_PEOPLE} unrelated people; there are {self.n_unrelated}.")
        try:
            return Design.regression(variable, covariates, self.groups, equal_variance=not self.safe)
        except InputError as error:
            names = ", ".join(name for name in getattr(covariates, "columns", ()) if name in self.table)
            raise Skipped(f"{error} The covariates are {names}." if names else str(error)) from None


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
