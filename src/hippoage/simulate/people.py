"""Who is in a simulated cohort: ages, sexes, sites and twins."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import Problems

AgeGroup = Literal["young", "ageing"]

_AGES = {"young": (22.0, 37.0), "ageing": (36.0, 90.0)}
_STREAMS = ("table", "family", "person", "site", "run")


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
