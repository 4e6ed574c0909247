"""Simulated hippocampal connectivity maps, two a person."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table
from hippoage.simulate.anatomy import Orientation, load_anatomy
from hippoage.simulate.people import AgeGroup, Population
from hippoage.simulate.regions import DEFAULT_REGIONS, Region, Truth, alike, plant

SIDES = ("left", "right")
_FIELD_SD = 0.04
_SCAN_SD = 0.02
_SITE_SD = 0.01


def simulate_fc(
    folder: str | Path,
    *,
    n: int = 150,
    cohort: AgeGroup = "ageing",
    voxel_mm: float = 4.0,
    seed: int = 0,
    effect: float = 1.0,
    twins: float = 0.3,
    sites: int = 3,
    regions: Sequence[Region] = DEFAULT_REGIONS,
    orientation: Orientation = "RAS",
) -> Path:
    """Write ``participants.tsv``, ``images/`` and ``truth/``; return the table's path.

    ``effect`` scales every age trend (0 gives a null cohort), and ``twins`` is the share of
    people who have a twin. The anatomy does not depend on ``seed`` or ``cohort``.
    """
    folder = Path(folder)
    population = Population(n=n, cohort=cohort, seed=seed, twins=twins, sites=sites)
    anatomy = load_anatomy(voxel_mm, orientation)
    truth = plant(anatomy, population, regions, effect)
    table = population.table()
    for side in SIDES:
        table[f"image_{side}"] = "images/" + table["participant_id"] + f"_{side}.nii.gz"
    for i, maps in enumerate(track(true_maps(truth), "Simulating people", total=n)):
        rng = population.rng("run", i)
        for side, z in zip(SIDES, maps, strict=True):
            r = np.tanh(z + _SCAN_SD * anatomy.smooth_noise(rng, 8.0))
            write_volume(folder / table[f"image_{side}"][i], anatomy.unmask(r), anatomy.grid)
    truth.write(folder / "truth")
    write_table(folder / "participants.tsv", table)
    return folder / "participants.tsv"


def true_maps(truth: Truth) -> Iterator[NDArray[np.float32]]:
    """Each person's connectivity before scanning noise: (sides, voxels), as Fisher z."""
    anatomy, population = truth.anatomy, truth.population
    left, right = (anatomy.hippocampus(side) for side in SIDES)
    common = 0.02 + 0.06 * anatomy.grey + np.array([0.8 * left + 0.4 * right, 0.4 * left + 0.8 * right])
    sites = population.table()["site"]
    offsets = {
        site: _SITE_SD * anatomy.smooth_noise(population.rng("site", i), 60.0)
        for i, site in enumerate(sorted(set(sites)))
    }
    for i, family in enumerate(population.families()):
        shared = anatomy.smooth_noise(population.rng("family", family), 14.0)
        own = anatomy.smooth_noise(population.rng("person", i), 14.0)
        planted = truth.strengths[i] @ truth.profiles
        yield common + (planted + _FIELD_SD * alike(shared, own) + offsets[sites[i]])
