"""Where a simulated run's files go: beside a table, or as the HCP or fMRIPrep lay them out."""

from pathlib import Path
from typing import Literal

from hippoage.io.bold import RunFiles
from hippoage.simulate.people import AgeGroup, Population

Layout = Literal["table", "hcp", "fmriprep"]

_HCP_RUNS = {"young": (("LR", "RL"), "_hp2000_clean"), "ageing": (("AP", "PA"), "_hp0_clean")}


def id_format(layout: Layout, cohort: AgeGroup) -> str:
    if layout != "hcp":
        return Population.id_format
    return "9{number:05d}" if cohort == "young" else "HCA{number:07d}"


def run_files(layout: Layout, cohort: AgeGroup, person: str, run: int) -> RunFiles:
    """Paths relative to the cohort's folder, for a person's run counted from 0."""
    if layout == "hcp":
        directions, ending = _HCP_RUNS[cohort]
        name = f"rfMRI_REST{run // 2 + 1}_{directions[run % 2]}"
        space = Path(person if cohort == "young" else f"{person}_V1_MR", "MNINonLinear")
        return RunFiles(
            participant_id=person,
            bold=space / "Results" / name / f"{name}{ending}.nii.gz",
            segmentation=space / "ROIs" / "ROIs.2.nii.gz",
            mask=space / "Results" / name / "brainmask_fs.2.nii.gz",
            confounds=space / "Results" / name / "Movement_Regressors.txt",
        )
    if layout == "fmriprep":
        stem = f"{person}/func/{person}_task-rest_run-{run + 1}"
        return RunFiles(
            participant_id=person,
            bold=Path(f"{stem}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"),
            segmentation=Path(f"{stem}_space-MNI152NLin2009cAsym_desc-aseg_dseg.nii.gz"),
            mask=Path(f"{stem}_space-MNI152NLin2009cAsym_desc-brain_mask.nii.gz"),
            confounds=Path(f"{stem}_desc-confounds_timeseries.tsv"),
        )
    return RunFiles(
        participant_id=person,
        bold=Path(f"images/{person}_run-{run + 1}_bold.nii.gz"),
        segmentation=Path("images/segmentation.nii.gz"),
        mask=Path("images/mask.nii.gz"),
        confounds=Path(f"images/{person}_run-{run + 1}_confounds.tsv"),
    )


def top_level_names(layout: Layout, cohort: AgeGroup, n: int) -> list[str]:
    """What a cohort puts directly in its folder, besides its table and truth."""
    people = Population(n=n, cohort=cohort, id_format=id_format(layout, cohort)).table()["participant_id"]
    folders = dict.fromkeys(run_files(layout, cohort, person, 0).bold.parts[0] for person in people)
    return [*folders, *(["dataset_description.json"] if layout == "fmriprep" else [])]
