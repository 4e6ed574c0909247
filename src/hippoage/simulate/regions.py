"""The planted truth: regions whose connectivity follows age, and one that does not."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import Problems
from hippoage.io.atomic import safe_name, write_json
from hippoage.io.images import write_volume
from hippoage.io.tables import write_table
from hippoage.simulate.anatomy import Anatomy, Point
from hippoage.simulate.people import Clinic, Population

Trend = Literal["rises", "falls", "bends", "decoy"]

# Fisher z at a region's centre: at age 55, linear and quadratic terms in (age - 55) / 35,
# and the standard deviation between people of one age.
CURVES = {
    "rises": (0.20, 0.18, 0.0, 0.02),
    "falls": (0.45, -0.18, 0.0, 0.02),
    "bends": (0.35, 0.0, -0.22, 0.02),
    "decoy": (0.45, 0.0, 0.0, 0.12),
}
TWIN_LIKENESS = 0.8
"""The correlation between twins of everything that varies from person to person."""


@dataclass(frozen=True)
class Region:
    """A Gaussian patch of connectivity.

    Args:
        name: Names its mask in ``truth/`` and its column in ``strengths.tsv``.
        trend: How its strength follows age: ``rises``, ``falls``, ``bends``, or not at all (``decoy``).
        centre_mm: MNI coordinates.
        radius_mm: The distance at which it has fallen to half strength.
    """

    name: str
    trend: Trend
    centre_mm: Point
    radius_mm: float = 14.0


DEFAULT_REGIONS = (
    Region("rises", "rises", (-38.0, 26.0, 28.0)),
    Region("falls", "falls", (2.0, -58.0, 32.0)),
    Region("bends", "bends", (50.0, -22.0, 8.0)),
    Region("decoy", "decoy", (14.0, 50.0, 4.0)),
)


@dataclass(frozen=True)
class Truth:
    """What was planted: ``profiles`` is (regions, voxels), ``strengths`` (scans, regions).

    ``table`` and ``hidden`` are those of `Clinic.scans`.
    """

    anatomy: Anatomy
    population: Population
    clinic: Clinic
    table: pd.DataFrame
    hidden: pd.DataFrame
    regions: tuple[Region, ...]
    effect: float
    profiles: NDArray[np.float32]
    strengths: NDArray[np.float32]

    def write(self, folder: Path) -> None:
        """Save a mask a region, the brain, seeds and background, and the numbers."""
        seeds = {f"seed_{side}": self.anatomy.hippocampus(side) for side in ("left", "right")}
        touched = np.vstack([self.profiles, *seeds.values()]).max(axis=0)
        masks = {
            **{safe_name(r.name): p >= 0.5 for r, p in zip(self.regions, self.profiles, strict=True)},
            **{name: profile >= 0.5 for name, profile in seeds.items()},
            "brain": np.ones(len(touched), bool),
            "background": touched < 0.05,
        }
        for name, mask in masks.items():
            volume = self.anatomy.unmask(mask.astype(np.uint8))
            write_volume(folder / f"{name}.nii.gz", volume, self.anatomy.grid)
        regions = [{**asdict(r), "mask": f"{safe_name(r.name)}.nii.gz"} for r in self.regions]
        recipe = {**asdict(self.population), **asdict(self.clinic), "effect": self.effect, "regions": regions}
        write_json(folder / "truth.json", {"format_version": 1, **recipe})
        strengths = pd.DataFrame(self.strengths, columns=[r.name for r in self.regions])
        scans = self.table.filter(["participant_id", "session_id", "age"])
        write_table(folder / "strengths.tsv", pd.concat([scans, strengths], axis=1))
        if self.clinic != Clinic():
            added = self.hidden[["excess_years", "site_years"]]
            write_table(
                folder / "years.tsv", scans.join(added).assign(brain_age=scans["age"] + added.sum(axis=1))
            )


def plant(
    anatomy: Anatomy, population: Population, regions: Sequence[Region], effect: float, clinic: Clinic
) -> Truth:
    """Draw each person's strength in each region. ``effect`` scales all that age does."""
    _check(anatomy, regions, effect)
    level, slope, bend, spread = np.array([CURVES[r.trend] for r in regions]).reshape(-1, 4).T
    table, hidden = clinic.scans(population)
    age = ((table["age"] + hidden["excess_years"] + hidden["site_years"]).to_numpy()[:, None] - 55) / 35
    shared, own = population.rng("table", 2).standard_normal((2, population.n, len(regions)))
    scatter = alike(shared[population.families()], own)[hidden["person"]]
    strengths = level + effect * (slope * age + bend * age**2) + spread * scatter
    profiles = np.array([anatomy.blob(r.centre_mm, r.radius_mm) for r in regions], np.float32)
    profiles = profiles.reshape(len(regions), len(anatomy.grey))
    return Truth(
        anatomy, population, clinic, table, hidden, tuple(regions), effect, profiles, strengths.astype("f4")
    )


def alike(shared: NDArray[np.floating], own: NDArray[np.floating]) -> NDArray[np.floating]:
    """Mix a family's draw with a person's own, keeping unit variance."""
    return TWIN_LIKENESS**0.5 * shared + (1 - TWIN_LIKENESS) ** 0.5 * own


def _check(anatomy: Anatomy, regions: Sequence[Region], effect: float) -> None:
    problems = Problems()
    if not 0 <= effect <= 5:
        problems.add(f"effect is {effect:g}. Give 0 (nothing depends on age) to 5.")
    taken = {"brain", "background", "seed_left", "seed_right", "participant_id", "session_id", "age"}
    for region in regions:
        where = f'Region "{region.name}"'
        if region.name in taken:
            problems.add(f"{where}: the name is taken. Choose another.")
        taken.add(region.name)
        if region.trend not in CURVES:
            problems.add(f'{where}: the trend "{region.trend}" is not one of {list(CURVES)}.')
        if region.radius_mm <= 0 or anatomy.blob(region.centre_mm, region.radius_mm).max() < 0.5:
            problems.add(f"{where} holds no brain voxel. Move it inwards or widen it.")
    problems.raise_if_any()
