"""Simulated hippocampal connectivity maps, two a person."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table
from hippoage.simulate.anatomy import Orientation, load_anatomy
from hippoage.simulate.people import AgeGroup, Clinic, Population
from hippoage.simulate.regions import CURVES, DEFAULT_REGIONS, Region, Truth, alike, plant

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
    patients: float = 0.0,
    excess_years: float = 5.0,
    excess_per_year: float = 0.0,
    age_imbalance: float = 0.0,
    site_imbalance: float = 0.0,
    site_years: float = 0.0,
    site_offset: float = _SITE_SD,
    visits: int = 1,
    interval_years: float = 2.0,
    memory: bool = False,
) -> Path:
    """Write left and right hippocampal connectivity maps, their table and ``truth/``.

    Args:
        folder: Where to write.
        n: The number of people.
        cohort: ``ageing`` (36 to 90 years) or ``young`` (22 to 37).
        voxel_mm: The voxel size, from 1 to 16.
        seed: Picks the people. The anatomy and the regions are the same for every seed.
        effect: Scales every age trend; 0 gives a cohort in which nothing depends on age.
        twins: The share of people who have a twin.
        sites: The number of sites.
        regions: What to plant.
        orientation: The order of voxels in the files.
        patients: The share of people who are patients. Above 0, the table gains ``group`` (``control`` or
            ``patient``) and the patients' ``severity``, which correlates at 0.8 with their own excess.
        excess_years: How much older the patients' brains are at the first visit. This is their exact mean;
            the SD is 40% of it.
        excess_per_year: Years that the patients' excess grows in each year of follow-up.
        age_imbalance: The log-odds of being a patient for each SD of age.
        site_imbalance: The log-odds of being a patient at the last site, and less that at the first.
        site_years: The last site's brains look this much older and the first's this much younger.
        site_offset: The SD of each site's smooth offset, in Fisher z.
        visits: Scans a person. Above 1, the table gains ``session_id``.
        interval_years: The time between visits.
        memory: Add ``memory``, a score of about zero mean and unit SD that follows the decoy and falls with
            brain age.

    Returns:
        The path of ``participants.tsv``, which has a row a scan.

    Raises:
        InputError: If an argument is out of its range or does not apply, or a region lies outside the brain.

    Example:
        >>> simulate_fc("cohort", n=4, voxel_mm=16, patients=0.5).name
        'participants.tsv'
    """
    if not 0 <= site_offset <= 1:
        raise InputError(f"site_offset is {site_offset:g}. Give an SD in Fisher z, from 0 to 1.")
    folder = Path(folder)
    population = Population(n=n, cohort=cohort, seed=seed, twins=twins, sites=sites)
    clinic = Clinic(
        patients=patients,
        excess_years=excess_years,
        excess_per_year=excess_per_year,
        age_imbalance=age_imbalance,
        site_imbalance=site_imbalance,
        site_years=site_years,
        visits=visits,
        interval_years=interval_years,
    )
    anatomy = load_anatomy(voxel_mm, orientation)
    truth = plant(anatomy, population, regions, effect, clinic)
    table = truth.table.assign(memory=_memory(truth)) if memory else truth.table.copy()
    stems = table.filter(["participant_id", "session_id"]).agg("_".join, axis=1)
    for side in SIDES:
        table[f"image_{side}"] = "images/" + stems + f"_{side}.nii.gz"
    for i, maps in enumerate(track(true_maps(truth, site_offset), "Simulating scans", total=len(table))):
        rng = population.rng("run", *divmod(i, visits))
        for side, z in zip(SIDES, maps, strict=True):
            r = np.tanh(z + _SCAN_SD * anatomy.smooth_noise(rng, 8.0))
            write_volume(folder / table[f"image_{side}"][i], anatomy.unmask(r), anatomy.grid)
    truth.write(folder / "truth")
    write_table(folder / "participants.tsv", table)
    return folder / "participants.tsv"


def _memory(truth: Truth) -> NDArray[np.float64]:
    decoys = truth.strengths[:, [region.trend == "decoy" for region in truth.regions]]
    reserve = (decoys - CURVES["decoy"][0]).sum(axis=1) / CURVES["decoy"][3]
    brain_age = (truth.table["age"] + truth.hidden["excess_years"]).to_numpy()
    noise = truth.population.rng("clinic", 1).standard_normal(len(reserve))
    return (0.75 * reserve - truth.effect * (brain_age - 63) / 31 + 0.45 * noise).round(3)


def true_maps(truth: Truth, site_offset: float = _SITE_SD) -> Iterator[NDArray[np.float32]]:
    """Each scan's connectivity before scanning noise: (sides, voxels), as Fisher z."""
    anatomy, population = truth.anatomy, truth.population
    left, right = (anatomy.hippocampus(side) for side in SIDES)
    common = 0.02 + 0.06 * anatomy.grey + np.array([0.8 * left + 0.4 * right, 0.4 * left + 0.8 * right])
    sites, families = truth.table["site"], population.families()
    offsets = {
        site: site_offset * anatomy.smooth_noise(population.rng("site", i), 60.0)
        for i, site in enumerate(sorted(set(sites)))
    }
    for i, person in enumerate(truth.hidden["person"]):
        shared = anatomy.smooth_noise(population.rng("family", families[person]), 14.0)
        own = anatomy.smooth_noise(population.rng("person", person), 14.0)
        planted = truth.strengths[i] @ truth.profiles
        yield common + (planted + _FIELD_SD * alike(shared, own) + offsets[sites[i]])
