"""Model evidence against nilearn's first-level fit, and group selection's memory, at the FADE study's size."""

import sys
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import measure, measure_process, record, sized
from scipy import signal

from hippoage.firstlevel.comparisons import ComparisonTask, write_comparison
from hippoage.firstlevel.evidence_store import StoredEvidence, plan_evidence, write_evidence
from hippoage.firstlevel.model_evidence import EvidenceOptions
from hippoage.firstlevel.model_files import choose_comparisons, read_models
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.participant import Participant, TaskRun
from hippoage.firstlevel.trials import Trials
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.simulate.encoding import N_VOLUMES, TR_S, invent_trials

GRID = Grid.from_affine(sized((53, 63, 52), (8, 8, 8)), np.diag([3.0, 3, 3, 1]))
N_VOXELS, N_PEOPLE = sized((65_000, 259), (200, 6))
SPACE = read_models("fade")


def brain():
    distance = sum(((axis - axis.mean()) / axis.max()) ** 2 for axis in np.indices(GRID.shape))
    return (distance.argsort(axis=None).argsort() < N_VOXELS).reshape(GRID.shape)


def time_evidence(folder):
    """Ours goes from the file to stored evidences; nilearn gets the image in memory, and its mask."""
    from nilearn.glm.first_level import FirstLevelModel

    rng, inside, options = np.random.default_rng(0), brain(), EvidenceOptions()
    events, answers = invent_trials(rng)
    counts = RecognitionCounts(*({x: answers[f"{k}_{x}"] for x in range(1, 6)} for k in ("old", "new")))
    motion = rng.normal(0, 0.02, (N_VOLUMES, 6)).cumsum(axis=0)
    run = TaskRun(folder / "bold.nii.gz", "run", GRID, TR_S, Trials.from_frame(events), motion)
    person = Participant("1", "1", (run,), counts)
    designs = [runs[0].matrix for runs in plan_evidence(person, SPACE.models, options).designs.values()]
    assert len(designs) == 19

    series = signal.lfilter([1], [1, -0.25], rng.standard_normal((N_VOXELS, N_VOLUMES)))
    series[::2] += 2 * designs[6][:, 0]
    bold = np.zeros((*GRID.shape, N_VOLUMES), np.float32, order="F")
    bold[inside] = 100 + series
    write_volume(run.bold, np.moveaxis(bold, -1, 0), GRID)
    image, mask = nib.Nifti1Image(bold, GRID.affine), nib.Nifti1Image(inside.astype(np.uint8), GRID.affine)

    def nilearn(design):
        with warnings.catch_warnings(action="ignore"):
            frame = pd.DataFrame(np.hstack([design, run.drift(options)]))
            FirstLevelModel(mask_img=mask, noise_model="ar1").fit(image, design_matrices=frame)

    ours = measure(lambda: write_evidence(plan_evidence(person, SPACE.models, options), folder, options))
    assert ours.value.mask().n_voxels == N_VOXELS
    theirs = measure(lambda: [nilearn(design) for design in designs])
    print(f"CPU seconds: ours {ours.cpu_seconds:.1f}, nilearn {theirs.cpu_seconds:.1f}")
    record(
        "Evidence of 19 models",
        theirs.cpu_seconds / ours.cpu_seconds,
        "x nilearn",
        target="> 1, aiming for 3",
        method="206 volumes, 65,000 voxels, file reading included, against FirstLevelModel's 19 AR(1) fits",
    )


def store_people(folder):
    """Evidences that, like real ones, fall with a model's size and vary by a few log units."""
    rng, inside = np.random.default_rng(0), brain()
    sizes = np.array([len(model.columns) for model in SPACE.models.values()], np.float32)[:, None]
    for person in range(N_PEOPLE):
        write_volume(folder / str(person) / "mask.nii.gz", inside, GRID)
        noise = rng.standard_normal((19, N_VOXELS), dtype=np.float32)
        np.save(folder / str(person) / "evidence.npy", -300 - sizes + 2 * noise)


def select(folder):
    """The largest selection there can be, all 19 models at once, and the Bayes factor tests."""
    names = dict.fromkeys(SPACE.models, "")
    people = [StoredEvidence(folder / str(person), names, {}, {}, [], []) for person in range(N_PEOPLE)]
    space = choose_comparisons(SPACE, ["4b"], ["all"])
    covariates = pd.DataFrame({"sex": np.arange(N_PEOPLE) % 2})
    for name in space.comparisons:
        write_comparison(ComparisonTask(name, "all", people, covariates, 0), folder / "maps", space)


if __name__ == "__main__":
    if sys.argv[1:2] == ["select"]:
        select(Path(sys.argv[2]))
        sys.exit()
    with tempfile.TemporaryDirectory() as scratch:
        time_evidence(Path(scratch))
    with tempfile.TemporaryDirectory() as scratch:
        store_people(Path(scratch))
        cost = measure_process([sys.executable, __file__, "select", scratch])
    print(f"CPU seconds of group selection: {cost.cpu_seconds:.0f}")
    method = "259 people, 65,000 voxels: all 19 models at once, then comparison 4b; peak resident memory"
    record("Group model selection", cost.peak_gb, "GB", target="< 2", method=method)
