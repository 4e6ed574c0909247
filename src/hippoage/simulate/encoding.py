"""BOLD runs of a subsequent-memory task, in which each region follows a different first-level model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from scipy import signal

from hippoage.firstlevel.design import build_design
from hippoage.firstlevel.model_files import read_models
from hippoage.firstlevel.models import ModelSpace
from hippoage.firstlevel.regressors import Floats
from hippoage.firstlevel.trials import Trials
from hippoage.io.atomic import atomic_path, safe_name, write_bytes, write_json
from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table
from hippoage.simulate.anatomy import Anatomy, Point, load_anatomy

N_VOLUMES = 206
TR_S = 2.58

# Each region's centre, and its true model's coefficients in per cent of the mean signal. A region is
# named after its model; what follows a plus sign only tells regions apart.
_REGIONS: dict[str, tuple[Point, tuple[float, ...]]] = {
    "GLM_TD_00x1": ((-32, -70, 14), (2.0,)),
    "GLM_TD_0x1": ((32, -70, 14), (2.2, 0.8)),
    "GLM_TD_0x2": ((-36, -18, 14), (2.8, 1.5, 1.4, 0.1)),
    "GLM_1t-a": ((36, -18, 14), (1.6, 1.1, 0.4)),
    "GLM_2-nf": ((-26, 34, 14), (0.6, 2.2, 0.8)),
    "GLM_TD_00x2": ((26, 34, 14), (2.2, 0.8)),
    "GLM_1t-a+deactivated": ((0, -52, 44), (-1.6, -1.1, -0.4)),
}
_RADIUS_MM = 22.0
_LOSS_WITH_AGE = 0.4
_BASELINE = 1000.0
_NOISE_PER_CENT = 1.0
_NOISE_LAG_ONE = 0.25


def simulate_encoding(
    folder: Path,
    *,
    n: int = 12,
    voxel_mm: float = 12.0,
    seed: int = 0,
    effect: float = 1.0,
    events: Sequence[pd.DataFrame] | None = None,
    counts: Sequence[Mapping[str, int]] | None = None,
) -> Path:
    """Write a table for ``glm`` and ``bms``, with its runs, events, motion files and ``truth/``.

    Args:
        folder, n, voxel_mm, seed: As in `simulate_fc`.
        effect: Every second person is older, and their responses are weaker by 40% for ``effect=1``.
        events: A table of trials for each person, in place of the invented ones.
        counts: Each person's recognition counts, ``old_1`` to ``new_5``, in place of the invented ones.

    Returns:
        The path of ``participants.tsv``.

    Raises:
        InputError: If ``voxel_mm`` is not from 1 to 16.
    """
    folder, anatomy, space = Path(folder), load_anatomy(voxel_mm), read_models("fade")
    regions = {model: anatomy.blob(centre, _RADIUS_MM) >= 0.5 for model, (centre, _) in _REGIONS.items()}
    rows = []
    for index in track(range(n), "Simulating"):
        rng = np.random.default_rng([seed, index])
        name, older = f"sub-E{index + 1:04d}", index % 2
        trials, answers = invent_trials(rng)
        trials = trials if events is None else events[index].drop(columns="participant_id", errors="ignore")
        gain = (1 - _LOSS_WITH_AGE) ** (effect * older) * rng.lognormal(0, 0.1)
        motion = np.cumsum(rng.normal(0, [0.02] * 3 + [0.0003] * 3, (N_VOLUMES, 6)), axis=0)
        change = _noise(anatomy, motion, rng)
        for model, inside in regions.items():
            change[:, inside] += gain * _response(space, model, trials)[:, None]
        person = {
            "participant_id": name,
            "age": int(rng.integers(60, 81) if older else rng.integers(18, 36)),
            "age_group": "older" if older else "young",
            "sex": "FM"[index // 2 % 2],
            "simulated": "yes",
        }
        files = _write_run(folder, name, anatomy, change, trials, motion)
        rows.append(person | files | {"tr": TR_S} | dict(answers if counts is None else counts[index]))
    regions["noise"] = ~np.any(list(regions.values()), axis=0)
    for model, inside in regions.items():
        write_volume(folder / "truth" / f"{safe_name(model)}.nii.gz", anatomy.unmask(inside), anatomy.grid)
    truth = {model: {"centre_mm": centre, "coefficients": beta} for model, (centre, beta) in _REGIONS.items()}
    write_json(folder / "truth" / "truth.json", truth)
    write_table(folder / "participants.tsv", pd.DataFrame(rows))
    return folder / "participants.tsv"


def invent_trials(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, int]]:
    """88 novel and 44 master pictures of 2.5 s with their later ratings, and the recognition counts."""
    order = rng.permutation(132)
    novel = order < 88
    ratings = 1 + rng.choice(5, 132, p=rng.dirichlet([20, 14, 12, 16, 38]))
    trials = pd.DataFrame(
        {
            "onset": (6 + np.cumsum(3.2 + 1.95 * rng.beta(1, 2.6, 132))).round(3),
            "duration": 2.5,
            "trial_type": np.where(novel, "novel", "master"),
            "scene": np.where(order % 2, "outdoor", "indoor"),
            "rating": pd.Series(ratings, dtype="Int64").where(novel),
        }
    )
    old = np.bincount(ratings[novel], minlength=6)[1:]
    new = rng.multinomial(44, [0.5, 0.2, 0.14, 0.1, 0.06])
    return trials, {
        f"{kind}_{x + 1}": int(c[x]) for kind, c in (("old", old), ("new", new)) for x in range(5)
    }


def _response(space: ModelSpace, model: str, trials: pd.DataFrame) -> Floats:
    design = build_design(
        space.models[model.partition("+")[0]], Trials.from_frame(trials), n_volumes=N_VOLUMES, tr_s=TR_S
    )
    return design.matrix[:, :-1] @ _REGIONS[model][1]


def _noise(anatomy: Anatomy, motion: Floats, rng: np.random.Generator) -> Floats:
    """(volumes, voxels) in per cent: smooth autoregressive noise, slow drift, and a trace of motion."""
    fields = np.array([anatomy.smooth_noise(rng, 6.0) for _ in range(N_VOLUMES + 2)])
    noise = signal.lfilter([np.sqrt(1 - _NOISE_LAG_ONE**2)], [1, -_NOISE_LAG_ONE], fields[2:], axis=0)
    drift = np.cos(np.pi * (np.arange(N_VOLUMES) + 0.5) / N_VOLUMES)
    return np.asarray(_NOISE_PER_CENT * noise + np.column_stack([drift, motion[:, 0]]) @ fields[:2])


def _write_run(
    folder: Path, name: str, anatomy: Anatomy, change: Floats, trials: pd.DataFrame, motion: Floats
) -> dict[str, str]:
    stem = f"images/{name}_task-encoding"
    files = {"bold": f"{stem}_bold.nii.gz", "events": f"{stem}_events.tsv", "motion": f"{stem}_motion.txt"}
    bold = np.zeros((*anatomy.inside.shape, N_VOLUMES), dtype=np.int16, order="F")
    bold[anatomy.inside] = np.rint(_BASELINE * (1 + change.T / 100))
    image = nib.Nifti1Image(bold, anatomy.grid.affine)
    image.header.set_zooms((*anatomy.grid.voxel_mm, TR_S))
    image.header.set_xyzt_units("mm", "sec")
    write_bytes(folder / files["bold"], igzip.compress(image.to_bytes(), 1, mtime=0))
    write_table(folder / files["events"], trials)
    with atomic_path(folder / files["motion"]) as partial:
        np.savetxt(partial, motion, fmt="%.6f")
    return files
