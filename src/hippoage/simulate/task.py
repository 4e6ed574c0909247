"""Simulated task contrasts, with planted truth for FADE/SAME, RANN and signature regions."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io.atomic import write_json
from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table
from hippoage.simulate.anatomy import Anatomy, Orientation, load_anatomy

DOMAINS = {"novelty": "memory", "recall": "memory", "matrices": "reasoning", "folding": "reasoning"}

_CENTRES_MM = {
    "activation": (28.0, -70.0, -4.0),
    "deactivation": (0.0, -54.0, 44.0),
    "network_memory": (-42.0, -40.0, 0.0),
    "network_reasoning": (34.0, 22.0, 26.0),
    "signature": (-26.0, 30.0, 14.0),
}
_REGION_MM3 = 24_000
# Heights are in standard deviations of a map's own noise.
_RESPONSE_HEIGHT = 6.0
_NETWORK_HEIGHT = 1.5
_PERSON_SD = 0.5
_FWHM_MM = 9.0


def simulate_task(
    folder: str | Path,
    *,
    n: int = 60,
    voxel_mm: float = 6.0,
    seed: int = 0,
    effect: float = 1.0,
    orientation: Orientation = "RAS",
) -> Path:
    """Write contrast and t maps of four tasks in two domains, and ``truth/``.

    All tasks share an activation and a deactivation that fade with age. Each domain adds a network that is
    stronger in able people, and one more region follows ``memory`` beyond age.

    Args:
        folder, n, voxel_mm, seed, effect, orientation: As in `simulate_fc`.

    Returns:
        The path of ``participants.tsv``, which has a row for each person and task.

    Raises:
        InputError: If an argument is out of its range.
    """
    if n < 1 or seed < 0 or not 0 <= effect <= 5:
        raise InputError(
            f"n is {n}, seed {seed} and effect {effect:g}. Give n >= 1, seed >= 0 and an effect of 0 to 5."
        )
    folder, rng = Path(folder), np.random.default_rng(seed)
    anatomy = load_anatomy(voxel_mm, orientation)
    regions = _regions(anatomy)
    people, traits = _people(n, effect, rng)
    rows = []
    for i in track(range(n), "Simulating people"):
        for task, contrast, t in _maps(anatomy, regions, traits.iloc[i], rng):
            stem = f"images/{people['participant_id'][i]}_{task}"
            paths = {"image": f"{stem}_con.nii.gz", "t_map": f"{stem}_t.nii.gz"}
            for path, volume in zip(paths.values(), (contrast, t), strict=True):
                write_volume(folder / path, volume, anatomy.grid)
            ability = traits[f"ability_{DOMAINS[task]}"][i] + 0.5 * rng.standard_normal()
            performance = round(float(np.clip(0.8 + 0.07 * ability, 0.56, 1)), 3)
            task_columns = {"contrast": task, "domain": DOMAINS[task], "performance": performance}
            rows.append({**people.iloc[i].to_dict(), **task_columns, **paths})
    for name, voxels in {**regions, "brain": np.ones(len(anatomy.grey), bool)}.items():
        write_volume(folder / "truth" / f"{name}.nii.gz", anatomy.unmask(voxels), anatomy.grid)
    write_table(folder / "truth" / "traits.tsv", people[["participant_id", "age"]].join(traits))
    recipe = {"n": n, "seed": seed, "effect": effect, "domains": DOMAINS, "centres_mm": _CENTRES_MM}
    write_json(folder / "truth" / "truth.json", {"format_version": 1, **recipe})
    write_table(folder / "participants.tsv", pd.DataFrame(rows))
    return folder / "participants.tsv"


def _regions(anatomy: Anatomy) -> dict[str, NDArray[np.bool_]]:
    """Disjoint balls, of 100 voxels or more wherever the grid has room for that."""
    n_voxels = len(anatomy.grey)
    size = max(round(_REGION_MM3 / anatomy.grid.voxel_mm.prod()), min(100, n_voxels // 8))
    regions, taken = {}, np.zeros(n_voxels, bool)
    for name, centre in _CENTRES_MM.items():
        distance = np.where(taken, np.inf, np.linalg.norm(anatomy.points_mm - centre, axis=1))
        regions[name] = np.isin(np.arange(n_voxels), np.argsort(distance, kind="stable")[:size])
        taken |= regions[name]
    return regions


def _people(n: int, effect: float, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What a study would know of each person, and the hidden traits behind their maps."""
    quantiles = (rng.permutation(n) + rng.random(n)) / n
    age = np.interp(quantiles, [0, 0.4, 0.6, 1], [20, 30, 60, 80]).round(1)
    traits = pd.DataFrame(rng.standard_normal((n, 3)), columns=["g", "ability_memory", "ability_reasoning"])
    traits["response"] = 1 - effect * 0.4 * (age - 20) / 60 + 0.05 * rng.standard_normal(n)
    aprime = 0.82 + 0.3 * (traits["response"] - 1) + 0.03 * rng.standard_normal(n)
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-T{i + 1:04d}" for i in range(n)],
            "age": age,
            "sex": rng.permutation(np.resize(["F", "M"], n)),
            "site": rng.permutation(np.resize(["site1", "site2"], n)),
            "education": rng.integers(9, 21, n),
            "memory": (traits["g"] - effect * (age - 47) / 21 + 0.5 * rng.standard_normal(n)).round(3),
            "aprime": aprime.clip(0, 1).round(3),
            "simulated": "yes",
        }
    )
    return people, traits


def _maps(
    anatomy: Anatomy, regions: dict[str, NDArray[np.bool_]], traits: pd.Series, rng: np.random.Generator
) -> list[tuple[str, NDArray[np.float64], NDArray[np.float64]]]:
    """One person's contrast and t volume for each task, NaN outside their own field of view."""
    seen = anatomy.points_mm[:, 2] > rng.uniform(-72, -52)
    response = _RESPONSE_HEIGHT * traits["response"] * (1.0 * regions["activation"] - regions["deactivation"])
    shared = response + traits["g"] * regions["signature"] + _PERSON_SD * anatomy.smooth_noise(rng, _FWHM_MM)
    standard_error = 1.5 * np.exp(0.05 * rng.standard_normal())
    maps = []
    for task, domain in DOMAINS.items():
        network = _NETWORK_HEIGHT * (1 + 0.25 * traits[f"ability_{domain}"]) * regions[f"network_{domain}"]
        values = shared + network + anatomy.smooth_noise(rng, _FWHM_MM)
        contrast = np.where(anatomy.unmask(seen), anatomy.unmask(values), np.nan)
        maps.append((task, contrast, contrast / standard_error))
    return maps
