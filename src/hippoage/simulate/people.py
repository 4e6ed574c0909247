"""Who is in a simulated cohort: ages, sexes, sites, twins, patients and visits."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import Problems

AgeGroup = Literal["young", "ageing"]

_AGES = {"young": (22.0, 37.0), "ageing": (36.0, 90.0)}
_STREAMS = ("table", "family", "person", "site", "run", "clinic")
_EXCESS_SPREAD = 0.4  # The SD of the patients' excess, as a share of its mean.


@dataclass(frozen=True, kw_only=True)
class Population:
    """The recipe for a cohort, and the source of all its random numbers."""

    n: int = 150
    cohort: AgeGroup = "ageing"
    seed: int = 0
    twins: float = 0.3
    sites: int = 3
    id_format: str = "sub-{letter}{number:04d}"

    def __post_init__(self) -> None:
        problems = Problems()
        if self.n < 1 or self.sites < 1:
            problems.add(f"n is {self.n} and sites is {self.sites}. Both must be 1 or more.")
        if self.cohort not in _AGES:
            problems.add(f'cohort is "{self.cohort}". Choose young or ageing.')
        if not 0 <= self.twins <= 1:
            problems.add(f"twins is {self.twins:g}. Give a share of the people, from 0 to 1.")
        if self.seed < 0:
            problems.add(f"seed is {self.seed}. Give 0 or more.")
        problems.raise_if_any()

    def rng(self, stream: str, index: int = 0, repeat: int = 0) -> np.random.Generator:
        """Independent numbers for one purpose. Young and ageing cohorts never share any."""
        group = list(_AGES).index(self.cohort)
        return np.random.default_rng([self.seed, group, _STREAMS.index(stream), index, repeat])

    def families(self) -> list[int]:
        """Each person's family, counted from 0; twins are adjacent."""
        pairs = min(round(self.n * self.twins / 2), self.n // 2)
        sizes = self.rng("table").permutation([2] * pairs + [1] * (self.n - 2 * pairs))
        return [int(family) for family in np.repeat(np.arange(len(sizes)), sizes)]

    def table(self) -> pd.DataFrame:
        """One row a person. Twins share age, sex and site; these are otherwise independent."""
        family = np.array(self.families())
        count, rng, letter = family.max() + 1, self.rng("table", 1), self.cohort[0].upper()
        return pd.DataFrame(
            {
                "participant_id": [self.id_format.format(letter=letter, number=i + 1) for i in range(self.n)],
                "age": rng.uniform(*_AGES[self.cohort], count).round(1)[family],
                "sex": rng.permutation(np.resize(["F", "M"], count))[family],
                "site": rng.permutation([f"site{i % self.sites + 1}" for i in range(count)])[family],
                "family_id": [f"fam-{letter}{i + 1:04d}" for i in family],
                "simulated": "yes",
            }
        )


@dataclass(frozen=True, kw_only=True)
class Clinic:
    """Who is a patient, how often people are scanned, and how old their brains look. `simulate_fc` explains the fields."""

    patients: float = 0.0
    excess_years: float = 5.0
    excess_per_year: float = 0.0
    age_imbalance: float = 0.0
    site_imbalance: float = 0.0
    site_years: float = 0.0
    visits: int = 1
    interval_years: float = 2.0

    def __post_init__(self) -> None:
        problems = Problems()
        if not 0 <= self.patients <= 1:
            problems.add(f"patients is {self.patients:g}. Give a share of the people, from 0 to 1.")
        if not (1 <= self.visits <= 20 and 0 <= self.interval_years <= 10):
            problems.add("Give 1 to 20 visits, and an interval_years of 0 to 10.")
        for key, value in vars(self).items():
            if not abs(value) <= 50:
                problems.add(f"{key} is {value:g}. Give a number from -50 to 50.")
            elif value != getattr(Clinic, key):
                if not self.patients and (key.startswith("excess") or key.endswith("imbalance")):
                    problems.add(f"{key} does not apply without patients. Give a share, as in patients=0.4.")
                if key in ("excess_per_year", "interval_years") and self.visits == 1:
                    problems.add(f"{key} does not apply to a single visit. Give visits=2 or more.")
        problems.raise_if_any()

    def scans(self, population: Population) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row a scan: the table that a study would have, and the hidden `person`, `visit` and added years."""
        people, n, rng = population.table(), population.n, population.rng("clinic")
        site = people["site"].str.removeprefix("site").astype(int).to_numpy()
        place = (2 * site - population.sites - 1) / max(1, population.sites - 1)
        age_z = (people["age"] - people["age"].mean()) / max(people["age"].std(ddof=0), 1)
        # The largest sums of log-odds and Gumbel noise are a weighted draw without replacement.
        odds = self.age_imbalance * age_z + self.site_imbalance * place + rng.gumbel(size=n)
        ill = (odds.rank(ascending=False) <= round(self.patients * n)).to_numpy()
        burden, noise = rng.standard_normal((2, n))
        if ill.any():
            burden -= burden[ill].mean()
            people["group"] = np.where(ill, "patient", "control")
            people["severity"] = np.where(ill, 20 + 4 * burden + 3 * noise, np.nan).round(1)
        person, visit = np.divmod(np.arange(n * self.visits), self.visits)
        table, years = people.iloc[person].reset_index(drop=True), visit * self.interval_years
        table["age"] = (table["age"] + years).round(2)
        if self.visits > 1:
            table.insert(1, "session_id", [f"ses-{number + 1}" for number in visit])
        excess = self.excess_years * (1 + _EXCESS_SPREAD * burden[person]) + self.excess_per_year * years
        added = {
            "excess_years": np.where(ill[person], excess, 0),
            "site_years": self.site_years * place[person] + 0,
        }
        return table, pd.DataFrame({"person": person, "visit": visit, **added})
